"""The leverage analysis of one Jacobian: each meter's verdict, planned weight and reason."""

from dataclasses import dataclass, replace

import numpy as np

from lavgrid.leverage.downweighting import TARGETS, downweight_only
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.margins import CRITICAL, SAFE, Margins
from lavgrid.leverage.policies import POLICIES, Kept, Plan, PolicyInput
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain
from lavgrid.options import PolicyName
from lavgrid.results import Action, Verdict

EXACT_MARGIN_ROWS = 500
"""Up to this many rows, margins are computed in full although a bound would decide."""

MARGINS_A_TASK = 32
"""About this many exact margins share one HiGHS model and one thread."""

_KEPT = {
    Kept.BY_POLICY: "",
    Kept.FOR_OBSERVABILITY: "; not dropped, because the grid would become unobservable",
    Kept.FOR_PRECISION: "; not dropped, because standard errors would grow by over 25%",
    Kept.FOR_NEIGHBOURS: "; not dropped, because nearby meters need it as a check",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of a leverage analysis. Each array has shape (meters,).

    A meter that takes no part is safe, with an infinite margin and weight 0.

    Attributes:
        verdict: CRITICAL, FLAGGED or SAFE, with all active meters at full weight.
        margin: The margin, or a bound on it that decides the verdict.
        margin_exact: Whether `margin` is the margin itself.
        plan: The weights that the policy chose.
        exposed: Whether the meter is still a leverage point under the plan, or barely checked.
        exact: Whether the meter is an exact constraint.
        barely_checked: Whether the others predict it only to within several of its sigmas.
    """

    verdict: Indices
    margin: Floats
    margin_exact: Mask
    plan: Plan
    exposed: Mask
    exact: Mask
    barely_checked: Mask

    def verdicts(self, ids: tuple[str, ...], unused: dict[int, str]) -> tuple[Verdict, ...]:
        """Turn the arrays into the rows of a leverage report.

        Args:
            ids: The meters' ids.
            unused: By meter index, why each meter that takes no part is left out.
        Returns:
            One verdict for each meter.
        """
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
        if self.barely_checked[meter] and exposed:
            return "nearly critical: the other meters predict it only to within several sigmas"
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
    margins: Margins,
    active: Mask,
    gain: Gain,
    in_gain: Floats,
    policy: PolicyName,
    exact_margins: bool,
) -> Analysis:
    """Find the leverage points among the active meters, and plan their weights.

    Args:
        margins: The margins of the weighted Jacobian.
        active: Whether each meter takes part, of shape (meters,).
        gain: The factored gain matrix of the active meters.
        in_gain: The factor by which each row of the weighted Jacobian enters the gain matrix, of
            shape (rows,).
        policy: What to do about leverage points.
        exact_margins: Whether to compute every margin in full, even where a bound decides.
    Returns:
        The verdicts and the plan.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    jacobian, weights = margins.jacobian, active.astype(float)
    verdict, margin, margin_exact = _classify(margins, active, active, exact_margins)
    given = PolicyInput(margins, weights, verdict, gain, in_gain)
    plan = POLICIES[policy](given)
    # Under noise, many faint checks do not outvote a meter, whatever their sum.
    barely_checked = given.prediction.poor_alone & ~jacobian.exact
    exposed = (margins.grade(plan.weights).grade < SAFE) | (barely_checked & (plan.weights > 0))
    return Analysis(verdict, margin, margin_exact, plan, exposed, jacobian.exact, barely_checked)


def add_ammeters(
    margins: Margins,
    analysis: Analysis,
    active: Mask,
    new: Mask,
    policy: PolicyName,
    exact_margins: bool,
) -> Analysis:
    """Extend an analysis to current magnitude meters, on which no other meter's safety may rest.

    They may be down-weighted but are never dropped. The other meters' results do not change.

    Args:
        margins: The margins of the weighted Jacobian, the ammeters' rows included.
        analysis: The analysis of the other meters.
        active: All meters that take part, as a mask of shape (meters,).
        new: The ammeters among them, likewise.
        policy: Under "keep", the ammeters keep their full weight.
        exact_margins: Whether to compute their margins in full, even where a bound decides.
    Returns:
        The analysis of all active meters.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    classified = _classify(margins, active, new, exact_margins)
    before = analysis.verdict, analysis.margin, analysis.margin_exact
    verdict, margin, margin_exact = (
        np.where(new, *both) for both in zip(classified, before, strict=True)
    )
    weights = analysis.plan.weights + new
    if policy != "keep":
        weights = downweight_only(margins, weights, new & ~analysis.barely_checked)
    exposed = analysis.exposed | (margins.grade(weights, asked=new).grade < SAFE)
    exposed |= new & analysis.barely_checked
    kept = np.where(new, Kept.BY_POLICY, analysis.plan.kept)
    plan = replace(analysis.plan, weights=weights, kept=kept)
    return Analysis(
        verdict, margin, margin_exact, plan, exposed, analysis.exact, analysis.barely_checked
    )


def _classify(
    margins: Margins, active: Mask, asked: Mask, exact_margins: bool
) -> tuple[Indices, Floats, Mask]:
    """Verdicts, margins, and whether each margin is exact."""
    jacobian, weights = margins.jacobian, active.astype(float)
    grades = margins.grade(weights, asked=asked)
    verdict = grades.grade
    margin = np.where(verdict == SAFE, grades.lower, np.where(verdict == CRITICAL, 0, grades.upper))
    margin_exact = np.isclose(grades.lower, grades.upper, rtol=1e-9) | (verdict == CRITICAL)
    if exact_margins or active[jacobian.row_meter].sum() <= EXACT_MARGIN_ROWS:
        bounded = np.flatnonzero(~margin_exact)
        tasks = np.array_split(bounded, len(bounded) // MARGINS_A_TASK + 1)
        found = margins.spread(lambda task: whole_margins(jacobian, weights, task), tasks)
        margin[bounded], margin_exact[bounded] = np.concatenate(list(found)), True
    return verdict, margin, margin_exact


def with_exposure_at(loaded: Margins, flat: Margins, analysis: Analysis) -> Analysis:
    """Also mark as exposed the meters that are leverage points under load, despite the plan.

    The AC Jacobian changes with the load, which takes some margins near 1 below it. Only meters
    that were down-weighted, or whose margin is below the first of TARGETS, are checked.

    Args:
        loaded: The margins of the Jacobian at the network file's power flow.
        flat: The margins of the Jacobian that was analysed.
        analysis: That analysis.
    Returns:
        The analysis, with those meters added to `exposed`.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    weights, protected = analysis.plan.weights, ~analysis.exposed
    close = flat.grade(weights, np.array(TARGETS[:1]), protected & (weights == 1)).grade == 0
    exposed = loaded.grade(weights, asked=protected & (close | (weights < 1))).grade < SAFE
    return replace(analysis, exposed=analysis.exposed | exposed)
