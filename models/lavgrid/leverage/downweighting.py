"""Down-weighting: weights under which as few meters as possible are leverage points.

Lowering a meter's weight raises its own margin in proportion, and can only lower the others'. So if
any weights give every meter a target margin, they are reached from above by lowering each meter's
weight by its shortfall, round after round. A tightly coupled group may allow only a smaller target,
so the target falls in later rounds. That leaves settled meters unchanged.

Some groups never settle: of two meters that only check each other, one is a leverage point under
any weights. The meter with the lowest margin in such a group is abandoned, which leaves it at full
weight, and the group starts again.

Each step depends only on which two thresholds (`EDGES`) a margin lies between. So the result
depends on H alone, and never on which certificates were in the cache.
"""

from dataclasses import dataclass

import numpy as np

from lavgrid.leverage.margins import CRITICAL, FLAGGED, SAFE, Margins
from lavgrid.leverage.weighted_jacobian import LEVERAGE_MARGIN
from lavgrid.numerics.arrays import Floats, Indices, Mask

TARGETS = (1.0713,) * 3 + (1.0217,) * 3 + (1.0057,) * 3 + (1.0011,) * 4
"""The target margin of each round. The first allows for the few per cent by which margins under
load differ from those at flat start. The odd digits avoid the simple ratios that margins often
equal."""

OVERSHOOT = 0.6
"""A step aims this much further above 1 than the target, as the neighbours are moving too."""

_SHORTFALLS = 0.0019 * 1.75 ** np.arange(9), 0.27 * 1.25 ** np.arange(15)
EDGES = np.unique([*np.exp(-np.concatenate(_SHORTFALLS)), *TARGETS])
"""The thresholds between which margins are placed. They are coarse far below 1, where another step
will follow anyway."""

LOWEST_WEIGHT = 1e-3
"""A meter that needs a lower weight than this is nearly critical."""

RETRIES = 3
SINGLE_RETRIES = 2


@dataclass(frozen=True, eq=False)
class Downweighting:
    """The weights found, and the meters left at full weight because lowering would not help."""

    weights: Floats
    abandoned: Mask
    spared: Mask
    """Those of them whose lower weight would add too much noise to the estimate."""


def downweight(
    margins: Margins, weights: Floats, fine_grade: Indices, exempt: Mask
) -> Downweighting:
    """Lower the weights of leverage points, without making any safe meter one.

    Args:
        margins: The margins of the weighted Jacobian.
        weights: The weights to start from, of shape (meters,).
        fine_grade: For each leverage point, the number of EDGES below its margin.
        exempt: A mask of the meters whose weight must not be lowered.
    Returns:
        The new weights, and the meters that were abandoned.
    """
    jacobian, verdict = margins.jacobian, margins.grade(weights).grade
    abandoned = exempt | (verdict == CRITICAL) | (fine_grade == 0)
    just_below_one, flagged = np.array([2 - LEVERAGE_MARGIN]), verdict == FLAGGED
    on_boundary = flagged & (margins.grade(weights, just_below_one, flagged).grade == 1)
    unfixable = abandoned | on_boundary
    reduced, unsettled = _lower(margins, weights, ~abandoned, ~abandoned)
    for _ in range(RETRIES):
        if not (suspects := unsettled & flagged & ~abandoned).any():
            break
        weakest = jacobian.local_minima(suspects, fine_grade)
        # Exact ties are kept. If one were broken, the estimate would always follow the same
        # meter. With the tie, a warm-started estimate can stay where it was.
        tied = suspects & on_boundary
        abandoned |= weakest | (tied & jacobian.near(weakest & tied))
        again = jacobian.near(unsettled)
        reduced, unsettled = _lower(margins, np.where(again, weights, reduced), again, ~abandoned)
    reduced = _keep_safe_meters_safe(margins, weights, reduced, verdict)
    retried = _retry_singly(margins, reduced, flagged & ~unfixable, fine_grade)
    return Downweighting(retried, abandoned & (retried == reduced), exempt)


def restore(margins: Margins, weights: Floats, found: Downweighting, needed: Mask) -> Downweighting:
    """Give the `needed` meters their full `weights` back, and any others' that they then need."""
    if not needed.any():
        return found
    verdict, restored = margins.grade(weights).grade, np.where(needed, weights, found.weights)
    restored = _keep_safe_meters_safe(margins, weights, restored, verdict)
    return Downweighting(restored, found.abandoned | needed, found.spared | needed)


def downweight_without(margins: Margins, downweighting: Downweighting, dropped: Mask) -> Floats:
    """Drop these meters, and lower their neighbours' weights as far as that then requires."""
    region = margins.jacobian.near(dropped)
    return _lower(margins, downweighting.weights * ~dropped, region, ~downweighting.abandoned)[0]


def downweight_only(margins: Margins, weights: Floats, meters: Mask) -> Floats:
    """The weights with these meters lowered until they are outvoted, and all others untouched."""
    return _lower(margins, weights, meters, meters)[0]


def _lower(margins: Margins, weights: Floats, region: Mask, asked: Mask) -> tuple[Floats, Mask]:
    """Run all rounds, and return the weights and the meters that have not settled.

    Only the `asked` meters are lowered. Those outside `region` were dealt with earlier, and need
    only meet the last target.
    """
    unsettled, settled = np.zeros(len(weights), bool), False
    for round_number, target in enumerate(TARGETS):
        last = target == TARGETS[-1]
        if settled and not last:
            continue
        edges = EDGES[: EDGES.searchsorted(target) + 1]
        middles = np.sqrt(edges * np.append(edges[0] / 2, edges[:-1]))
        steps = np.append(middles / (target + OVERSHOOT * (target - 1)), 1.0)
        moving = asked & (weights > LOWEST_WEIGHT) & (region | last)
        step = steps[margins.grade(weights, edges, moving).grade]
        if (settled := bool((step == 1).all())) and last:
            return weights, weights == LOWEST_WEIGHT
        unsettled |= (step < 1) & (round_number >= len(TARGETS) - 2)
        weights = np.where(step < 1, np.maximum(weights * step, LOWEST_WEIGHT), weights)
    return weights, unsettled | (weights == LOWEST_WEIGHT)


def _retry_singly(margins: Margins, weights: Floats, untried: Mask, fine_grade: Indices) -> Floats:
    """Lower, one in each neighbourhood, the exposed meters that were abandoned as a group."""
    for _ in range(SINGLE_RETRIES):
        verdict = margins.grade(weights).grade
        untried = untried & (verdict == FLAGGED)
        if not (tried := margins.jacobian.local_minima(untried, -fine_grade)).any():
            break
        untried &= ~tried
        lowered, _ = _lower(margins, weights, np.zeros_like(tried), tried)
        weights = _keep_safe_meters_safe(margins, weights, lowered, verdict)
    return weights


def _keep_safe_meters_safe(
    margins: Margins, before: Floats, after: Floats, verdict: Indices
) -> Floats:
    """Restore the weights next to any meter that was safe `before` and is not `after`."""
    while (lowered := after < before).any():
        if not (harmed := (margins.grade(after).grade < SAFE) & (verdict == SAFE)).any():
            break
        after = np.where(margins.jacobian.nearest(harmed, lowered), before, after)
    return after
