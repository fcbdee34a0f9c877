"""Names the kind of a blamed meter's fault, from its error against all the other meters."""

import math
from cmath import phase
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lavgrid.health.courses import Course, Series
from lavgrid.health.evidence import Evidence
from lavgrid.health.periods import COUNT, SPIKE_SQUARES, SPIKES
from lavgrid.health.repeats import Repeats
from lavgrid.health.report import MeterFinding, MeterHealth
from lavgrid.health.search import TIE_SQUARES
from lavgrid.measurement.meter import UNITS, Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Mask

LASTING_FRAMES = 3
"""An error in fewer frames is no fault, unless they are most of the frames."""

LEAST_SIGMAS = 1.0
LEAST_NOISE_FACTOR = 1.7
"""A smaller error is within what the sigma allows, however sure it is."""

OUTLIER_SIGMAS = 3.5
INTERMITTENT_SQUARES = 8.0
"""By how much a few large errors must explain the samples better than Gaussian noise does."""

EXPLAINED_SHARE = 0.85
"""A shape that explains less of the mean errors does not describe them."""

SOUND_SHARE = 0.2
GROSS_SIGMAS = 10.0
"""A gross error that is absent from this share of its frames is intermittent."""

SCALE_SQUARES = 7.0
"""By how much a wrong scale must fit better than a bias."""

SIGN_TOLERANCE = 0.03
VAGUE_RATIO = 0.2
GROSS_RATIO = 3.0
SURE_SDS = 3.0

OUT_OF_USE = {"in_use": False}
ADVICE = {
    "bias": "recalibrate it",
    "drift": "recalibrate or replace its transducer",
    "frozen": "check its transducer and its link",
    "intermittent": "check its wiring and its link",
}


class Found(NamedTuple):
    """A meter's finding, the periods that it covers, and whether it is large enough to report."""

    health: MeterHealth
    start: int
    end: int
    matters: bool
    outliers: int = 0
    """For intermittent errors, how many the samples show. Spikes are counted apart."""


def unit_of(meter: Meter) -> str:
    """The unit of a meter's readings and of its sigma."""
    return meter.unit or UNITS[meter.kind][0]


def is_lasting(frames: Floats, start: int, end: int) -> bool:
    """Whether an error from one period to before another lasts, given each period's frames."""
    return bool(frames[start:end].sum() >= min(LASTING_FRAMES, (frames.sum() + 1) / 2))


def rounded(value: float, digits: int = 3) -> float:
    """A value to so many significant digits."""
    return float(f"{value:.{digits}g}")


