"""A list of sparse vectors that grows at a cost in proportion to what is added."""

from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, ranges

Vector = tuple[Indices, Floats]
"""A sparse vector: its indices and its entries."""

_A = TypeVar("_A", bound=NDArray[Any])


class SparseVectors:
    """Sparse vectors, none of them empty, stored end to end and numbered from 0.

    Attributes:
        indices: The index of each stored entry. Like `values`, it may have spare room at its end.
        values: The entries.
    """

    def __init__(self) -> None:
        self.indices: Indices = np.zeros(0, np.intp)
        self.values: Floats = np.zeros(0)
        self._starts: Indices = np.zeros(1, np.intp)
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int | np.integer) -> Vector:
        entries = slice(*self._starts[number : number + 2])
        return self.indices[entries], self.values[entries]

    @property
    def size(self) -> int:
        """The number of entries in all."""
        return int(self._starts[self._count])

    def extend(self, indices: Indices, values: Floats, sizes: Indices) -> Indices:
        """Add vectors of these sizes, given end to end, and return their numbers."""
        first, size = self._count, self.size
        self.indices = appended(self.indices, size, indices)
        self.values = appended(self.values, size, values)
        self._starts = appended(self._starts, first + 1, size + sizes.cumsum())
        self._count += len(sizes)
        return np.arange(first, self._count)

    def entries(self, numbers: Indices) -> tuple[Indices, Floats, Indices]:
        """The indices and values of some vectors, end to end, and the size of each."""
        starts = self._starts[numbers]
        sizes = self._starts[numbers + 1] - starts
        stored = ranges(starts, sizes)
        return self.indices[stored], self.values[stored], sizes

    def touching(self, marked: Mask) -> Mask:
        """By vector, whether it has an entry at a marked index."""
        touching = np.zeros(self._count, bool)
        hits = np.flatnonzero(marked.take(self.indices[: self.size]))
        touching[self._starts[: self._count].searchsorted(hits, "right") - 1] = True
        return touching

    def matrix(self, numbers: Indices, width: int) -> Matrix:
        """Some vectors as the rows of a matrix."""
        indices, values, sizes = self.entries(numbers)
        layout = indices.astype(np.int32), np.append(0, sizes.cumsum()).astype(np.int32)
        return sparse.csr_array((values, *layout), shape=(len(numbers), width))


def end_to_end(vectors: list[Vector]) -> tuple[Indices, Floats, Indices]:
    """The indices and values of one vector or more, end to end, and the size of each."""
    indices, values = zip(*vectors, strict=True)
    return np.concatenate(indices), np.concatenate(values), np.array([*map(len, values)])


def appended(array: _A, used: int, more: NDArray[Any]) -> _A:
    """Write `more` after the first `used` items, in a larger array if this one has no room."""
    end = used + len(more)
    if end > len(array):
        array, old = np.empty_like(array, shape=end + end // 2), array
        array[:used] = old[:used]
    array[used:end] = more
    return array
