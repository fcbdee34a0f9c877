"""Which candidates can help an exposed meter, judged without another analysis.

A meter is exposed because some direction moves it further than all the others together. Only a
candidate that this direction moves too can change that, and the further it moves, the more.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lavgrid.advice.evaluation import Outcome, Trials
from lavgrid.estimation.plan_cache import weighted_jacobian
from lavgrid.leverage.margins import Margins
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN
from lavgrid.numerics.arrays import Floats, Indices, Matrix, entry_rows, scale_rows

WANTED_MARGIN = 1.2113
"""Enough at flat start to stay above 1 under load."""

_EDGES = np.array([CRITICAL_MARGIN, 0.1, 0.3, 0.6, LEVERAGE_MARGIN, WANTED_MARGIN])

SATISFIED = 0.6
"""With this much of a check, the plan's weights often do the rest. The next analysis tells."""

NOTABLE = 0.25
"""From this much of a check on, a candidate is credited with fixing a meter."""

FAINT = 0.02
"""Less than this much of a check is not worth a meter."""


@dataclass(frozen=True, eq=False)
class Weaknesses:
    """Each is an exposed meter with one direction that exposes it."""

    meter: Indices
    share: Floats
    """Its part of that meter's trouble. One meter's parts add up to 1."""
    need: Floats
    """The checks that it lacks. A critical meter lacks two: with one, the pair can only tie."""
    checks: Matrix
    """For each candidate, how much of a check it is on each weakness."""

    @classmethod
    def of(cls, trials: Trials, outcome: Outcome) -> "Weaknesses":
        system, weights = outcome.system, outcome.weights * outcome.system.deciding
        rows = weighted_jacobian(trials.meters, system.jacobian)
        margins = Margins(rows)
        margins.grade(weights, _EDGES, outcome.exposed)
        moves = margins.pool.moves()

        direction, meter = entry_rows(moves), moves.indices
        own = moves.data * weights[meter]
        total = (moves @ (weights * ~rows.exact))[direction]
        weak = (outcome.exposed & system.deciding)[meter] & (total < (1 + WANTED_MARGIN) * own)
        direction, meter, own = direction[weak], meter[weak], own[weak]
        margin = total[weak] / own - 1
        lack = WANTED_MARGIN - margin

        blind = (
            np.bincount(trials.meters.row_meter, system.model.pattern @ system.unobservable_states)
            > 0
        )
        strength = scale_rows(moves[direction], 1 / (own * lack))
        useless = blind | system.present | (trials.meters.kind == "im")
        strength.data = np.minimum(strength.data, 1) * ~useless[strength.indices]
        checks = sparse.csr_array(trials.members @ strength.T)
        checks.data[checks.data < FAINT] = 0.0
        checks.eliminate_zeros()
        share = lack / np.bincount(meter, lack)[meter]
        return cls(meter, share, np.where(margin <= CRITICAL_MARGIN, 2.0, 1.0), checks)

    def cover(self, most: int) -> list[int]:
        """Candidates by falling gain, until each weakness that can be checked is."""
        need, checks, chosen = self.need.copy(), self.checks, list[int]()
        owner, weakness = entry_rows(checks), checks.indices
        while len(chosen) < most:
            met = self.share[weakness] * np.minimum(checks.data, need[weakness])
            gain = np.bincount(owner, met, checks.shape[0])
            gain[chosen] = 0.0
            if not gain.any():
                break
            chosen.append(int(gain.round(9).argmax()))
            helped = owner == chosen[-1]
            need[weakness[helped]] -= checks.data[helped]
            need[need <= 1 - SATISFIED] = 0.0
        return chosen

    def checked_by(self, candidate: int) -> list[int]:
        """The exposed meters to which a candidate is a real check, or else all that it touches."""
        row = self.checks[[candidate]]
        help_to = np.bincount(self.meter[row.indices], self.share[row.indices] * row.data)
        helped = help_to >= NOTABLE if (help_to >= NOTABLE).any() else help_to > 0
        return [int(meter) for meter in np.flatnonzero(helped)]
