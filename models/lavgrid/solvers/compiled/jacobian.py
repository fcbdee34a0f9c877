"""Any model's function and Jacobian, filled in place, and the products with them."""

import math
from typing import NamedTuple

import numpy as np

from lavgrid.measurement.ac import NO_CURRENT_PU
from lavgrid.measurement.base import ANGLE, MAGNITUDE, POWER, REAL_PART
from lavgrid.numerics.arrays import Complexes, Floats, Indices
from lavgrid.solvers.compiled import jit
from lavgrid.solvers.compiled.cholesky import Cholesky, Records


class Jacobian(NamedTuple):
    """Rows and variables are in the layout's order, and mean what they do in `Forms`."""

    starts: Indices
    variable: Indices
    coefficient: Complexes
    reads: Indices
    own: Indices
    """For a power, the entry of its bus's voltage."""
    polar: Indices
    """The variables whose parts are an angle and a magnitude."""
    groups: Indices
    """Where each run of rows with the same variables starts."""
    targets: Indices
    """For each group and each pair of its variables, their block of A'D A."""

    readings: Floats
    weights: Floats
    free: Records
    state: Records
    step: Records
    values: Complexes
    forms: Complexes
    """Each row's F."""
    slopes: Records
    """How each variable's real part (a, b) and imaginary part (c, d) move with its state."""
    entries: Records
    """Those of A, by a variable's two parts."""
    factors: Cholesky

    def linearise(self, residual: Floats) -> float:
        starts, variable, coefficient = self.starts, self.variable, self.coefficient
        values, slopes = self.values, self.slopes
        for j in range(len(values)):
            at, free, slope = self.state[j], self.free[j], slopes[j]
            values[j] = complex(at.x, at.y)
            slope.a, slope.b, slope.c, slope.d = free.x, 0.0, 0.0, free.y
        for j in self.polar:
            at, free, slope = self.state[j], self.free[j], slopes[j]
            cos, sin = math.cos(at.x), math.sin(at.x)
            values[j] = complex(at.y * cos, at.y * sin)
            slope.a, slope.b = -at.y * sin * free.x, cos * free.y
            slope.c, slope.d = at.y * cos * free.x, sin * free.y

        size = 0.0
        for i in range(len(residual)):
            form = 0j
            for k in range(starts[i], starts[i + 1]):
                form += coefficient[k] * values[variable[k]]
            self.forms[i] = form
            # The row moves by Re(a dF), and a power also by Re(conj F dV).
            reads, weight, a, own = self.reads[i], self.weights[i], 1 + 0j, self.own[i]
            if reads == POWER:
                a = values[variable[own]].conjugate()
            elif reads != REAL_PART:
                length = math.sqrt(form.real * form.real + form.imag * form.imag)
                inverse = 1 / length if length > NO_CURRENT_PU else 0.0
                a = form.conjugate() * (inverse + 0j if reads == MAGNITUDE else -1j * inverse**2)
            misfit = self.readings[i] - (a * form).real
            if reads == ANGLE:
                misfit = self.readings[i] - math.atan2(form.imag, form.real)
                misfit -= math.tau * math.floor(misfit / math.tau + 0.5)
            residual[i] = weight * misfit
            for k in range(starts[i], starts[i + 1]):
                g = a * coefficient[k] + (form.conjugate() if k == own else 0j)
                slope, entry = slopes[variable[k]], self.entries[k]
                x = weight * (g.real * slope.a - g.imag * slope.c)
                y = weight * (g.real * slope.b - g.imag * slope.d)
                entry.x, entry.y = x, y
                size += abs(x) + abs(y)
        return size

    def assemble(self, d: Floats, damping: float) -> None:
        """Put A'(D + damping) A in the factors' blocks."""
        starts, groups, entries = self.starts, self.groups, self.entries
        blocks = self.factors.blocks
        for k in range(len(blocks)):
            block = blocks[k]
            block.a = block.b = block.c = block.d = 0.0
        pair = 0
        for group in range(len(groups) - 1):
            top, bottom = groups[group], groups[group + 1]
            width = self.between(starts[top], starts[top + 1])
            for first in range(width):
                for second in range(first + 1):
                    xx = xy = yx = yy = 0.0
                    for i in range(top, bottom):
                        u, v = entries[starts[i] + first], entries[starts[i] + second]
                        x, y = (d[i] + damping) * u.x, (d[i] + damping) * u.y
                        xx, xy, yx, yy = xx + x * v.x, xy + x * v.y, yx + y * v.x, yy + y * v.y
                    block = blocks[self.targets[pair]]
                    block.a += xx
                    block.b += xy
                    block.c += yx
                    block.d += yy
                    pair += 1

    def between(self, first: int, second: int) -> int:
        """A signed difference, since numba makes a float of an unsigned number and a signed one."""
        return np.int64(second - first)  # type: ignore[return-value]

    def stiffness(self, squares: Floats) -> None:
        for i in range(len(squares)):
            total = 0.0
            for k in range(self.starts[i], self.starts[i + 1]):
                entry = self.entries[k]
                total += entry.x * entry.x + entry.y * entry.y
            squares[i] = total

    def solve(self, pull: Floats, move: Floats) -> None:
        starts, step = self.starts, self.step
        self.gather(pull)
        self.factors.forward(step)
        self.factors.backward(step)
        for i in range(len(move)):
            total = 0.0
            for k in range(starts[i], starts[i + 1]):
                entry, by = self.entries[k], step[self.variable[k]]
                total += entry.x * by.x + entry.y * by.y
            move[i] = total

    def gather(self, pull: Floats) -> None:
        """Put A' pull in `step`."""
        starts, step = self.starts, self.step
        for j in range(len(step)):
            step[j].x = step[j].y = 0.0
        for i in range(len(pull)):
            amount = pull[i]
            for k in range(starts[i], starts[i + 1]):
                entry, target = self.entries[k], step[self.variable[k]]
                target.x += amount * entry.x
                target.y += amount * entry.y

    def longest(self) -> float:
        length = 0.0
        for j in self.polar:
            length = max(length, max(abs(self.step[j].x), abs(self.step[j].y)))
        return length

    def shift(self, share: float) -> None:
        for j in range(len(self.step)):
            self.state[j].x += share * self.step[j].x
            self.state[j].y += share * self.step[j].y

    def imbalance(self, y: Floats) -> float:
        self.gather(y)
        total = 0.0
        for j in range(len(self.step)):
            total += abs(self.step[j].x) + abs(self.step[j].y)
        return total


jit.methods(Jacobian, Jacobian, jit.IN_ORDER)
