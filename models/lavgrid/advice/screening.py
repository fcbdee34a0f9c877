"""Screening of the candidates that can help an exposed meter, without a new analysis.

A meter is exposed because some direction in state space moves it more than all the other meters
together. Only a candidate that this direction also moves can change that, and the more it moves,
the more it helps. A "check" is enough help to raise the margin to WANTED_MARGIN.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lavgrid.advice.evaluation import CandidateEvaluator, Evaluation
from lavgrid.estimation.plan_cache import weighted_jacobian
from lavgrid.leverage.margins import Margins
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN
from lavgrid.numerics.arrays import Floats, Indices, Matrix, entry_rows, scale_rows

WANTED_MARGIN = 1.2113
"""Enough at flat start to stay above 1 under load."""

_EDGES = np.array([CRITICAL_MARGIN, 0.1, 0.3, 0.6, LEVERAGE_MARGIN, WANTED_MARGIN])

SATISFIED = 0.6
"""This share of a check counts as enough, since the plan's weights often do the rest. The next
analysis shows whether they did."""

NOTABLE = 0.25
"""A candidate that gives at least this share of a check is credited with fixing the meter."""

FAINT = 0.02
"""A smaller share of a check than this is ignored."""


@dataclass(frozen=True, eq=False)
class ExposingDirections:
    """Pairs of an exposed meter and one direction that exposes it.

    Attributes:
        meter: Each pair's meter, of shape (pairs,).
        share: The pair's share of its meter's total shortfall in margin.
        need: The checks that the pair lacks. A critical meter lacks two, since with one more meter
            the two can only tie.
        checks: The share of a check that each candidate gives, of shape (candidates, pairs).
    """

    meter: Indices
    share: Floats
    need: Floats
    checks: Matrix

    @classmethod
    def of(cls, evaluator: CandidateEvaluator, evaluation: Evaluation) -> "ExposingDirections":
        system, weights = evaluation.system, evaluation.weights * evaluation.system.deciding
        jacobian = weighted_jacobian(evaluator.meters, system.jacobian)
        margins = Margins(jacobian)
        margins.grade(weights, _EDGES, evaluation.exposed)
        moves = margins.pool.moves()

        direction, meter = entry_rows(moves), moves.indices
        own = moves.data * weights[meter]
        total = (moves @ (weights * ~jacobian.exact))[direction]
        weak = (evaluation.exposed & system.deciding)[meter] & (total < (1 + WANTED_MARGIN) * own)
        direction, meter, own = direction[weak], meter[weak], own[weak]
        margin = total[weak] / own - 1
        lack = WANTED_MARGIN - margin

        on_unobservable = (
            np.bincount(
                evaluator.meters.row_meter, system.model.pattern @ system.unobservable_states
            )
            > 0
        )
        strength = scale_rows(moves[direction], 1 / (own * lack))
        useless = on_unobservable | system.present | evaluator.meters.is_ammeter
        strength.data = np.minimum(strength.data, 1) * ~useless[strength.indices]
        checks = sparse.csr_array(evaluator.members @ strength.T)
        checks.data[checks.data < FAINT] = 0.0
        checks.eliminate_zeros()
        share = lack / np.bincount(meter, lack)[meter]
        return cls(meter, share, np.where(margin <= CRITICAL_MARGIN, 2.0, 1.0), checks)

    def cover(self, most: int) -> list[int]:
        """Choose up to `most` candidates, the best first, until none helps any further."""
        need, checks, chosen = self.need.copy(), self.checks, list[int]()
        owner, column = entry_rows(checks), checks.indices
        while len(chosen) < most:
            met = self.share[column] * np.minimum(checks.data, need[column])
            gain = np.bincount(owner, met, checks.shape[0])
            gain[chosen] = 0.0
            if not gain.any():
                break
            chosen.append(int(gain.round(9).argmax()))
            helped = owner == chosen[-1]
            need[column[helped]] -= checks.data[helped]
            need[need <= 1 - SATISFIED] = 0.0
        return chosen

    def checked_by(self, candidate: int) -> list[int]:
        """The exposed meters that a candidate helps notably, or else all that it helps."""
        row = self.checks[[candidate]]
        help_to = np.bincount(self.meter[row.indices], self.share[row.indices] * row.data)
        helped = help_to >= NOTABLE if (help_to >= NOTABLE).any() else help_to > 0
        return [int(meter) for meter in np.flatnonzero(helped)]
