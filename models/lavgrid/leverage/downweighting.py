"""Down-weighting: one meter at a time, with as many of its neighbours as then need it.

Lowering a meter's weight raises its own margin in proportion, and can only lower the others'. So if
any weights give a group the margins that it needs, there are greatest such weights, and lowering
whichever meter falls short leads to them, in any order. Weights come from a fixed ladder, so the
result depends on H alone, and never on which certificates were in the cache.

All that makes an attempt fail only gets worse as weights fall. So it ends at the first sign of it.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from lavgrid.leverage.draft import EDGES, OUTVOTED, TIED, TOP, Change, Draft
from lavgrid.leverage.margins import VERDICT_EDGES, Margins
from lavgrid.leverage.memo import Reads
from lavgrid.leverage.prediction import predicted_nearby, shown_unpredictable
from lavgrid.numerics.arrays import Floats, Indices, Mask

MOST_LOWERED = 12
"""An attempt that would lower more meters than this fails, which keeps it local."""

LOWEST_WEIGHT = 0.01
"""A meter that needs a lower weight than this is nearly critical."""

RUNG = 0.3
"""The ladder's step, as a share of the amount by which the target margin exceeds 1."""

_NEEDED = np.append(-np.inf, EDGES)
"""By level, the margin that it must exceed."""


def outvote(draft: Draft, meter: int) -> None:
    """Raise a meter to the highest level that its neighbourhood allows."""
    for level in range(TOP, max(draft.levels[meter], OUTVOTED), -1):
        if lower(draft, meter, level):
            return


def lower(draft: Draft, meter: int, level: int, drop: bool = False) -> bool:
    """Lower or drop a meter, and lower the neighbours that then need it, if that does no harm.

    Args:
        draft: The plan so far.
        meter: The meter's index.
        level: The level that it must reach, as must each neighbour whose weight is lowered.
        drop: Whether to give it weight 0.
    Returns:
        Whether it was done. If not, the draft is as it was.
    """
    change = draft.recall(("lower", level, drop), meter, partial(_attempt, draft, level, drop))
    if change is None:
        return False
    undoing = draft.apply(change)
    newly = change.meters[(change.weights < undoing.weights) | (change.meters == meter)].tolist()
    if not (predicted := all(predicted_nearby(draft, one) for one in newly)):
        draft.apply(undoing)
    return predicted


def _attempt(draft: Draft, level: int, drop: bool, meter: int, reads: Reads) -> Change | None:
    """Find the greatest weights under which a meter reaches a level, and no neighbour suffers.

    A meter that shares a column with a lowered one keeps its own level or this one, unless its
    margin was below 1 already. Exact ties are kept too: if one were broken, the estimate would
    always follow the same meter. With the tie, a warm-started estimate can stay where it was. A
    meter that was at the top level by itself stays there, since load can undo a lower one.

    Returns:
        None if too many meters would be lowered, or one of them is plainly not predicted.
    """
    weights, jacobian, pool = draft.weights, draft.jacobian, draft.margins.pool
    with draft.trial() as before:
        before[meter], size = weights[meter], 0
        weights[meter] *= not drop
        while True:
            if len(before) > size:
                lowered, size = np.array(sorted(before)), len(before)
                reads.columns.append(columns := jacobian.columns_of(lowered))
                if size > MOST_LOWERED or shown_unpredictable(draft, lowered, reads):
                    return None
                near = draft.neighbours(columns)
                levels = np.minimum(draft.levels[near], level)
                levels[near.searchsorted(lowered)] = level
                levels[(draft.first_levels[near] == TOP) & (draft.levels[near] == TOP)] = TOP
                judged = (levels >= TIED) & (weights[near] > 0) & ~jacobian.exact[near]
                watched, needed = near[judged], _NEEDED[levels[judged]]

            upper, proofs = pool.upper_bounds(weights, watched)
            if (short := upper <= needed).any():
                reads.columns.append(pool.directions.vectors.entries(proofs[short])[0])
            else:
                upper = draft.margins.compare(weights, watched, needed, reads)
                if not (short := upper <= needed).any():
                    break
            targets = np.maximum(needed, _NEEDED[level])
            for one, margin, target in zip(
                *(x[short].tolist() for x in (watched, upper, targets)), strict=True
            ):
                before.setdefault(one, weights[one])
                weights[one] = _next_rung(weights[one], margin, target)
                if weights[one] < LOWEST_WEIGHT:
                    return None
        changed = levels != draft.levels[near]
        changed[near.searchsorted(lowered)] = True
        return draft.change(near[changed], weights[near[changed]], levels[changed])


def make_good(draft: Draft, weights: Floats, levels: Indices) -> Indices:
    """Undo the changes since an earlier draft that harm a meter beyond their own neighbourhood.

    Args:
        draft: The plan so far.
        weights: The earlier weights.
        levels: The earlier levels. Those of safe meters, and of meters not critical, must stand.
    Returns:
        Each meter's verdict under the weights that are left.
    """
    margins = draft.margins

    def predicted(meter: int) -> bool:
        return draft.weights[meter] == 1 or predicted_nearby(draft, meter)

    def unharmed(meter: int) -> bool:
        edge = VERDICT_EDGES[owed[[meter]] - 1]
        return bool(margins.compare(draft.weights, np.array([meter]), edge) > edge)

    for meter in np.flatnonzero(draft.active & (draft.weights < 1)).tolist():
        _undo_until(predicted, draft, meter, weights, levels)
    owed = (levels > 0).astype(int) + (levels >= OUTVOTED)
    while ((verdict := margins.grade(draft.weights).grade) < owed).any():
        graded = draft.weights.copy()
        for meter in np.flatnonzero(verdict < owed).tolist():
            _undo_until(unharmed, draft, meter, weights, levels)
        if np.array_equal(graded, draft.weights):  # Round-off, on a margin at a threshold.
            break
    return verdict


def downweight_only(margins: Margins, weights: Floats, meters: Mask) -> Floats:
    """The weights with these meters lowered until they are outvoted, and all others untouched."""
    weights, target = weights.copy(), EDGES[-1]
    while len(moving := np.flatnonzero(meters & (weights > LOWEST_WEIGHT))):
        upper = margins.compare(weights, moving, np.full(len(moving), target))
        if not (short := upper <= target).any():
            break
        for meter, margin in zip(moving[short].tolist(), upper[short].tolist(), strict=True):
            weights[meter] = max(_next_rung(weights[meter], margin, target), LOWEST_WEIGHT)
    return weights


def _next_rung(weight: float, margin: float, target: float) -> float:
    """The greatest weight on the ladder, below this one, that takes the margin above the target."""
    step, enough = RUNG * (target - 1), weight * min(margin / target, 1 - 1e-9)
    if enough < LOWEST_WEIGHT:
        return 0.0
    return math.exp(-step * (math.floor(-math.log(enough) / step) + 1))


def _undo_until(
    sound: Callable[[int], bool], draft: Draft, meter: int, weights: Floats, levels: Indices
) -> None:
    """Give meters their earlier weights back, the nearest to this one first, until it is sound."""
    if sound(meter):
        return
    seen, ring = np.zeros(len(weights), bool), np.array([meter])
    while len(ring):
        seen[ring] = True
        for near in ring[draft.weights[ring] != weights[ring]].reshape(-1, 1):
            draft.apply(draft.change(near, weights[near], levels[near]))
            if sound(meter):
                return
        ring = draft.neighbours(draft.jacobian.columns_of(ring))
        ring = ring[~seen[ring]]
