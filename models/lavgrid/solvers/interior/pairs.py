"""The terms of a gain matrix."""

import numpy as np

from lavgrid.numerics.arrays import Indices


def pairs_within(starts: Indices) -> tuple[Indices, Indices]:
    """Each stored entry of a matrix, paired with each in its row up to and including itself."""
    entries = np.arange(starts[-1])
    row_start = np.repeat(starts[:-1], np.diff(starts))
    counts = entries - row_start + 1
    offsets = np.repeat(row_start + counts - counts.cumsum(), counts)
    return np.repeat(entries, counts), np.arange(len(offsets)) + offsets
