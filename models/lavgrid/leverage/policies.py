"""The leverage policies (drop, drop-all, reweight and keep), each of which plans the weights."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import partial

import numpy as np

from lavgrid.leverage.downweighting import lower, make_good, outvote
from lavgrid.leverage.draft import OUTVOTED, TOP, Draft
from lavgrid.leverage.margins import CRITICAL, FLAGGED, SAFE, VERDICT_EDGES
from lavgrid.leverage.memo import Reads
from lavgrid.leverage.neighbourhood import Neighbourhood
from lavgrid.leverage.variance_growth import VarianceGrowth
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain

ERROR_GROWTH = 1.25
"""`drop` lets no standard error in a meter's neighbourhood grow by more than this factor."""

GROWTH_COLUMNS = 48
"""The size of that neighbourhood. The states beyond it count as known, which leaves out the errors
that the whole neighbourhood shares."""

UNLIMITED_GROWTH = 1e3
"""A grid whose standard errors have grown by this factor is unobservable in practice."""

_SHORTFALLS = 0.0019 * 1.75 ** np.arange(9), 0.27 * 1.25 ** np.arange(15)
RANKING_EDGES = np.sort(np.exp(-np.concatenate(_SHORTFALLS)))
"""`drop-all` ranks margins by these thresholds, so that round-off decides no tie."""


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
        verdict: CRITICAL, FLAGGED or SAFE under those weights.
    """

    weights: Floats
    kept: Indices
    verdict: Indices


@dataclass(frozen=True, eq=False)
class PolicyInput:
    """The inputs of a policy.

    Attributes:
        draft: The meters that take part, all at full weight. The policy may change it.
        verdict: By meter, CRITICAL, FLAGGED or SAFE under those weights.
        barely_checked: By meter, whether the others predict it too poorly to outvote it.
        gain: The factored gain matrix of the meters that take part.
    """

    draft: Draft
    verdict: Indices
    barely_checked: Mask
    gain: Gain


def keep(given: PolicyInput) -> Plan:
    """Leave every meter at full weight."""
    return Plan(given.draft.weights, np.full(len(given.verdict), Kept.BY_POLICY), given.verdict)


def reweight(given: PolicyInput) -> Plan:
    """Down-weight the leverage points, then the meters that are barely safe, and drop none."""
    draft = given.draft
    weights, levels = draft.weights.copy(), draft.levels.copy()
    wanting = np.flatnonzero((levels < TOP) & (given.verdict != CRITICAL) & ~given.barely_checked)
    for meter in wanting[np.argsort(levels[wanting] >= OUTVOTED, kind="stable")].tolist():
        outvote(draft, meter)
    verdict = make_good(draft, weights, levels)
    return Plan(draft.weights, keep(given).kept, verdict)


def drop_all(given: PolicyInput) -> Plan:
    """Drop every leverage point that observability allows, the lowest margins first."""
    margins, weights = given.draft.margins, given.draft.weights.copy()
    flagged, limit = given.verdict == FLAGGED, UNLIMITED_GROWTH**2 * given.gain.variances
    growth = VarianceGrowth(margins.jacobian, given.gain, limit)
    rank = margins.grade(weights, RANKING_EDGES, flagged).grade[flagged]
    for meter in np.flatnonzero(flagged)[np.argsort(rank, kind="stable")].tolist():
        if growth.remove(meter):
            weights[meter] = 0.0
    kept = np.full(len(weights), Kept.FOR_OBSERVABILITY)
    return Plan(weights, kept, margins.grade(weights).grade)


def drop(given: PolicyInput) -> Plan:
    """Drop the leverage points that the grid can do without, and down-weight the others.

    No meter ends up exposed if down-weighting alone would have protected it.
    """
    draft, verdict = given.draft, reweight(given).verdict
    kept = np.where(given.verdict == CRITICAL, Kept.FOR_OBSERVABILITY, Kept.FOR_NEIGHBOURS)
    weights, levels = draft.weights.copy(), np.where(verdict == SAFE, OUTVOTED, verdict)
    outvoted = np.flatnonzero((given.verdict == FLAGGED) & (verdict == SAFE))
    for meter in outvoted[np.argsort(weights[outvoted], kind="stable")].tolist():
        if not draft.recall("precise", meter, partial(_precise_without, draft), of_weights=False):
            kept[meter] = Kept.FOR_PRECISION
        elif draft.recall("checked", meter, partial(_checked_without, draft)):
            lower(draft, meter, TOP, drop=True)
    if (draft.weights != weights).any():
        verdict = make_good(draft, weights, levels)
    return Plan(draft.weights, kept, verdict)


POLICIES: dict[str, Callable[[PolicyInput], Plan]] = {
    "drop": drop,
    "drop-all": drop_all,
    "reweight": reweight,
    "keep": keep,
}


def _precise_without(draft: Draft, meter: int, reads: Reads) -> bool:
    """Whether standard errors nearby stay within ERROR_GROWTH, if this meter is dropped too."""
    around, size = Neighbourhood(draft, draft.jacobian.columns_of(np.array([meter])), meter), 0
    while size < (size := len(around.columns)) < GROWTH_COLUMNS:
        every = np.ones(len(around.meter))
        around = Neighbourhood(draft, around.grown(every, GROWTH_COLUMNS), meter)
    reads.columns.append(around.columns)
    free, left = draft.free[around.columns], draft.weights[around.meter] > 0
    limit = ERROR_GROWTH**2 * around.state_variances(draft.active[around.meter], free)
    return bool((around.state_variances(left & (around.meter != meter), free) <= limit).all())


def _checked_without(draft: Draft, meter: int, reads: Reads) -> bool:
    """Whether its neighbours keep their verdicts at full weight, if this meter is dropped too."""
    jacobian, left = draft.jacobian, np.greater(draft.weights, 0).astype(float)
    left[meter] = 0.0
    reads.columns.append(columns := jacobian.columns_of(np.array([meter])))
    near = draft.neighbours(columns)
    near = near[(left[near] > 0) & ~jacobian.exact[near] & (draft.first_levels[near] > 0)]
    edges = VERDICT_EDGES[(draft.first_levels[near] >= OUTVOTED).astype(int)]
    return bool((draft.margins.compare(left, near, edges, reads) > edges).all())
