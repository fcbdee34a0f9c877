"""What the periods' residuals say of each cause, when some causes are left free.

With g a cause's signature and e the residuals, its score is g'e and the score's variance g'Sg. For
a meter that gives its normalised residual, and for a parameter its normalised Lagrange multiplier
(Zhu and Abur, IEEE Transactions on Power Systems, 2006). Every cause is screened with a variance
from random probes. Those that pass join a pool, for which it is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavgrid.health.causes import Causes
from lavgrid.health.courses import Series
from lavgrid.health.period_fit import PeriodFit
from lavgrid.health.periods import SAMPLES, SPIKES
from lavgrid.numerics.arrays import Floats, Indices

PROBES = 64
"""Over all periods. They give a variance to within a fifth."""

UNSEEN = 1e-12
"""Where g'Sg is below this share of g'g, a period says nothing about the cause. It is small, since
a tap's signature is nearly all flows, which a change of the state undoes."""

RIDGE = 1e-9
ABSORBED = 1e-6
"""Nor does it where the free causes leave less than this share of g'Sg."""

MOST_BLUR = 0.2

SAMPLES_FOR_A_SIGMA = 30

DEVIATIONS, SPIKED, FIRST_PROBE = slice(1, 1 + SAMPLES), 1 + SAMPLES, 2 + SAMPLES
"""The columns of `PeriodFit.residuals` after the mean's."""


@dataclass(frozen=True, eq=False)
class Screening:
    """Rough statistics of every cause, of shape (causes,)."""

    gains: Floats
    constant: Floats
    """The squared normalised score of a constant error, for the first column."""
    variances: Floats
    """The mean square of the normalised deviations within periods."""
    seen: Floats
    """g'Sg over g'g."""