@dataclass(frozen=True, eq=False)
class MeterErrors:
    """One meter's errors, with the other chosen causes free.

    Attributes:
        evidence: The periods.
        meter: As the user gave it.
        place: The meter's index, which is also its cause's.
        series: That cause's alone.
        repeats: Of all the meters.
    """

    evidence: Evidence
    meter: Meter
    place: int
    series: Series
    repeats: Repeats

    @classmethod
    def of(
        cls, evidence: Evidence, meters: Meters, place: int, series: Series, repeats: Repeats
    ) -> "MeterErrors":
        """With the levels that the other meters give: the readings less the errors."""
        readings = np.array([fit.reading(place) for fit in evidence.fits])
        truth = (readings - series.errors[:, 0] @ [1, 1j]) * (meters.kind[place] != "va")
        levels, scores = truth.real, series.scores
        if meters.is_phasor[place]:
            turned = (scores[:, 0] @ [1, 1j]) * np.exp(-1j * np.angle(truth))
            levels, scores = abs(truth), np.column_stack([turned.real, turned.imag])[:, None]
        series = replace(series, scores=scores, levels=levels[:, None])
        return cls(evidence, meters[place], place, series, repeats)

    def classify(self) -> Found:
        """The kind that describes the errors best."""
        series, repeats, place = self.series, self.repeats, self.place
        shapes = series.constant, series.proportional, series.ramp
        best = max(float(course.gain[0]) for course in shapes)
        run = slice(repeats.start[place], repeats.end[place])
        if repeats.frozen[place] or (
            repeats.still[place] and 2 * series.squares[run].sum() > series.squares.sum()
        ):
            return self._frozen(run)
        if series.noise.gain[0] > best or best < EXPLAINED_SHARE * series.wandering.gain[0]:
            return self._erratic()
        if series.ramp.gain[0] == best:
            return self._drift()
        return self._steady()

    def spiking(self) -> Found:
        """The finding for a meter whose only fault is its spikes."""
        return self._intermittent(np.zeros(self._samples.shape[:2], bool))

    @property
    def trend(self) -> tuple[Floats, Floats]:
        """The error in each period and its standard deviation, in sigmas. NaN where unknown."""
        errors, information = self.series.errors[:, 0], self.series.information[:, 0, 0]
        known = np.where(information > 0, 1.0, np.nan)
        sd = known / np.sqrt(np.where(information > 0, information, 1.0)) / self._sigma
        return known * self._in_sigmas(errors), sd

    @property
    def _sigma(self) -> float:
        return float(self.evidence.causes.meters.sigma[self.place])

    @property
    def _is_phasor(self) -> bool:
        return bool(self.evidence.causes.meters.is_phasor[self.place])

    @cached_property
    def _sums(self) -> Floats:
        """Its rows of each period's sums, added up, of shape (periods, sums)."""
        first = self.evidence.causes.meters.first_row[self.place]
        rows = slice(first, first + 1 + self._is_phasor)
        sums = np.array([fit.period.sums[:, rows] for fit in self.evidence.fits])
        sums[:, SPIKE_SQUARES, 0] = sums[:, SPIKE_SQUARES].sum(axis=1)
        return sums[..., 0]

    @cached_property
    def _samples(self) -> Floats:
        """Each sampled frame's normalised residual, of shape (periods, samples, 2). NaN if none."""
        evidence, series = self.evidence, self.series
        weights = np.array([fit.weight for fit in evidence.fits])
        scale = evidence.spread[self.place] / evidence.noise[self.place] / np.sqrt(weights)
        samples = series.normalised_deviations[:, 0] + series.normalised * scale[:, None, None]
        # Where it had no reading, its residual only makes up for what the others' moved by.
        row, read = evidence.causes.meters.first_row[self.place], np.zeros(samples.shape[:2], bool)
        for period in np.flatnonzero(series.columns[:, 0]).tolist():
            kept = evidence.fits[period].period.samples
            read[period, : len(kept)] = [not np.isnan(sample[row]) for sample in kept]
        return np.where(read[..., None], samples, np.nan)

    @cached_property
    def _redundancy(self) -> float:
        evidence, information = self.evidence, self.series.information[:, 0, 0]
        lengths = (evidence.lengths[:, self.place, 0] ** 2)[information > 0].sum()
        return (
            float(information.sum() * evidence.spread[self.place] ** 2 / lengths)
            if lengths
            else 1.0
        )

    def _in_sigmas(self, errors: Floats) -> Floats:
        """Errors in pu, in a last axis of 2, as sigmas of the reading. A phasor's is a distance."""
        polarity = self.evidence.causes.meters.polarity[self.place]
        signed = np.linalg.norm(errors, axis=-1) if self._is_phasor else errors[..., 0] * polarity
        return np.asarray(signed / self._sigma)

    def _found(
        self, finding: MeterFinding, sigmas: float, start: int, end: int, words: str
    ) -> Found:
        """`words` may hold {amount}, and {side} for high or low."""
        meter, frames = self.meter, self._sums[:, COUNT]
        error, unit = sigmas * meter.sigma, unit_of(meter)
        amount = f"{rounded(abs(error)):g} {unit} ({rounded(abs(sigmas), 2):g} sigmas)"
        side = "off" if self._is_phasor else "high" if sigmas > 0 else "low"
        health = MeterHealth(meter.id, finding, unit, error, sigmas)
        health = replace(health, summary=words.format(amount=amount, side=side))
        if finding in ADVICE:
            advice = ADVICE[finding] + ", and take it out of use until then" * meter.in_use
            health = replace(health, advice=advice, changes=OUT_OF_USE if meter.in_use else {})
        matters = is_lasting(frames, start, end) and abs(sigmas) >= LEAST_SIGMAS
        return Found(health, start, end, matters)

    def _frozen(self, run: slice) -> Found:
        latest = float(self._in_sigmas(self.series.errors[run.stop - 1, 0]))
        words = f"is frozen: it repeats one value in {self._sums[run, COUNT].sum():.0f} frames"
        words += ", and in the last is {amount} {side}" * (abs(latest) >= LEAST_SIGMAS)
        return self._found("frozen", latest, run.start, run.stop, words)._replace(matters=True)

    def _drift(self) -> Found:
        ramp = self.series.ramp
        sigmas = float(self._in_sigmas(ramp.size[0]))
        words = "drifts, and now reads {amount} {side}"
        return self._found("drift", sigmas, int(ramp.start[0]), int(ramp.end[0]), words)

    def _steady(self) -> Found:
        """A bias, a wrong scale or a wrong sign. They differ only as far as the value varies."""
        series = self.series
        constant, scaled = series.constant, series.proportional
        ratio, sd = complex(1 + scaled.size[0, 0], scaled.size[0, 1]), float(scaled.sd[0])
        lead = self._lead_of_scale(abs(ratio))
        fits = lead > -TIE_SQUARES
        start, end = int(constant.start[0]), int(constant.end[0])
        sigmas = float(self._in_sigmas(constant.size[0]))
        if fits and 0 < sd < VAGUE_RATIO and abs(ratio + 1) < SURE_SDS * sd + SIGN_TOLERANCE:
            return self._scaled(scaled, -1.0)
        level = abs(series.levels[start:end]).mean() / self._sigma
        gross = level > GROSS_SIGMAS and not 1 / GROSS_RATIO < ratio.real < GROSS_RATIO
        if sd > 0 and (lead > SCALE_SQUARES or (fits and (gross or self._is_phasor))):
            return self._scaled(scaled, ratio)
        sizes = np.linalg.norm(self._samples[start:end], axis=-1)
        sizes = sizes[~np.isnan(sizes)]
        sound, gross_now = (sizes < OUTLIER_SIGMAS).sum(), (sizes > GROSS_SIGMAS).sum()
        if 2 * gross_now > len(sizes) and sound > SOUND_SHARE * len(sizes):
            return self._erratic()
        words = "reads {amount} {side}"
        if fits and level > GROSS_SIGMAS and self.meter.kind != "vm":
            words += f", or {ratio.real:.3g} times the truth: the value varied too little to tell"
        found = self._found("bias", sigmas, start, end, words)
        if self.meter.kind == "va":
            offset = self.meter.angle_offset - math.degrees(constant.size[0, 0])
            return _corrected(found, {"angle_offset": rounded(offset, 4)})
        if self.meter.kind == "vm" and sd > 0 and ratio.real > 0:
            return _corrected(found, {"scale": rounded(self.meter.scale / ratio.real, 5)})
        return found

    def _lead_of_scale(self, ratio: float) -> float:
        """By how many squares a wrong scale fits better than a bias.

        The others' value has noise too, which a scale multiplies. If that were left out, a ratio
        near 0 would seem to fit whenever the reading is steadier than their value.
        """
        series, own = self.series, self._redundancy
        courses = series.constant, series.proportional
        longer = max(courses, key=lambda course: course.gain[0])
        span = slice(int(longer.start[0]), int(longer.end[0]))
        bias, scale = (
            series.misfit(span, np.ones_like(series.levels)),
            series.misfit(span, series.levels),
        )
        scale /= ratio**2 if ratio > GROSS_RATIO else own + (1 - own) * ratio**2
        freedom = max(series.columns[span].sum() - series.columns.max(), 1)
        return (bias - scale) / max(1.0, min(bias, scale) / float(freedom))

    def _scaled(self, course: Course, ratio: complex) -> Found:
        meter, start, end = self.meter, int(course.start[0]), int(course.end[0])
        levels = self.series.levels[start:end, 0]
        size = float(np.sqrt((levels**2).mean())) * (-1 if levels.mean() < 0 else 1)
        sigmas = float(self._in_sigmas(course.size[0] * size))
        if ratio == -1:
            found = self._found("reversed", sigmas, start, end, "looks reversed")
            return _corrected(found, {"scale": -meter.scale}, ratio=-1.0)
        sure, angle = SURE_SDS * float(course.sd[0]), math.degrees(phase(ratio))
        factor = abs(ratio) if self._is_phasor else ratio.real
        turned = self._is_phasor and abs(phase(ratio)) * abs(ratio) > sure
        stretched = not turned or abs(factor - 1) > sure
        parts = [f"reads {factor:.4g} times the truth"] * stretched
        parts += [f"{'leads' if angle > 0 else 'lags'} by {abs(angle):.3g} degrees"] * turned
        finding: MeterFinding = "scale" if stretched else "bias"
        found = self._found(finding, sigmas, start, end, " and ".join(parts) + ": {amount} {side}")
        changes: dict[str, float] = {}
        if stretched and abs(factor) <= sure:
            found = self._found("scale", sigmas, start, end, "reads about zero: {amount} {side}")
            health = replace(
                found.health, advice=ADVICE["frozen"], changes=OUT_OF_USE, ratio=factor
            )
            return found._replace(health=health)
        if stretched:
            changes["scale"] = rounded(meter.scale / factor, 5)
            if not 1 / GROSS_RATIO < abs(factor) < GROSS_RATIO:
                changes["sigma"] = rounded(meter.sigma * abs(factor))
        if turned:
            changes["angle_offset"] = rounded(meter.angle_offset - angle, 4)
        return _corrected(found, changes, factor, angle if self._is_phasor else None)

    def _erratic(self) -> Found:
        """Noise, or errors that come and go: whichever makes the samples the likelier."""
        series, parts = self.series, 1 + self._is_phasor
        course = max(series.noise, series.wandering, key=lambda each: each.gain[0])
        start, end = int(course.start[0]), int(course.end[0])
        squares = (self._samples**2).sum(axis=-1)
        outliers = squares > OUTLIER_SIGMAS**2 + 2 * (parts - 1)
        inside = squares[start:end][~np.isnan(squares[start:end])]
        variance = max(float(inside.sum()) / parts / max(len(inside), 1), 1.0)
        as_noise = parts * len(inside) * (variance - 1 - math.log(variance))
        if count := int(outliers.sum()):
            total, large = int((~np.isnan(squares)).sum()), float(squares[outliers].mean()) / parts
            odds = count * math.log(count / total) + (total - count) * math.log1p(
                -count / (total + 1e-9)
            )
            as_outliers = parts * count * (large - 1 - math.log(large)) + 2 * odds
            if (
                as_outliers > as_noise + INTERMITTENT_SQUARES
                or count < LASTING_FRAMES < variance / 3
            ):
                return self._intermittent(outliers)
        usual = float(self.evidence.noise[self.place])
        factor = usual * math.sqrt(1 + (variance - 1) / self._redundancy)
        words = f"is {factor:.2g} times as noisy as its sigma says"
        found = self._found("noisy", factor, start, end, words)
        found = _corrected(found, {"sigma": rounded(factor * self.meter.sigma, 2)})
        health = replace(found.health, suggested_sigma=factor * self.meter.sigma)
        return Found(health, start, end, found.matters and factor >= LEAST_NOISE_FACTOR * usual)

    def _intermittent(self, outliers: Mask) -> Found:
        sums, squares = self._sums, (self._samples**2).sum(axis=-1)
        frames_each = sums[:, COUNT] / np.maximum((~np.isnan(squares)).sum(axis=1), 1)
        counts = outliers.sum(axis=1) * frames_each + sums[:, SPIKES]
        sampled = np.where(outliers, squares, 0.0).sum(axis=1) @ frames_each / self._redundancy
        total = (
            sampled * self.evidence.noise[self.place] ** 2
            + sums[:, SPIKE_SQUARES].sum() / self._sigma**2
        )
        share = counts.sum() / (sums[:, COUNT] + sums[:, SPIKES]).sum()
        start, last = np.flatnonzero(counts)[[0, -1]].tolist()
        # It has ended only if the frames since should have had several more.
        ended = share * sums[last + 1 :, COUNT].sum() > 2 * LASTING_FRAMES
        words = f"is off by about {{amount}} in {100 * share:.2g}% of the frames"
        sigmas = math.sqrt(total / counts.sum())
        found = self._found("intermittent", sigmas, start, last + 1 if ended else len(sums), words)
        return found._replace(matters=True, outliers=int(outliers.sum()))


def _corrected(
    found: Found, changes: dict[str, float], ratio: float | None = None, angle: float | None = None
) -> Found:
    advice = "set " + " and ".join(f"{column} to {value:g}" for column, value in changes.items())
    health = replace(found.health, advice=advice, changes=changes, ratio=ratio, angle_deg=angle)
    return found._replace(health=health)
