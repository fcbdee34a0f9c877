"""Weights under which as few meters as possible are leverage points.

Lowering a meter's weight raises its own margin in proportion, and can only lower the others'. So
if any weights give every meter a target margin, lowering each meter by what it lacks, round after
round, reaches them from above. A tight group of meters may have room only for a smaller target,
so the target falls as the rounds go on, which disturbs nobody who has come to rest.

Some groups never rest: of two meters that only check each other, one is a leverage point under
any weights. The weakest of such a group is given up, at full weight, and the group starts again.

Each step depends only on which edges a margin lies between. So the outcome depends on H alone,
never on which certificates happened to be at hand.
"""

from dataclasses import dataclass

import numpy as np

from lavgrid.leverage.margins import CRITICAL, FLAGGED, SAFE, Margins
from lavgrid.leverage.weighted_jacobian import LEVERAGE_MARGIN
from lavgrid.numerics.arrays import Floats, Indices, Mask

TARGETS = (1.0713,) * 3 + (1.0217,) * 3 + (1.0057,) * 3 + (1.0011,) * 4
"""One for each round. Margins at the operating point differ from those at flat start by a few per
cent, hence the first. The odd digits keep all off the simple ratios that margins often take."""

OVERSHOOT = 0.6
"""A step aims this much further above 1 than the target, as the neighbours are moving too."""

_SHORTFALLS = 0.0019 * 1.75 ** np.arange(9), 0.27 * 1.25 ** np.arange(15)
EDGES = np.unique([*np.exp(-np.concatenate(_SHORTFALLS)), *TARGETS])
"""Margins are told apart this finely: coarsely where another step will follow anyway."""

LOWEST_WEIGHT = 1e-3
"""A meter that needs less is all but critical."""

RETRIES = 3
RESCUES = 2


@dataclass(frozen=True, eq=False)
class Downweighting:
    weights: Floats
    given_up: Mask


def downweight(margins: Margins, weights: Floats, weakness: Indices, spared: Mask) -> Downweighting:
    """Lower some weights, but not the `spared` meters'. No safe meter becomes a leverage point.

    `weakness` holds the leverage points' grades on EDGES.
    """
    rows, verdict = margins.rows, margins.grade(weights).grade
    given_up = spared | (verdict == CRITICAL) | (weakness == 0)
    just_below_one, flagged = np.array([2 - LEVERAGE_MARGIN]), verdict == FLAGGED
    on_boundary = flagged & (margins.grade(weights, just_below_one, flagged).grade == 1)
    beyond_rescue = given_up | on_boundary
    reduced, restless = _lower(margins, weights, ~given_up, ~given_up)
    for _ in range(RETRIES):
        if not (suspects := restless & flagged & ~given_up).any():
            break
        weakest = rows.foremost(suspects, weakness)
        # An exact tie stays one. Broken, it would always follow the same meter; whole, it lets
        # an estimate that tracks the last one stay where it is.
        tied = suspects & on_boundary
        given_up |= weakest | (tied & rows.near(weakest & tied))
        again = rows.near(restless)
        reduced, restless = _lower(margins, np.where(again, weights, reduced), again, ~given_up)
    reduced = _do_no_harm(margins, weights, reduced, verdict)
    rescued = _rescue(margins, reduced, flagged & ~beyond_rescue, weakness)
    return Downweighting(rescued, given_up & (rescued == reduced))


def downweight_without(margins: Margins, downweighting: Downweighting, dropped: Mask) -> Floats:
    """The weights once these meters are gone, and their neighbours have made up for it."""
    region = margins.rows.near(dropped)
    return _lower(margins, downweighting.weights * ~dropped, region, ~downweighting.given_up)[0]


def downweight_only(margins: Margins, weights: Floats, meters: Mask) -> Floats:
    """The weights with these meters lowered until they are outvoted, and all others untouched."""
    return _lower(margins, weights, meters, meters)[0]


def _lower(margins: Margins, weights: Floats, region: Mask, asked: Mask) -> tuple[Floats, Mask]:
    """The weights after all rounds, and the meters that have not come to rest.

    Meters outside the region have had their turn, and are only held to the last target.
    """
    restless, resting = np.zeros(len(weights), bool), False
    for round_number, target in enumerate(TARGETS):
        last = target == TARGETS[-1]
        if resting and not last:
            continue
        edges = EDGES[: EDGES.searchsorted(target) + 1]
        middles = np.sqrt(edges * np.append(edges[0] / 2, edges[:-1]))
        steps = np.append(middles / (target + OVERSHOOT * (target - 1)), 1.0)
        moving = asked & (weights > LOWEST_WEIGHT) & (region | last)
        step = steps[margins.grade(weights, edges, moving).grade]
        if (resting := bool((step == 1).all())) and last:
            return weights, weights == LOWEST_WEIGHT
        restless |= (step < 1) & (round_number >= len(TARGETS) - 2)
        weights = np.where(step < 1, np.maximum(weights * step, LOWEST_WEIGHT), weights)
    return weights, restless | (weights == LOWEST_WEIGHT)


def _rescue(margins: Margins, weights: Floats, untried: Mask, weakness: Indices) -> Floats:
    """Lower, each by itself, the exposed meters that were given up along with a neighbour."""
    for _ in range(RESCUES):
        verdict = margins.grade(weights).grade
        untried = untried & (verdict == FLAGGED)
        if not (tried := margins.rows.foremost(untried, -weakness)).any():
            break
        untried &= ~tried
        lowered, _ = _lower(margins, weights, np.zeros_like(tried), tried)
        weights = _do_no_harm(margins, weights, lowered, verdict)
    return weights


def _do_no_harm(margins: Margins, before: Floats, after: Floats, verdict: Indices) -> Floats:
    """Give weight back next to any meter that was safe `before` and is no longer."""
    while (lowered := after < before).any():
        if not (harmed := (margins.grade(after).grade < SAFE) & (verdict == SAFE)).any():
            break
        after = np.where(margins.rows.nearest(harmed, lowered), before, after)
    return after
