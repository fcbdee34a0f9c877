"""The rows of a leverage report, with each verdict in words."""

from collections.abc import Mapping

import numpy as np

from lavgrid.leverage.analysis import Analysis
from lavgrid.leverage.margins import CRITICAL, SAFE
from lavgrid.leverage.policies import Kept
from lavgrid.numerics.arrays import Floats
from lavgrid.results import Action, Verdict

_KEPT = {
    Kept.BY_POLICY: "",
    Kept.FOR_OBSERVABILITY: "; not dropped, because the grid would become unobservable",
    Kept.FOR_PRECISION: "; not dropped, because standard errors would grow by over 25%",
    Kept.FOR_NEIGHBOURS: "; not dropped, because nearby meters need it as a check",
}


class Verdicts:
    """Turns analyses into the rows of reports. It keeps the last, to make only those that differ.

    Args:
        ids: The meters' ids.
    """

    def __init__(self, ids: tuple[str, ...]) -> None:
        self._ids = ids
        self._last: tuple[Floats, Mapping[int, str], dict[int, Verdict]] | None = None

    def of(self, analysis: Analysis, unused: Mapping[int, str]) -> tuple[Verdict, ...]:
        """One verdict for each meter.

        Args:
            analysis: Of these meters.
            unused: By meter index, why each meter that takes no part is left out.
        """
        facts = np.array(
            [
                analysis.verdict,
                analysis.margin,
                analysis.margin_exact,
                analysis.weights,
                analysis.exposed,
                analysis.kept,
                analysis.barely_checked,
            ]
        )
        earlier, were_unused, rows = self._last or (np.full_like(facts, np.nan), {}, {})
        self._last = None
        differing = (facts != earlier).any(axis=0)
        differing[[meter for meter, _ in unused.items() ^ were_unused.items()]] = True
        meters = np.flatnonzero(differing)
        for meter, row in zip(meters.tolist(), facts[:5, meters].T.tolist(), strict=True):
            verdict, margin, margin_exact, weight, exposed = row
            action: Action = "use" if weight == 1 else "downweight" if weight else "drop"
            if meter in unused:
                action, reason = "unused", unused[meter]
            elif verdict == SAFE and weight == 1 and not exposed and margin < np.inf:
                reason = "safe: the other meters outvote it"
            else:
                reason = _reason(analysis, meter)
            rows[meter] = Verdict(
                self._ids[meter],
                verdict < SAFE,
                verdict == CRITICAL,
                margin if margin < np.inf else None,
                bool(margin_exact),
                action,
                weight,
                bool(exposed),
                reason,
            )
        self._last = facts, unused, rows
        return tuple(rows.values())


def _reason(analysis: Analysis, meter: int) -> str:
    weight, exposed = analysis.weights[meter], analysis.exposed[meter]
    if analysis.exact[meter]:
        return "an exact constraint: it is trusted, not judged"
    if analysis.verdict[meter] == CRITICAL:
        return "critical: nothing checks it, so only another meter can help"
    if analysis.barely_checked[meter] and exposed:
        return "nearly critical: the other meters predict it only to within several sigmas"
    if analysis.verdict[meter] == SAFE:
        if exposed:
            return "safe at flat start among all meters, but exposed under load or this plan"
        if weight < 1:
            return "near the boundary under this plan, so down-weighted to stay safe"
        return "safe: no reading of it can move the estimate"
    if weight == 0:
        return "a leverage point that the grid can do without"
    kept = _KEPT[Kept(analysis.kept[meter])]
    if not exposed:
        how = "down-weighted until it is outvoted" if weight < 1 else "safe under this plan"
        return f"a leverage point, {how}{kept}"
    return f"a leverage point that stays exposed{kept}"
