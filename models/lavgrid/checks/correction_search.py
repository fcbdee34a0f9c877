"""A greedy search for the meter corrections that most reduce the sum of squared residuals."""

import numpy as np

from lavgrid.bad_data.normalised_residuals import TWIN_SQUARES
from lavgrid.checks.correction_scores import (
    REMAINING_MISFIT_SHARE,
    CorrectionScores,
    ProposedCorrection,
)
from lavgrid.checks.corrections import Correction
from lavgrid.checks.leave_one_out import fit_each
from lavgrid.checks.sample import Corrections, SnapshotSample
from lavgrid.numerics.arrays import Mask
from lavgrid.numerics.statistics import threshold

ROUNDS = 12
"""Each round fits the snapshots again, because correcting one meter can reveal another."""

PROPOSALS_IN_A_ROUND = 100
SUSPECTS = 6


class CorrectionSearch:
    """Runs the search on construction, starting from the given corrections.

    Attributes:
        corrections: The corrections found, by meter index.
        excluded: The readings that no correction explains, shape (snapshots, meters).
        meters: The meters with the corrections applied.
        fits: The last fit of each snapshot.
    """

    def __init__(self, sample: SnapshotSample, corrections: Corrections) -> None:
        self._sample, self.corrections = sample, dict(corrections)
        self.excluded = sample.implausible(sample.corrected_meters(corrections))
        self.alternatives: dict[int, list[int]] = {}
        """For a meter, the others whose correction would explain the misfit about as well."""
        self._limit = threshold(len(sample.snapshots) * len(sample.meters.row_meter)) ** 2
        # A current magnitude fits a flow in either direction. It would support a reversed flow
        # meter, and pull the fit to a state in which good meters look wrong. So it is tested last.
        signless = sample.meters.kind == "im"
        self.excluded |= sample.sent & signless
        if signless.any():
            self._iterate(deferred=signless)
        self._iterate(deferred=np.zeros_like(signless))

    def _iterate(self, deferred: Mask) -> None:
        """Alternate fitting and correcting. Deferred meters stay excluded and are not tested."""
        for left in reversed(range(ROUNDS + 1)):
            self.meters = self._sample.corrected_meters(self.corrections)
            self.fits = list(fit_each(self._sample, self.meters, self.excluded))
            if not left or not (self._review_excluded(deferred) or self._search()):
                break

    def _review_excluded(self, deferred: Mask) -> bool:
        """Retest all excluded readings at once, as none affects the fit. True if any changed."""
        corrections, excluded = dict(self.corrections), self.excluded.copy()
        for place in np.flatnonzero(excluded.any(axis=0) & ~deferred).tolist():
            self._apply(self._propose(place))
        return self.corrections != corrections or not np.array_equal(self.excluded, excluded)

    def _search(self) -> bool:
        """Correct one meter at a time, updating the residuals after each. True if any was."""
        reviewed = self.excluded.any(axis=0) | (self.meters.sigma == 0)
        done, least = reviewed.copy(), 0.0
        for _ in range(PROPOSALS_IN_A_ROUND):
            suspicion = np.sum([fit.suspicion()[: len(done)] for fit in self.fits], axis=0) * ~done
            suspects = np.argsort(-suspicion)[:SUSPECTS].tolist()
            proposals = [self._propose(k) for k in suspects if suspicion[k] > self._limit / 2]
            if not (proposals := [proposal for proposal in proposals if proposal.gain > least]):
                break
            best, *others = sorted(proposals, key=lambda proposal: -proposal.gain)
            self.alternatives[best.place] = [
                s.place for s in others if s.gain > best.gain - TWIN_SQUARES
            ]
            self._apply(best)
            # A much smaller gain may be linearisation error, so it waits for the next fit.
            least = max(least, REMAINING_MISFIT_SHARE * best.gain)
            for fit, values in zip(self.fits, best.values, strict=True):
                fit.suppose(best.place, values)
            done[best.place] = True
        return not np.array_equal(done, reviewed)

    def _propose(self, place: int) -> ProposedCorrection:
        current = self.corrections.get(place, Correction())
        return CorrectionScores(self._sample, self.fits, place, current, self._limit).best()

    def _apply(self, proposal: ProposedCorrection) -> None:
        self.excluded[:, proposal.place] = proposal.excluded
        self.corrections[proposal.place] = proposal.correction
        if proposal.correction == Correction():
            del self.corrections[proposal.place]
