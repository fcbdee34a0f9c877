"""The compiled entries of least squares. They take and give arrays in the model's own order."""

from typing import NamedTuple

import numpy as np

from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.solvers.compiled import jit
from lavgrid.solvers.compiled.cholesky import Records
from lavgrid.solvers.compiled.jacobian import Jacobian
from lavgrid.solvers.compiled.simd import combine, squared_length, subtract_product
from lavgrid.solvers.normal_equations import Mixes


class Order(NamedTuple):
    """How the layout's rows and variables go with the model's."""

    rows: Indices
    """For each of the layout's rows, the model's."""
    places: Indices
    """The inverse of `rows`."""
    variables: Indices
    parts: int


@jit.entry
def linearise(h: Jacobian, order: Order, state: Floats, free: Mask) -> None:
    """Fill in the Jacobian, unweighted."""
    for j in range(len(h.state)):
        x, y = order.parts * order.variables[j], order.parts * (order.variables[j] + 1) - 1
        h.state[j].x, h.free[j].x = state[x], free[x]
        h.state[j].y, h.free[j].y = (state[y], 1.0 * free[y]) if y > x else (0.0, 0.0)
    for i in range(len(h.weights)):
        h.weights[i] = 1.0
    h.linearise(h.readings)


@jit.entry
def factor(h: Jacobian, order: Order, weights: Floats) -> float:
    """Factor the gain, and return its smallest pivot as a share of its diagonal entry."""
    squares, diagonal, blocks, starts = h.readings, h.step, h.factors.blocks, h.factors.starts
    for i in range(len(squares)):
        squares[i] = weights[order.rows[i]] ** 2
    h.assemble(squares, 0.0)
    for j in range(len(diagonal)):
        diagonal[j].x, diagonal[j].y = blocks[starts[j]].a, blocks[starts[j]].d
    sound, largest = h.factors.decompose(), 1.0
    for j in range(len(diagonal)):
        pivot = blocks[starts[j]]
        largest = max(largest, max(diagonal[j].x * pivot.a**2, diagonal[j].y * pivot.d**2))
    return 1 / largest if sound else 0.0


@jit.entry
def solve(h: Jacobian, order: Order, pulls: Floats, step: Floats) -> None:
    for j in range(len(h.step)):
        h.step[j].x = h.step[j].y = 0.0
    for i in range(len(pulls)):
        amount = pulls[order.rows[i]]
        if amount != 0:
            for k in range(h.starts[i], h.starts[i + 1]):
                entry, target = h.entries[k], h.step[h.variable[k]]
                target.x, target.y = target.x + amount * entry.x, target.y + amount * entry.y
    h.factors.forward(h.step)
    h.factors.backward(h.step)
    for j in range(len(h.step)):
        step[order.parts * (order.variables[j] + 1) - 1] = h.step[j].y
        step[order.parts * order.variables[j]] = h.step[j].x


@jit.entry
def multiply(h: Jacobian, order: Order, step: Floats, moves: Floats) -> None:
    for j in range(len(h.step)):
        h.step[j].x = step[order.parts * order.variables[j]]
        h.step[j].y = step[order.parts * (order.variables[j] + 1) - 1]
    for i in range(len(moves)):
        total = 0.0
        for k in range(h.starts[i], h.starts[i + 1]):
            entry, by = h.entries[k], h.step[h.variable[k]]
            total += entry.x * by.x + entry.y * by.y
        moves[order.rows[i]] = total


@jit.entry
def invert(h: Jacobian, order: Order, inverse: Records, of_states: Floats, of_rows: Floats) -> None:
    """Give each variable its two variances and their covariance, and each row its variance."""
    h.factors.invert(inverse)
    for j in range(len(h.step)):
        z, own = inverse[h.factors.starts[j]], order.variables[j]
        of_states[0, own], of_states[1, own], of_states[2, own] = abs(z.a), abs(z.d), z.b
    pair = 0
    for group in range(len(h.groups) - 1):
        top = h.groups[group]
        width = h.between(h.starts[top], h.starts[top + 1])
        for i in range(top, h.groups[group + 1]):
            total, at = 0.0, pair
            for first in range(width):
                u = h.entries[h.starts[i] + first]
                for second in range(first + 1):
                    v, z = h.entries[h.starts[i] + second], inverse[h.targets[at]]
                    term = u.x * (z.a * v.x + z.b * v.y) + u.y * (z.c * v.x + z.d * v.y)
                    total, at = total + (term if first == second else 2 * term), at + 1
            of_rows[order.rows[i]] = abs(total)
        pair += width * (width + 1) // 2


