"""Array types, and helpers that numpy lacks."""

import hashlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = "sparse.csr_array[Any, tuple[int, int]]"


def digest(*parts: NDArray[Any] | str) -> str:
    """A fingerprint of arrays and texts that is the same in every process."""
    hasher = hashlib.blake2b(digest_size=8)
    for part in parts:
        content = part.encode(errors="replace") if isinstance(part, str) else part.tobytes()
        hasher.update(len(content).to_bytes(8, "little") + content)
    return hasher.hexdigest()


def entry_rows(matrix: Matrix) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def with_entries(matrix: Matrix, entries: NDArray[Any]) -> Matrix:
    """A matrix that shares this one's pattern and holds other entries."""
    return sparse.csr_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def pattern(matrix: Matrix) -> Matrix:
    """Ones wherever the matrix stores an entry."""
    return with_entries(matrix, np.ones(len(matrix.data)))


def scale_rows(matrix: Matrix, factors: NDArray[Any]) -> Matrix:
    return with_entries(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def sums_at(places: Indices, values: Complexes, count: int) -> Complexes:
    """For each of `count` places, the sum of the complex values there."""
    real, imaginary = (np.bincount(places, part, count) for part in (values.real, values.imag))
    return np.asarray(real + 1j * imaginary, complex)


def wrap(angle: Floats) -> Floats:
    """The same angle, between -pi and pi."""
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def rotations(angles: Floats) -> Complexes:
    """exp(j angles), for angles of which most are zero."""
    factors, turning = np.ones(len(angles), complex), np.flatnonzero(angles)
    factors[turning] = np.exp(1j * angles[turning])
    return factors


def median(values: Floats) -> float:
    """As numpy's, in a third of the time for values that hold no NaN."""
    ordered = np.sort(values)
    return float(ordered[len(ordered) // 2] + ordered[(len(ordered) - 1) // 2]) / 2


def entries_of(matrix: Matrix, chosen: Indices) -> tuple[Indices, Indices]:
    """Where the chosen rows' entries are stored, and how many each has."""
    starts = matrix.indptr[chosen]
    sizes = matrix.indptr[chosen + 1] - starts
    return ranges(starts, sizes), sizes


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """The runs of consecutive numbers that have these starts and sizes, one after another."""
    offsets: Indices = (starts + sizes - sizes.cumsum()).repeat(sizes)
    return np.arange(len(offsets)) + offsets


def pairs_within(starts: Indices) -> tuple[Indices, Indices]:
    """Each stored entry of a CSR matrix, paired with each in its row up to and including itself."""
    entries = np.arange(starts[-1])
    row_start = np.repeat(starts[:-1], np.diff(starts))
    counts = entries - row_start + 1
    return np.repeat(entries, counts), ranges(row_start, counts)
