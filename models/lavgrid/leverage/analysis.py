"""The leverage analysis of one Jacobian: each meter's verdict and planned weight."""

from dataclasses import dataclass, replace

import numpy as np

from lavgrid.leverage.downweighting import downweight_only
from lavgrid.leverage.draft import EDGES, OUTVOTED, Draft
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.margins import CRITICAL, SAFE, Grades, Margins
from lavgrid.leverage.memo import Memo
from lavgrid.leverage.policies import POLICIES, Kept, PolicyInput
from lavgrid.leverage.redundancy import Redundancy
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import Gain
from lavgrid.options import PolicyName

EXACT_MARGIN_ROWS = 500
"""Up to this many rows, margins are computed in full although a bound would decide."""

MARGINS_A_TASK = 32
"""About this many exact margins share one HiGHS model and one thread."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """The result of a leverage analysis. Each array has shape (meters,).

    A meter that takes no part is safe, with an infinite margin and weight 0.

    Attributes:
        verdict: CRITICAL, FLAGGED or SAFE, with all active meters at full weight.
        margin: The margin, or a bound on it that decides the verdict.
        margin_exact: Whether `margin` is the margin itself.
        weights: The factor that the policy put on each meter's 1/sigma. 0 drops the meter.
        kept: For a leverage point that is not dropped, the reason, as a `Kept`.
        exposed: Whether the meter is still a leverage point under the plan, or barely checked.
        exact: Whether the meter is an exact constraint.
        barely_checked: Whether the others predict it only to within several of its sigmas.
    """

    verdict: Indices
    margin: Floats
    margin_exact: Mask
    weights: Floats
    kept: Indices
    exposed: Mask
    exact: Mask
    barely_checked: Mask


class Reuse:
    """What one analysis leaves for the next, besides its certificates. It changes no result.

    Args:
        meters: Their number.
    """

    def __init__(self, meters: int) -> None:
        self.memo, self.redundancy = Memo(meters), Redundancy()


def analyse(
    margins: Margins,
    deciding: Mask,
    ammeters: Mask,
    gain: Gain,
    policy: PolicyName,
    exact_margins: bool,
    reuse: Reuse,
) -> Analysis:
    """Find the leverage points among the meters that take part, and plan their weights.

    Args:
        margins: The margins of the weighted Jacobian.
        deciding: The meters that take part and can outvote others, as a mask of shape (meters,).
        ammeters: The others that take part, likewise. No deciding meter's safety rests on them.
            They may be down-weighted, but are never dropped.
        gain: The factored gain matrix of the deciding meters.
        policy: What to do about leverage points.
        exact_margins: Whether to compute every margin in full, even where a bound decides.
        reuse: What earlier analyses of the same meters have left. It is added to.
    Returns:
        The verdicts and the plan.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    levels = margins.grade(deciding.astype(float), EDGES)
    verdict = np.minimum(levels.grade, 1) + (levels.grade >= OUTVOTED)
    classified = _classified(margins, deciding, replace(levels, grade=verdict), exact_margins)
    draft = Draft(margins, deciding, levels.grade, gain.free, reuse.memo)
    # Under noise, many faint checks do not outvote a meter, whatever their sum.
    barely = reuse.redundancy.barely_checked(margins.jacobian, gain, deciding) & (
        deciding | ammeters
    )
    plan = POLICIES[policy](PolicyInput(draft, verdict, barely, gain))
    weights, kept, exposed = plan.weights, plan.kept, plan.verdict < SAFE

    if ammeters.any():
        active = deciding | ammeters
        grades = margins.grade(active.astype(float), asked=ammeters)
        theirs = _classified(margins, active, grades, exact_margins)
        classified = (
            np.where(ammeters, theirs[0], classified[0]),
            np.where(ammeters, theirs[1], classified[1]),
            np.where(ammeters, theirs[2], classified[2]),
        )
        weights, kept = weights + ammeters, np.where(ammeters, Kept.BY_POLICY, kept)
        if policy != "keep":
            weights = downweight_only(margins, weights, ammeters & ~barely & ~draft.jacobian.exact)
        exposed |= margins.grade(weights, asked=ammeters).grade < SAFE
    exposed |= barely & (weights > 0)
    return Analysis(*classified, weights, kept, exposed, margins.jacobian.exact, barely)


def _classified(
    margins: Margins, active: Mask, grades: Grades, exact_margins: bool
) -> tuple[Indices, Floats, Mask]:
    """Verdicts, margins, and whether each margin is exact."""
    jacobian, weights, verdict = margins.jacobian, active.astype(float), grades.grade
    margin = np.where(verdict == SAFE, grades.lower, np.where(verdict == CRITICAL, 0, grades.upper))
    margin_exact = np.isclose(grades.lower, grades.upper, rtol=1e-9) | (verdict == CRITICAL)
    if exact_margins or active[jacobian.row_meter].sum() <= EXACT_MARGIN_ROWS:
        bounded = np.flatnonzero(~margin_exact)
        tasks = np.array_split(bounded, len(bounded) // MARGINS_A_TASK + 1)
        found = margins.spread(lambda task: whole_margins(jacobian, weights, task), tasks)
        margin[bounded], margin_exact[bounded] = np.concatenate(list(found)), True
    return verdict, margin, margin_exact


def with_exposure_at(
    loaded: Margins, flat: Margins, deciding: Mask, analysis: Analysis
) -> Analysis:
    """Also mark as exposed the meters that are leverage points under load, despite the plan.

    The AC Jacobian changes with the load, which takes some margins near 1 below it. Only meters
    that were down-weighted, or whose margin is below the highest target, are checked.

    Args:
        loaded: The margins of the Jacobian at the network file's power flow.
        flat: The margins of the Jacobian that was analysed.
        deciding: The meters that take part and can outvote others.
        analysis: That analysis.
    Returns:
        The analysis, with those meters added to `exposed`.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    weights, protected = analysis.weights * deciding, ~analysis.exposed
    close = flat.grade(weights, EDGES[-1:], protected & (weights == 1)).grade == 0
    asked = protected & (close | (weights < 1))
    exposed = loaded.grade(weights, EDGES[OUTVOTED - 1 : OUTVOTED], asked).grade == 0
    return replace(analysis, exposed=analysis.exposed | exposed)
