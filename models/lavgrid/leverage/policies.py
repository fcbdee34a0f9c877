"""The leverage policies (drop, drop-all, reweight and keep), each of which plans the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

from lavgrid.leverage.downweighting import (
    EDGES,
    Downweighting,
    downweight,
    downweight_without,
    restore,
)
from lavgrid.leverage.margins import CRITICAL, FLAGGED, SAFE, Margins
from lavgrid.leverage.prediction import Prediction
from lavgrid.leverage.variance_growth import VarianceGrowth
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain

ERROR_GROWTH = 1.25
"""`drop` lets no state's standard error grow by more than this factor."""

UNLIMITED_GROWTH = 1e3
"""A grid whose standard errors have grown by this factor is unobservable in practice."""

DEEP_MARGIN = 0.3
DEEP_ERROR_GROWTH = 2.5
"""Down-weighting a meter whose margin is below DEEP_MARGIN leaves the estimate to far noisier
meters. It is done only if, without the meter, every standard error stays within this factor of its
present value or of a large one, whichever is more."""

LARGE_QUANTILE = 0.9
"""The quantile of the standard errors that counts as large. With the maximum, one poorly measured
bus would set the limit for all."""

DROP_ROUNDS = 6


class Kept(IntEnum):
    """Why a leverage point was not dropped."""

    BY_POLICY = 0
    FOR_OBSERVABILITY = 1
    FOR_PRECISION = 2
    FOR_NEIGHBOURS = 3


@dataclass(frozen=True, eq=False)
class Plan:
    """What a policy decided. Each array has shape (meters,).

    Attributes:
        weights: The factor on each meter's 1/sigma. 0 drops the meter.
        kept: For a leverage point that is not dropped, the reason, as a `Kept`.
        spared: The leverage points that keep their weight, since lowering it would add too much
            noise to the estimate.
    """

    weights: Floats
    kept: Indices
    spared: Mask


@dataclass(frozen=True, eq=False)
class PolicyInput:
    """The inputs of a policy, and the intermediate results that several policies share.

    Attributes:
        margins: The margins of the weighted Jacobian.
        weights: By meter, 1 if it takes part, and else 0.
        verdict: By meter, CRITICAL, FLAGGED or SAFE under those weights.
        gain: The factored gain matrix.
        in_gain: By row, the factor with which it enters the gain matrix.
    """

    margins: Margins
    weights: Floats
    verdict: Indices
    gain: Gain
    in_gain: Floats

    def variance_growth(self, limit: Floats) -> VarianceGrowth:
        return VarianceGrowth(self.margins.jacobian, self.gain, self.in_gain, limit)

    @cached_property
    def fine_grade(self) -> Indices:
        """For each leverage point, the number of EDGES below its margin."""
        return self.margins.grade(self.weights, EDGES, self.verdict == FLAGGED).grade

    @cached_property
    def spared(self) -> Mask:
        spared: Mask = self.fine_grade < EDGES.searchsorted(DEEP_MARGIN)
        if deep := np.flatnonzero(spared & (self.fine_grade > 0)).tolist():
            variances = self.gain.variances
            large = np.quantile(variances, LARGE_QUANTILE, method="higher")
            growth = self.variance_growth(DEEP_ERROR_GROWTH**2 * np.maximum(variances, large))
            spared[deep] = [not growth.allows(meter) for meter in deep]
        spared |= (self.verdict == FLAGGED) & self.prediction.poor_alone
        return spared

    @cached_property
    def prediction(self) -> Prediction:
        return Prediction(self.margins.jacobian, self.gain, self.in_gain)

    @cached_property
    def downweighting(self) -> Downweighting:
        found = downweight(self.margins, self.weights, self.fine_grade, self.spared)
        needed = self.prediction.needed(found.weights < self.weights)
        return restore(self.margins, self.weights, found, needed)

    def lowest_margin_first(self, meters: Mask) -> list[int]:
        chosen = np.flatnonzero(meters)
        return [int(meter) for meter in chosen[np.argsort(self.fine_grade[chosen], kind="stable")]]


def keep(given: PolicyInput) -> Plan:
    """Leave every meter at full weight."""
    count = len(given.weights)
    return Plan(given.weights, np.full(count, Kept.BY_POLICY), np.zeros(count, bool))


def reweight(given: PolicyInput) -> Plan:
    """Down-weight the leverage points, and drop none."""
    return Plan(given.downweighting.weights, keep(given).kept, given.downweighting.spared)


def drop_all(given: PolicyInput) -> Plan:
    """Drop every leverage point that observability allows, the lowest margins first."""
    weights = given.weights.copy()
    growth = given.variance_growth(UNLIMITED_GROWTH**2 * given.gain.variances)
    for meter in given.lowest_margin_first(given.verdict == FLAGGED):
        if growth.remove(meter):
            weights[meter] = 0.0
    return Plan(weights, np.full(len(weights), Kept.FOR_OBSERVABILITY), keep(given).spared)


def drop(given: PolicyInput) -> Plan:
    """Drop the leverage points that the grid can do without, and down-weight the others.

    No meter ends up exposed if down-weighting alone would have protected it.
    """
    margins, downweighting = given.margins, given.downweighting
    unfixable = margins.grade(downweighting.weights).grade < SAFE
    dropped, kept = _droppable_meters(given, (given.verdict == FLAGGED) & ~unfixable)
    while dropped.any():
        weights = downweight_without(margins, downweighting, dropped)
        harmed = (margins.grade(weights).grade < SAFE) & ~unfixable
        if not (harmed := harmed | given.prediction.needed(weights < given.weights)).any():
            return Plan(weights, kept, downweighting.spared)
        dropped &= ~margins.jacobian.nearest(harmed, dropped)
    return Plan(downweighting.weights, kept, downweighting.spared)


POLICIES: dict[str, Callable[[PolicyInput], Plan]] = {
    "drop": drop,
    "drop-all": drop_all,
    "reweight": reweight,
    "keep": keep,
}


def _droppable_meters(given: PolicyInput, untried: Mask) -> tuple[Mask, Indices]:
    """Find the meters that can be dropped, and why each of the others cannot.

    Without them no safe meter becomes a leverage point, none becomes critical, and standard errors
    stay within ERROR_GROWTH. Each round tries the meter with the lowest margin in every
    neighbourhood at once.
    """
    margins, verdict, weights = given.margins, given.verdict, given.weights.copy()
    kept = np.where(verdict == CRITICAL, Kept.FOR_OBSERVABILITY, Kept.FOR_NEIGHBOURS)
    if not untried.any():
        return untried, kept
    growth = given.variance_growth(ERROR_GROWTH**2 * given.gain.variances)
    for meter in np.flatnonzero(untried).tolist():
        if not growth.allows(meter):
            untried[meter], kept[meter] = False, Kept.FOR_PRECISION
    for _ in range(DROP_ROUNDS):
        tried = margins.jacobian.local_minima(untried, given.fine_grade)
        untried &= ~tried
        while tried.any() and (harmed := margins.grade(weights * ~tried).grade < verdict).any():
            tried &= ~margins.jacobian.nearest(harmed, tried)
        for meter in given.lowest_margin_first(tried):
            if growth.remove(meter):
                weights[meter] = 0.0
            else:
                kept[meter] = Kept.FOR_PRECISION
    return weights < given.weights, kept
