"""Which meter is wrong, and how: the one whose remedy takes most from the sum of squares."""

import numpy as np

from lavgrid.bad_data.normalised_residuals import TWIN_SQUARES
from lavgrid.checks.correction_scores import LEFT_OF_THE_MISFIT, Evidence, Step
from lavgrid.checks.corrections import Correction
from lavgrid.checks.leave_one_out import fit_each
from lavgrid.checks.sample import Corrections, Sample
from lavgrid.numerics.arrays import Mask
from lavgrid.numerics.statistics import threshold

ROUNDS = 12
"""Each fits the snapshots again. Mending one meter can bring another to light."""

STEPS_IN_A_ROUND = 100
SUSPECTS = 6


class CorrectionSearch:
    """It ends with the remedies found, and with the readings that none explains set aside."""

    def __init__(self, sample: Sample, cure: Corrections) -> None:
        self._sample, self.cure = sample, dict(cure)
        self.aside = sample.wild(sample.under(cure))
        self.twins: dict[int, list[int]] = {}
        """For a meter, the others that would explain the misfit about as well."""
        self._limit = threshold(len(sample.snapshots) * len(sample.meters.row_meter)) ** 2
        # A current's magnitude agrees with a flow in either direction. So it would vouch for a
        # reversed one, and draw the fit to a state in which sound meters look wrong.
        signless = sample.meters.kind == "im"
        self.aside |= sample.sent & signless
        if signless.any():
            self._settle(waiting=signless)
        self._settle(waiting=np.zeros_like(signless))

    def _settle(self, waiting: Mask) -> None:
        """Fit and judge in turn. The meters that are waiting stay aside, unjudged."""
        for left in reversed(range(ROUNDS + 1)):
            self.meters = self._sample.under(self.cure)
            self.fits = list(fit_each(self._sample, self.meters, self.aside))
            if not left or not (self._review_aside(waiting) or self._search()):
                break

    def _review_aside(self, waiting: Mask) -> bool:
        """Readings that are set aside have no say in the fit, so all are judged at once."""
        cure, aside = dict(self.cure), self.aside.copy()
        for place in np.flatnonzero(aside.any(axis=0) & ~waiting).tolist():
            self._take(self._step(place))
        return self.cure != cure or not np.array_equal(self.aside, aside)

    def _search(self) -> bool:
        """One meter after another, each judged as if those before it were mended."""
        reviewed = self.aside.any(axis=0) | (self.meters.sigma == 0)
        done, least = reviewed.copy(), 0.0
        for _ in range(STEPS_IN_A_ROUND):
            suspicion = np.sum([fit.suspicion()[: len(done)] for fit in self.fits], axis=0) * ~done
            suspects = np.argsort(-suspicion)[:SUSPECTS].tolist()
            steps = [self._step(k) for k in suspects if suspicion[k] > self._limit / 2]
            if not (steps := [step for step in steps if step.gain > least]):
                break
            best, *others = sorted(steps, key=lambda step: -step.gain)
            self.twins[best.place] = [s.place for s in others if s.gain > best.gain - TWIN_SQUARES]
            self._take(best)
            # What is much smaller may come of the linearisation, and waits for a new fit.
            least = max(least, LEFT_OF_THE_MISFIT * best.gain)
            for fit, values in zip(self.fits, best.values, strict=True):
                fit.suppose(best.place, values)
            done[best.place] = True
        return not np.array_equal(done, reviewed)

    def _step(self, place: int) -> Step:
        now = self.cure.get(place, Correction())
        return Evidence(self._sample, self.fits, place, now, self._limit).step()

    def _take(self, step: Step) -> None:
        self.aside[:, step.place], self.cure[step.place] = step.aside, step.remedy
        if step.remedy == Correction():
            del self.cure[step.place]
