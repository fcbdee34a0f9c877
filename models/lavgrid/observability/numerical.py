"""Numerical observability: the states that a set of rows leaves undetermined."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from lavgrid.numerics.arrays import Floats, Mask, Matrix, entry_rows, scale_rows
from lavgrid.numerics.gain import Gain

NULL_SINGULAR_VALUE = 1e-10
"""With rows of unit length, a direction that moves them less than this is not seen at all.
Impedances that differ by 1e6 leave real singular values near 1e-7."""

NULL_COMPONENT = 1e-6
"""A column takes part in an unseen direction if a random one moves it by more than this."""

SCREEN_RIDGE = 1e-13
"""The smallest ridge that the normal equations resolve; see `_plainly_full_rank`."""


def unobservable_states(
    design: Matrix, pattern: Matrix, rows: Mask, free: Mask, given_up: Mask | None = None
) -> Mask:
    """The free columns that these rows do not determine, with those already given up.

    A row that depends on such a column cannot be predicted, so it determines nothing else either.
    Its slope at flat start may be zero, which is why `pattern` decides that, not `design`.
    """
    hidden = np.zeros_like(free) if given_up is None else given_up.copy()
    while (unseen := _null_columns(design, rows & (pattern @ hidden == 0), free & ~hidden)).any():
        hidden |= unseen
    return hidden


def null_directions(design: Matrix, rows: Mask, free: Mask) -> Floats:
    """Two random changes of the free columns that move none of these rows, a column for each."""
    # Each solve multiplies a component of singular value s by e^2/(s^2 + e^2). The augmented
    # form does so without squaring the condition number.
    weights = _unit_weights(design, rows)
    matrix = scale_rows(design, weights)[np.flatnonzero(weights)][:, np.flatnonzero(free)]
    (m, n), e = matrix.shape, NULL_SINGULAR_VALUE
    blocks = [[e * sparse.eye_array(m), matrix], [matrix.T, -e * sparse.eye_array(n)]]
    factors = splu(sparse.csc_matrix(sparse.block_array(blocks)))
    probes = np.random.default_rng(0).standard_normal((n, 2))
    for _ in range(3):
        probes = factors.solve(np.vstack([np.zeros((m, 2)), -e * probes]))[m:]
    directions = np.zeros((len(free), 2))
    directions[free] = probes
    return directions


def _unit_weights(design: Matrix, rows: Mask) -> Floats:
    lengths = np.sqrt(np.bincount(entry_rows(design), design.data**2, design.shape[0]))
    return rows / np.where(lengths > 0, lengths, np.inf)


def _null_columns(design: Matrix, rows: Mask, free: Mask) -> Mask:
    weights = _unit_weights(design, rows)
    reach = np.bincount(design.indices, abs(scale_rows(design, weights).data), len(free))
    untouched: Mask = free & (reach == 0)
    if untouched.any() or not free.any() or _plainly_full_rank(design, weights, free):
        return untouched
    unseen: Mask = abs(null_directions(design, rows, free)).max(axis=1) > NULL_COMPONENT
    return unseen


def _plainly_full_rank(design: Matrix, weights: Floats, free: Mask) -> bool:
    """A cheap proof for the usual case: inverse iteration finds no direction near the ridge."""
    gain = Gain(design, weights, free, SCREEN_RIDGE)
    diagonal = np.bincount(design.indices, scale_rows(design, weights).data ** 2, len(free))
    probe = np.random.default_rng(0).standard_normal(len(free))
    for _ in range(3):
        probe = gain.solve(SCREEN_RIDGE * diagonal * probe)
    return bool(abs(probe).max() < NULL_COMPONENT**2)