class Evidence:
    """The periods, linearised once.

    Args:
        fits: The periods in order of time.
        causes: The causes.
        offsets: As for `Causes.signatures`.
    Attributes:
        pool: The causes that `given` covers, in its order.
        blur: For each of them, the share of its information that missing readings take away. An
            estimate absorbs that much of its error, more in some periods than in others.
        spread: By cause, what its scores are divided by, since all are larger than noise alone.
        noise: Likewise for its deviations.
    """

    def __init__(self, fits: Sequence[PeriodFit], causes: Causes, offsets: Floats) -> None:
        self.fits, self.causes, self.limits = fits, causes, causes.limits(offsets)
        rng, shape = (
            np.random.default_rng(0),
            (len(causes.meters.row_meter), -(-PROBES // len(fits))),
        )
        for fit in fits:
            fit.linearise(causes, offsets, rng.standard_normal(shape))
        self.pool: list[int] = []
        self.blur = np.zeros(0)
        self.spread, self.noise = np.ones((2, len(causes)))
        self.lengths = np.array([fit.lengths for fit in fits]).reshape(len(fits), -1, 2)
        self.levels = np.zeros((len(fits), len(causes)))
        own = causes.place[causes.is_meter]
        self.levels[:, own] = [fit.levels[own] for fit in fits]
        periods = [fit.period for fit in fits]
        self.freedom = np.array([len(p.samples) * (1 - 1 / p.frames) for p in periods])
        self.times = np.array([period.seconds / period.frames for period in periods])
        if (np.diff(self.times) <= 0).any():
            self.times = np.array([(period.first + period.last) / 2 for period in periods])
        self._scores = np.zeros((len(fits), 0, FIRST_PROBE))
        self._information = np.zeros((len(fits), 0, 2, 2))
        self._projected: dict[int, Floats] = {}
        self._crossed: dict[int, Floats] = {}

    def include(self, causes: Sequence[int]) -> bool:
        """Add causes to the pool, and tell whether any was new."""
        known = set(self.pool)
        if not (new := [cause for cause in dict.fromkeys(causes) if cause not in known]):
            return False
        scores, information, lost = [], [], np.zeros(len(new))
        for fit in self.fits:
            columns = fit.signatures[:, _columns(new)]
            scores.append(columns.T @ fit.residuals[:, :FIRST_PROBE])
            projected = fit.project(columns.toarray()).reshape(-1, len(new), 2).transpose(1, 0, 2)
            information.append(projected.mT @ projected)
            needed = projected[..., 0] ** 2 @ (fit.absence / np.maximum(fit.redundancy, ABSORBED))
            lost += needed / np.maximum(information[-1][:, 0, 0], UNSEEN) / len(self.fits)
        self.blur = np.append(self.blur, np.minimum(lost, MOST_BLUR))
        self._scores = np.concatenate([self._scores, scores], axis=1)
        self._information = np.concatenate([self._information, information], axis=1)
        self.pool += new
        self._pooled = [fit.signatures[:, _columns(self.pool)].T for fit in self.fits]
        self._crossed.clear()
        return True

    def given(self, chosen: Sequence[int]) -> "Conditional":
        """The pool's statistics, with these causes of it free in every period."""
        for cause in chosen:
            if cause not in self._crossed:
                pairs = zip(self._pooled, self._projection(cause), strict=True)
                self._crossed[cause] = np.array([(pooled @ own).T for pooled, own in pairs])
        none = np.zeros((len(self.fits), 0, 2 * len(self.pool)))
        crossed = np.concatenate([none, *(self._crossed[cause] for cause in chosen)], axis=1)
        return Conditional(self, list(chosen), crossed, self._scores, self._information)

    def screen(self, chosen: Sequence[int]) -> Screening:
        """Score every cause roughly, with these causes of the pool free."""
        inverse, count = self.given(chosen).inverse, 2 * len(self.causes)
        scores, squares = np.zeros((2, len(self.fits), count))
        probed = np.zeros(count)
        for period, fit in enumerate(self.fits):
            free = self._projections(chosen, period)
            left = fit.residuals - free @ (inverse[period] @ (free.T @ fit.residuals))
            every = fit.signatures.T @ left
            scores[period] = every[:, 0]
            squares[period] = (every[:, DEVIATIONS] ** 2).sum(axis=1)
            probed += (every[:, FIRST_PROBE:] ** 2).mean(axis=1)
        lengths = self.lengths.reshape(scores.shape)
        seen = probed / np.maximum((lengths > 0).sum(axis=0), 1)
        variance = np.where(seen > UNSEEN, seen, np.inf)
        sums, weights = ((each * lengths)[::-1].cumsum(axis=0) for each in (scores, lengths))
        steps = sums**2 / np.where(weights > 0, weights, np.inf) / variance
        free = scores**2 / variance
        wandering = np.maximum(free.sum(axis=0) - 1.5 * len(free), free.max(axis=0))
        deviations = squares / variance / self.noise.repeat(2) ** 2
        noisy = (deviations - 1.3 * self.freedom[:, None])[::-1].cumsum(axis=0).max(axis=0)
        slow = np.maximum(steps.max(axis=0), wandering) / self.spread.repeat(2) ** 2
        gains = np.maximum(slow, noisy * ~self.causes.is_steady.repeat(2)).clip(0)
        freedom = np.maximum(self.freedom @ (lengths > 0), 0.5)
        variances = squares.sum(axis=0) / variance / freedom
        return Screening(gains[::2] + gains[1::2], steps[-1, ::2], variances[::2], seen[::2])

    def of_meters(self, chosen: Sequence[int]) -> tuple[Floats, Floats]:
        """Two exact statistics of every meter, with these causes of the pool free.

        Returns:
            Its redundancy, which is the share of its error that shows in its residual, over the
            periods in which it reports. And the variance of its deviations over what its sigma
            gives, NaN with too few samples.
        """
        inverse, meters = self.given(chosen).inverse, self.causes.meters
        sums = np.zeros((5, len(meters.row_meter)))
        for period, fit in enumerate(self.fits):
            free, deviations = (
                self._projections(chosen, period),
                fit.residuals[:, DEVIATIONS],
            )
            slopes = free @ inverse[period]
            redundancy = (fit.redundancy - (slopes * free).sum(axis=1)).clip(0)
            squares = ((deviations - slopes @ (free.T @ deviations)) ** 2).sum(axis=1)
            frames, freedom = fit.presence * fit.weight, fit.presence * self.freedom[period]
            sums += frames, frames * redundancy, freedom, freedom * redundancy, squares
        frames, redundant, freedom, expected, squares = np.add.reduceat(sums, meters.first_row, 1)
        enough = (freedom >= SAMPLES_FOR_A_SIGMA) & (expected > 0)
        return redundant / np.maximum(frames, UNSEEN), squares / np.where(enough, expected, np.nan)

    def _projections(self, chosen: Sequence[int], period: int) -> Floats:
        none = np.zeros((len(self.causes.meters.row_meter), 0))
        return np.hstack([none, *(self._projection(cause)[period] for cause in chosen)])

    def _projection(self, cause: int) -> Floats:
        """S g, of shape (periods, rows, 2)."""
        if cause not in self._projected:
            own = _columns([cause])
            self._projected[cause] = np.array(
                [fit.project(fit.signatures[:, own].toarray()) for fit in self.fits]
            )
        return self._projected[cause]


@dataclass(frozen=True, eq=False)
class Conditional:
    """The pool's statistics with the chosen causes free. Signatures have length 1 in each period.

    Attributes:
        crossed: g'Sg between the chosen columns and the pool's, for each period.
    """

    evidence: Evidence
    chosen: list[int]
    crossed: Floats
    scores: Floats
    information: Floats

    @cached_property
    def inverse(self) -> Floats:
        """The covariance of the chosen columns' sizes, for each period."""
        own = self.crossed[:, :, self._own]
        diagonal = own.diagonal(0, 1, 2)
        ridge = np.where(diagonal > UNSEEN, RIDGE * diagonal, 1.0)[:, None] * np.eye(len(self._own))
        return np.asarray(np.linalg.inv((own + own.mT) / 2 + ridge))

    @cached_property
    def sizes(self) -> Floats:
        """The chosen columns' sizes, of shape (periods, columns, FIRST_PROBE)."""
        return np.asarray(self.inverse @ self.scores[:, self._own])

    def series(self, without: Sequence[int] = ()) -> Series:
        """The pool's series, with all the chosen causes free but these."""
        evidence, (scores, information) = self.evidence, self._swept
        if without:
            back = _columns([self.chosen.index(cause) for cause in without])
            slopes = self._slopes[:, back]
            crossed = np.asarray(np.linalg.solve(self.inverse[:, back[:, None], back], slopes))
            scores = scores + crossed.mT @ self.sizes[:, back]
            information = np.add(information, _by_cause(crossed, slopes))
        pool = evidence.pool
        least = np.maximum(UNSEEN, ABSORBED * self.information.diagonal(0, 2, 3))
        lengths = evidence.lengths[:, pool] * (information.diagonal(0, 2, 3) > least)
        scores = scores.reshape(*lengths.shape, -1) * lengths[..., None]
        information = information * lengths[..., None] * lengths[..., None, :]
        spread, noise = evidence.spread[pool, None], evidence.noise[pool, None]
        return Series(
            scores[..., 0] / spread**2,
            information[..., [0, 0, 1], [0, 1, 1]] / spread**2,
            scores[..., DEVIATIONS].mT / (noise * spread)[..., None],
            evidence.levels[:, pool],
            evidence.times,
            evidence.freedom,
        )

    def gains(self, without: Sequence[int] = ()) -> dict[int, float]:
        """By cause of the pool, the gain of its best course; the free ones left out."""
        evidence, pool = self.evidence, self.evidence.pool
        steady, blur = evidence.causes.is_steady[pool], evidence.blur
        gains = self.series(without).gains(evidence.limits[:, pool], steady, blur)
        free = set(self.chosen) - set(without)
        return {
            cause: gain
            for cause, gain in zip(pool, gains.tolist(), strict=True)
            if cause not in free
        }

    def seen(self) -> dict[int, float]:
        """By cause of the pool, the share of its first column that would show in the residuals."""
        shares = self._swept[1][:, :, 0, 0].mean(axis=0)
        return dict(zip(self.evidence.pool, shares.tolist(), strict=True))

    def spike_squares(self, meter: int) -> float:
        """The sum of the squares of a meter's spikes as the others give it, less their noise."""
        evidence, (scores, information) = self.evidence, self._swept
        place = evidence.pool.index(meter)
        left, whole = (each[:, place].diagonal(0, 1, 2) for each in (information, self.information))
        told = left > np.maximum(UNSEEN, ABSORBED * whole)
        slopes = np.where(told, left * evidence.lengths[:, meter], np.inf)
        errors = scores[:, _columns([place]), SPIKED] / slopes
        variances = (1 - left) * left / slopes**2
        periods = [fit.period for fit in evidence.fits]
        frames = np.array([min(each.frames, each.sums[SPIKES].sum()) for each in periods])
        excess = (errors**2 - 2 * frames[:, None] * variances).sum(axis=1)
        return float(excess @ [fit.weight for fit in evidence.fits])

    def explained(self, period: int) -> Floats:
        """The part of a period's weighted mean misfit that the chosen causes account for."""
        columns = self.evidence.fits[period].signatures[:, _columns(self.chosen)]
        return np.asarray(columns @ self.sizes[period, :, 0])

    def total_effect(self) -> float:
        """The sum of the lengths of the residuals that each chosen column would leave alone."""
        own = self.crossed[:, np.arange(len(self._own)), self._own].clip(0)
        return float((abs(self.sizes[..., 0]) * np.sqrt(own)).sum())

    def correlations(self) -> Floats:
        """Between the sizes of each two chosen causes: the largest among their columns."""
        sds = np.sqrt(abs(self.inverse.diagonal(0, 1, 2)))
        each = abs(self.inverse / sds[:, None] / sds[:, :, None]).mean(axis=0)
        return np.asarray(each.reshape(len(self.chosen), 2, len(self.chosen), 2).max(axis=(1, 3)))

    @cached_property
    def _own(self) -> Indices:
        return _columns([self.evidence.pool.index(cause) for cause in self.chosen])

    @cached_property
    def _slopes(self) -> Floats:
        return np.asarray(self.inverse @ self.crossed)

    @cached_property
    def _swept(self) -> tuple[Floats, Floats]:
        scores = self.scores - self.crossed.mT @ self.sizes
        return scores, self.information - _by_cause(self.crossed, self._slopes)


def _columns(causes: Sequence[int]) -> Indices:
    return np.add.outer(2 * np.array(causes, np.intp), np.arange(2)).ravel()


def _by_cause(left: Floats, right: Floats) -> Floats:
    """The 2 by 2 blocks on the diagonal of left' right, for each period."""
    shape = *left.shape[:2], left.shape[2] // 2, 2
    return np.asarray(np.einsum("kapi,kapj->kpij", left.reshape(shape), right.reshape(shape)))
