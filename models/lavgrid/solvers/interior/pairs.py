"""Lists the pairs of Jacobian entries whose products sum to the gain matrix."""

import numpy as np

from lavgrid.numerics.arrays import Indices


def pairs_within(starts: Indices) -> tuple[Indices, Indices]:
    """Pair each stored entry of a CSR matrix with itself and each earlier entry in its row.

    Args:
        starts: The row pointers (indptr), shape (rows + 1,).
    Returns:
        The indices of the later and of the earlier entry of each pair, each of shape (pairs,).
    """
    entries = np.arange(starts[-1])
    row_start = np.repeat(starts[:-1], np.diff(starts))
    counts = entries - row_start + 1
    offsets = np.repeat(row_start + counts - counts.cumsum(), counts)
    return np.repeat(entries, counts), np.arange(len(offsets)) + offsets
