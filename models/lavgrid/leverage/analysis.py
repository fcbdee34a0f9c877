"""From one H to a verdict on every meter, with the plan for it and the reason."""

from dataclasses import dataclass, replace

import numpy as np

from lavgrid.leverage.downweighting import TARGETS, downweight_only
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.margins import CRITICAL, SAFE, Margins
from lavgrid.leverage.policies import POLICIES, Kept, Plan, Situation
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain
from lavgrid.results import Action, Verdict

EXACT_MARGIN_ROWS = 500
"""Up to this many rows, margins are computed in full although a bound would decide."""

MARGINS_A_TASK = 32

_KEPT = {
    Kept.BY_POLICY: "",
    Kept.FOR_OBSERVABILITY: "; not dropped, because the grid would become unobservable",
    Kept.FOR_PRECISION: "; not dropped, because standard errors would grow by over 25%",
    Kept.FOR_NEIGHBOURS: "; not dropped, because nearby meters need it as a check",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """By meter. Those that take no part are safe, with an infinite margin and no weight."""

    verdict: Indices
    margin: Floats
    margin_exact: Mask
    plan: Plan
    exposed: Mask
    exact: Mask

    def verdicts(self, ids: tuple[str, ...], unused: dict[int, str]) -> tuple[Verdict, ...]:
        """`unused` says why each meter that takes no part does not."""
        columns = (self.verdict, self.margin, self.margin_exact, self.plan.weights, self.exposed)
        verdicts = []
        for meter, row in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            verdict, margin, margin_exact, weight, exposed = row
            action: Action
            if meter in unused:
                action, reason = "unused", unused[meter]
            elif verdict == SAFE and weight == 1 and not exposed and margin < np.inf:
                action, reason = "use", "safe: the other meters outvote it"
            else:
                action = "use" if weight == 1 else "downweight" if weight else "drop"
                reason = self._reason(meter)
            margin = margin if margin < np.inf else None
            facts = verdict < SAFE, verdict == CRITICAL, margin, margin_exact
            verdicts.append(Verdict(ids[meter], *facts, action, weight, exposed, reason))
        return tuple(verdicts)

    def _reason(self, meter: int) -> str:
        weight, exposed = self.plan.weights[meter], self.exposed[meter]
        if self.exact[meter]:
            return "an exact constraint: it is trusted, not judged"
        if self.verdict[meter] == CRITICAL:
            return "critical: nothing checks it, so only another meter can help"
        if self.verdict[meter] == SAFE:
            if exposed:
                return "safe at flat start among all meters, but exposed under load or this plan"
            if weight < 1:
                return "near the boundary under this plan, so down-weighted to stay safe"
            return "safe: no reading of it can move the estimate"
        if weight == 0:
            return "a leverage point that the grid can do without"
        if self.plan.spared[meter] and exposed:
            return "a leverage point that stays exposed: what checks it is too noisy to take over"
        kept = _KEPT[Kept(self.plan.kept[meter])]
        if not exposed:
            how = "down-weighted until it is outvoted" if weight < 1 else "safe under this plan"
            return f"a leverage point, {how}{kept}"
        return f"a leverage point that stays exposed{kept}"


def analyse(
    margins: Margins, active: Mask, gain: Gain, in_gain: Floats, policy: str, exact_margins: bool
) -> Analysis:
    """Judge the active meters and plan for them. `gain` holds each row at the weight `in_gain`."""
    rows, weights = margins.rows, active.astype(float)
    verdict, margin, margin_exact = _judge(margins, active, active, exact_margins)
    situation = Situation(margins, weights, verdict, gain, in_gain)
    plan = POLICIES[policy](situation)
    exposed = margins.grade(plan.weights).grade < SAFE
    return Analysis(verdict, margin, margin_exact, plan, exposed, rows.exact)


def add_ammeters(
    margins: Margins, analysis: Analysis, active: Mask, new: Mask, policy: str, exact_margins: bool
) -> Analysis:
    """Add meters on which no other's safety may rest. They are tamed, and never dropped."""
    judged = _judge(margins, active, new, exact_margins)
    before = analysis.verdict, analysis.margin, analysis.margin_exact
    verdict, margin, margin_exact = (
        np.where(new, *both) for both in zip(judged, before, strict=True)
    )
    weights = analysis.plan.weights + new
    if policy != "keep":
        weights = downweight_only(margins, weights, new)
    exposed = analysis.exposed | (margins.grade(weights, asked=new).grade < SAFE)
    kept = np.where(new, Kept.BY_POLICY, analysis.plan.kept)
    plan = replace(analysis.plan, weights=weights, kept=kept)
    return Analysis(verdict, margin, margin_exact, plan, exposed, analysis.exact)


def _judge(
    margins: Margins, active: Mask, asked: Mask, exact_margins: bool
) -> tuple[Indices, Floats, Mask]:
    """Verdicts, margins, and whether each margin is exact."""
    rows, weights = margins.rows, active.astype(float)
    grades = margins.grade(weights, asked=asked)
    verdict = grades.grade
    margin = np.where(verdict == SAFE, grades.lower, np.where(verdict == CRITICAL, 0, grades.upper))
    margin_exact = np.isclose(grades.lower, grades.upper, rtol=1e-9) | (verdict == CRITICAL)
    if exact_margins or active[rows.row_meter].sum() <= EXACT_MARGIN_ROWS:
        bounded = np.flatnonzero(~margin_exact)
        tasks = np.array_split(bounded, len(bounded) // MARGINS_A_TASK + 1)
        found = margins.spread(lambda task: whole_margins(rows, weights, task), tasks)
        margin[bounded], margin_exact[bounded] = np.concatenate(list(found)), True
    return verdict, margin, margin_exact


def with_exposure_at(loaded: Margins, flat: Margins, analysis: Analysis) -> Analysis:
    """Also call exposed the meters that the plan leaves leverage points in a second H.

    The AC Jacobian moves with the load, and takes some margins that are close to 1 across it. The
    meters looked at are those with less than the first target, and those that were tamed.
    """
    weights, protected = analysis.plan.weights, ~analysis.exposed
    close = flat.grade(weights, np.array(TARGETS[:1]), protected & (weights == 1)).grade == 0
    exposed = loaded.grade(weights, asked=protected & (close | (weights < 1))).grade < SAFE
    return replace(analysis, exposed=analysis.exposed | exposed)
