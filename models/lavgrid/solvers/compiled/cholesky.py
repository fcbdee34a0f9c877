"""A sparse Cholesky factor in blocks of two by two, refactored in place.

Each variable has two parts, so blocks need a quarter of the indices and keep their sums in
registers. A block is the record [[a, b], [c, d]], and a vector's two parts are x and y.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lavgrid.numerics.arrays import Indices
from lavgrid.numerics.gain import LOST_PIVOT
from lavgrid.solvers.compiled import jit
from lavgrid.solvers.compiled.simd import combine, squared_length, subtract_product

Records: TypeAlias = NDArray[Any]
BLOCK = np.dtype([(name, float) for name in "abcd"], align=True)
PAIR = np.dtype([(name, float) for name in "xy"], align=True)


class Cholesky(NamedTuple):
    """L by columns, each led by its diagonal block, in which a and d are held as reciprocals."""

    starts: Indices
    below: Indices
    """Each block's row."""
    row_starts: Indices
    in_row: Indices
    """The blocks left of the diagonal, row by row."""
    column_end: Indices
    """For each of those, where its column ends."""
    blocks: Records
    place: Indices
    """Scratch: where the column in hand has each row."""

    def decompose(self) -> bool:
        """Turn the lower triangle in `blocks` into L. Returns whether every pivot was sound.

        A column that is empty, or whose pivot is negative or lost, is held at zero.
        """
        sound = True
        starts, below, blocks, place = self.starts, self.below, self.blocks, self.place
        for j in range(len(place)):
            for k in range(starts[j], starts[j + 1]):
                place[below[k]] = k
            pivot = blocks[starts[j]]
            least_a, least_d = LOST_PIVOT * abs(pivot.a), LOST_PIVOT * abs(pivot.d)
            for left in range(self.row_starts[j], self.row_starts[j + 1]):
                u = blocks[self.in_row[left]]
                right = u.a, u.b, u.c, u.d
                for k in range(self.in_row[left], self.column_end[left]):
                    subtract_product(blocks[place[below[k]]], blocks[k], right)
            a = 1 / math.sqrt(pivot.a) if pivot.a > least_a else 0.0
            c = pivot.c * a
            rest = pivot.d - c * c
            d = 1 / math.sqrt(rest) if rest > least_d else 0.0
            sound &= pivot.a >= least_a and rest >= least_d
            pivot.a, pivot.c, pivot.d = a, c, d
            for k in range(starts[j] + 1, starts[j + 1]):
                v = blocks[k]
                top, bottom = v.a * a, v.c * a
                v.a, v.b, v.c, v.d = top, (v.b - top * c) * d, bottom, (v.d - bottom * c) * d
        return sound

    def forward(self, vector: Records) -> None:
        """Apply the inverse of L."""
        starts, below, blocks = self.starts, self.below, self.blocks
        for j in range(len(vector)):
            own = vector[j]
            if own.x != 0 or own.y != 0:
                pivot = blocks[starts[j]]
                x = own.x * pivot.a
                y = (own.y - pivot.c * x) * pivot.d
                own.x, own.y = x, y
                for k in range(starts[j] + 1, starts[j + 1]):
                    v, target = blocks[k], vector[below[k]]
                    target.x -= v.a * x + v.b * y
                    target.y -= v.c * x + v.d * y

    def backward(self, vector: Records) -> None:
        """Apply the inverse of L'."""
        starts, below, blocks = self.starts, self.below, self.blocks
        for j in range(len(vector) - 1, -1, -1):
            own, pivot = vector[j], blocks[starts[j]]
            x, y = own.x, own.y
            for k in range(starts[j] + 1, starts[j + 1]):
                v, known = blocks[k], vector[below[k]]
                x -= v.a * known.x + v.c * known.y
                y -= v.b * known.x + v.d * known.y
            own.y = y = y * pivot.d
            own.x = (x - pivot.c * y) * pivot.a

    def invert(self, inverse: Records) -> None:
        """Put the inverse of L L' in `inverse`, on the pattern of L, by Takahashi's recurrence.

        It is `decompose` in reverse: each finished column is passed on to those in its row.
        """
        starts, below, blocks, place = self.starts, self.below, self.blocks, self.place
        for k in range(len(inverse)):
            z = inverse[k]
            z.a = z.b = z.c = z.d = 0.0
        for j in range(len(place) - 1, -1, -1):
            pivot, own = blocks[starts[j]], inverse[starts[j]]
            a, d = pivot.a, pivot.d
            c = -pivot.c * a * d
            xx, xy, yx, yy = a, 0.0, c, d
            for k in range(starts[j] + 1, starts[j + 1]):
                z, v = inverse[k], blocks[k]
                z.a, z.b, z.c, z.d = z.a * a + z.b * c, z.b * d, z.c * a + z.d * c, z.d * d
                xx, xy = xx - v.a * z.a - v.c * z.c, xy - v.a * z.b - v.c * z.d
                yx, yy = yx - v.b * z.a - v.d * z.c, yy - v.b * z.b - v.d * z.d
                place[below[k]] = k
            own.a, own.b, own.c, own.d = a * xx + c * yx, d * yx, d * yx, d * yy
            for left in range(self.row_starts[j], self.row_starts[j + 1]):
                u, target = blocks[self.in_row[left]], inverse[self.in_row[left]]
                right = u.a, u.c, u.b, u.d
                subtract_product(target, own, right)
                xx = xy = yx = yy = 0.0
                for k in range(self.in_row[left] + 1, self.column_end[left]):
                    z, v = inverse[place[below[k]]], blocks[k]
                    subtract_product(inverse[k], z, right)
                    xx, xy = xx + z.a * v.a + z.c * v.c, xy + z.a * v.b + z.c * v.d
                    yx, yy = yx + z.b * v.a + z.d * v.c, yy + z.b * v.b + z.d * v.d
                target.a, target.b = target.a - xx, target.b - xy
                target.c, target.d = target.c - yx, target.d - yy

    def solve_lanes(self, lanes: Records) -> None:
        """Apply the inverse of L L' to several vectors, which have a record for each state."""
        starts, below, blocks = self.starts, self.below, self.blocks
        for j in range(len(self.place)):
            pivot, x, y = blocks[starts[j]], lanes[2 * j], lanes[2 * j + 1]
            if squared_length(x) + squared_length(y) > 0:
                combine(x, 0.0, x, pivot.a, y, 0.0)
                combine(y, 0.0, x, -pivot.c * pivot.d, y, pivot.d)
                for k in range(starts[j] + 1, starts[j + 1]):
                    v = blocks[k]
                    combine(lanes[2 * below[k]], 1.0, x, -v.a, y, -v.b)
                    combine(lanes[2 * below[k] + 1], 1.0, x, -v.c, y, -v.d)
        for j in range(len(self.place) - 1, -1, -1):
            pivot, x, y = blocks[starts[j]], lanes[2 * j], lanes[2 * j + 1]
            for k in range(starts[j] + 1, starts[j + 1]):
                v, first, second = blocks[k], lanes[2 * below[k]], lanes[2 * below[k] + 1]
                combine(x, 1.0, first, -v.a, second, -v.c)
                combine(y, 1.0, first, -v.b, second, -v.d)
            combine(y, 0.0, x, 0.0, y, pivot.d)
            combine(x, 0.0, x, pivot.a, y, -pivot.c * pivot.a)


jit.methods(Cholesky, Cholesky, jit.IN_ORDER)
