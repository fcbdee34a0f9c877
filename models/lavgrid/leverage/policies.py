"""Plans: what each policy does about the leverage points."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from lavgrid.leverage.downweighting import EDGES, Downweighting, downweight, downweight_without
from lavgrid.leverage.margins import CRITICAL, FLAGGED, SAFE, Margins
from lavgrid.leverage.variance_growth import VarianceGrowth
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain

ERROR_GROWTH = 1.25
"""`drop` lets no state's standard error end more than this factor above the full set's."""

UNLIMITED_GROWTH = 1e3
"""A grid whose standard errors have grown by this much is observable only on paper."""

DEEP_MARGIN = 0.3
DEEP_ERROR_GROWTH = 2.5
"""Outvoting a meter of so low a margin hands the estimate to far noisier ones. That is done only
if without the meter no standard error grows beyond this many times its own, or a large one."""

LARGE_QUANTILE = 0.9
"""What counts as large. Not the largest, or one weak bus would set the standard for all."""

DROP_ROUNDS = 6


class Kept(IntEnum):
    """Why a leverage point was not dropped."""

    BY_POLICY = 0
    FOR_OBSERVABILITY = 1
    FOR_PRECISION = 2
    FOR_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    weights: Floats
    """For each meter, the factor on 1/sigma: 0 drops it."""
    kept: Indices
    spared: Mask
    """The leverage points that keep their weight, since lowering it would add too much noise."""


@dataclass(frozen=True, eq=False)
class Situation:
    """What a policy has to go on."""

    margins: Margins
    weights: Floats
    """1 for the meters that take part, and 0 for the others."""
    verdict: Indices
    gain: Gain
    in_gain: Floats
    """Each row's weight in the gain."""

    def precision(self, limit: Floats) -> VarianceGrowth:
        return VarianceGrowth(self.margins.rows, self.gain, self.in_gain, limit)

    @cached_property
    def weakness(self) -> Indices:
        """The leverage points' grades on the fine edges."""
        return self.margins.grade(self.weights, EDGES, self.verdict == FLAGGED).grade

    @cached_property
    def spared(self) -> Mask:
        spared: Mask = self.weakness < EDGES.searchsorted(DEEP_MARGIN)
        if deep := np.flatnonzero(spared & (self.weakness > 0)).tolist():
            variances = self.gain.variances
            large = np.quantile(variances, LARGE_QUANTILE, method="higher")
            precision = self.precision(DEEP_ERROR_GROWTH**2 * np.maximum(variances, large))
            spared[deep] = [not precision.allows(meter) for meter in deep]
        return spared

    @cached_property
    def downweighting(self) -> Downweighting:
        return downweight(self.margins, self.weights, self.weakness, self.spared)

    def weakest_first(self, meters: Mask) -> list[int]:
        chosen = np.flatnonzero(meters)
        return [int(meter) for meter in chosen[np.argsort(self.weakness[chosen], kind="stable")]]


def keep(situation: Situation) -> Plan:
    count = len(situation.weights)
    return Plan(situation.weights, np.full(count, Kept.BY_POLICY), np.zeros(count, bool))


def reweight(situation: Situation) -> Plan:
    return Plan(situation.downweighting.weights, keep(situation).kept, situation.spared)


def drop_all(situation: Situation) -> Plan:
    """Drop every leverage point that observability allows, the lowest margins first."""
    weights = situation.weights.copy()
    precision = situation.precision(UNLIMITED_GROWTH**2 * situation.gain.variances)
    for meter in situation.weakest_first(situation.verdict == FLAGGED):
        if precision.remove(meter):
            weights[meter] = 0.0
    return Plan(weights, np.full(len(weights), Kept.FOR_OBSERVABILITY), keep(situation).spared)


def drop(situation: Situation) -> Plan:
    """Drop the leverage points that the grid can spare, and tame the others.

    No meter ends exposed that taming alone would have protected.
    """
    margins, downweighting = situation.margins, situation.downweighting
    beyond_help = margins.grade(downweighting.weights).grade < SAFE
    dropped, kept = _spare_meters(situation, (situation.verdict == FLAGGED) & ~beyond_help)
    while dropped.any():
        weights = downweight_without(margins, downweighting, dropped)
        if not (harmed := (margins.grade(weights).grade < SAFE) & ~beyond_help).any():
            return Plan(weights, kept, situation.spared)
        dropped &= ~margins.rows.nearest(harmed, dropped)
    return Plan(downweighting.weights, kept, situation.spared)


POLICIES: dict[str, Callable[[Situation], Plan]] = {
    "drop": drop,
    "drop-all": drop_all,
    "reweight": reweight,
    "keep": keep,
}


def _spare_meters(situation: Situation, untried: Mask) -> tuple[Mask, Indices]:
    """The meters that can be spared, and why each of the others cannot.

    Without them no safe meter becomes a leverage point, none becomes critical, and standard errors
    stay within ERROR_GROWTH. Each round tries the weakest meter of every neighbourhood at once.
    """
    margins, verdict, weights = situation.margins, situation.verdict, situation.weights.copy()
    kept = np.where(verdict == CRITICAL, Kept.FOR_OBSERVABILITY, Kept.FOR_NEIGHBOURS)
    if not untried.any():
        return untried, kept
    precision = situation.precision(ERROR_GROWTH**2 * situation.gain.variances)
    for meter in np.flatnonzero(untried).tolist():
        if not precision.allows(meter):
            untried[meter], kept[meter] = False, Kept.FOR_PRECISION
    for _ in range(DROP_ROUNDS):
        tried = margins.rows.foremost(untried, situation.weakness)
        untried &= ~tried
        while tried.any() and (harmed := margins.grade(weights * ~tried).grade < verdict).any():
            tried &= ~margins.rows.nearest(harmed, tried)
        for meter in situation.weakest_first(tried):
            if precision.remove(meter):
                weights[meter] = 0.0
            else:
                kept[meter] = Kept.FOR_PRECISION
    return weights < situation.weights, kept
