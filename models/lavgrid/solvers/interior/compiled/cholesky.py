"""A sparse Cholesky factor in blocks of two by two, refactored in place.

Each variable has two parts, so blocks need a quarter of the indices and keep their sums in
registers. A block is the record [[a, b], [c, d]], and a vector's two parts are x and y.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from lavgrid.numerics.arrays import Indices
from lavgrid.solvers.interior.compiled.simd import subtract_product
from lavgrid.solvers.interior.method import LOST_PIVOT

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