@jit.entry
def spread(
    h: Jacobian, order: Order, lanes: Records, rows: Indices, pulls: Records, sums: Floats
) -> None:
    """`lanes` has zeros for each part and one to spare. `sums` is above 0 where it is wanted."""
    for n in range(len(rows)):
        i = order.places[rows[n]]
        for k in range(h.starts[i], h.starts[i + 1]):
            j = 2 * np.int64(h.variable[k])
            combine(lanes[j], 1.0, pulls[n], h.entries[k].x, pulls[n], 0.0)
            combine(lanes[j + 1], 1.0, pulls[n], h.entries[k].y, pulls[n], 0.0)
    h.factors.solve_lanes(lanes)
    total = lanes[len(lanes) - 1]
    for i in range(len(sums)):
        if sums[order.rows[i]] > 0:
            combine(total, 0.0, total, 0.0, total, 0.0)
            for k in range(h.starts[i], h.starts[i + 1]):
                j = 2 * np.int64(h.variable[k])
                combine(total, 1.0, lanes[j], h.entries[k].x, lanes[j + 1], h.entries[k].y)
            sums[order.rows[i]] = squared_length(total)


@jit.entry
def trace_paths(h: Jacobian, order: Order, mixes: Mixes, ends: Indices, path: Indices) -> None:
    """List the variables at which L^-1 H' is not zero for each mix, in an order that solves it.

    They lie on the paths from the mix's own variables to the root of the elimination tree. `ends`
    starts with 0, and gets where each list ends. With an empty `path` nothing else is written.
    """
    starts, below, seen_by = h.factors.starts, h.factors.below, h.factors.place
    for j in range(len(seen_by)):
        seen_by[j] = len(ends)
    for mix in range(len(ends) - 1):
        count, top = 0, ends[mix + 1]
        for n in range(mixes.starts[mix], mixes.starts[mix + 1]):
            i = order.places[mixes.rows[n]]
            for k in range(h.starts[i], h.starts[i + 1]):
                j, length = h.variable[k], 0
                while seen_by[j] != mix:
                    seen_by[j] = mix
                    if len(path):
                        path[ends[mix] + length] = j
                    length += 1
                    if starts[j] + 1 < starts[j + 1]:
                        j = below[starts[j] + 1]
                count += length
                if len(path):  # It joins the earlier paths, and so goes before them.
                    for back in range(length - 1, -1, -1):
                        top -= 1
                        path[top] = path[ends[mix] + back]
        ends[mix + 1] = ends[mix] + count


@jit.entry
def solve_paths(
    h: Jacobian,
    order: Order,
    mixes: Mixes,
    ends: Indices,
    path: Indices,
    solved: Records,
    work: Records,
) -> None:
    """Put L^-1 H' times each mix in `solved`, along its path. `work` is zeros, and is left so."""
    starts, below, blocks = h.factors.starts, h.factors.below, h.factors.blocks
    for mix in range(len(ends) - 1):
        for n in range(mixes.starts[mix], mixes.starts[mix + 1]):
            i, one, two = order.places[mixes.rows[n]], mixes.amounts[n].real, mixes.amounts[n].imag
            for k in range(h.starts[i], h.starts[i + 1]):
                w, entry = work[h.variable[k]], h.entries[k]
                w.a, w.b = w.a + entry.x * one, w.b + entry.x * two
                w.c, w.d = w.c + entry.y * one, w.d + entry.y * two
        for n in range(ends[mix], ends[mix + 1]):
            j, y = path[n], solved[n]
            w, pivot = work[j], blocks[starts[j]]
            y.a, y.b = w.a * pivot.a, w.b * pivot.a
            y.c, y.d = (w.c - pivot.c * y.a) * pivot.d, (w.d - pivot.c * y.b) * pivot.d
            w.a = w.b = w.c = w.d = 0.0
            right = y.a, y.c, y.b, y.d
            for k in range(starts[j] + 1, starts[j + 1]):
                subtract_product(work[below[k]], blocks[k], right)


@jit.entry
def multiply_paths(
    ends: Indices,
    path: Indices,
    solved: Records,
    work: Records,
    first: Indices,
    second: Indices,
    products: Records,
) -> None:
    """Take Y' Z from `products` for each pair. It is quickest if equal `first` come together."""
    for pair in range(len(first)):
        own = range(ends[first[pair]], ends[first[pair] + 1])
        if pair == 0 or first[pair - 1] != first[pair]:
            for n in own:
                w, y = work[path[n]], solved[n]
                w.a, w.b, w.c, w.d = y.a, y.c, y.b, y.d
        for n in range(ends[second[pair]], ends[second[pair] + 1]):
            z = solved[n]
            subtract_product(products[pair], work[path[n]], (z.a, z.c, z.b, z.d))
        if pair + 1 == len(first) or first[pair + 1] != first[pair]:
            for n in own:
                w = work[path[n]]
                w.a = w.b = w.c = w.d = 0.0
