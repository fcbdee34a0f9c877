"""From the chosen causes to a report: what is large and lasting, in the user's names and units."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from typing import TypeVar

import numpy as np

from lavgrid.health.courses import Series
from lavgrid.health.meter_faults import (
    GROSS_RATIO,
    GROSS_SIGMAS,
    LASTING_FRAMES,
    LEAST_NOISE_FACTOR,
    Found,
    MeterErrors,
    rounded,
    unit_of,
)
from lavgrid.health.parameter_faults import as_filed, fit_parameter
from lavgrid.health.periods import Period
from lavgrid.health.repeats import Repeats
from lavgrid.health.report import HealthReport, MeterFinding, MeterHealth, NetworkFinding
from lavgrid.health.search import CHECKED_REDUNDANCY, MOST_CAUSES, Explanation
from lavgrid.health.spikes import Spikes
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats

MOST_FAULTS = 5
MOST_FAULTS_SHARE = 0.2
"""Faults that exceed both this number and this share of the meters have a common cause."""

TWIN_SHARE = 0.05
"""A meter that keeps less of its redundancy without another may be the cause of its spikes."""

FAR_FETCHED_FACTOR = 10.0
"""A tied meter is far-fetched if it needs this many times another's error."""

LEAST_SIGMA_FACTOR = 0.1
"""No smaller share of a sigma is suggested. Readings without noise would get 0."""

_Finding = TypeVar("_Finding", MeterHealth, NetworkFinding)


@dataclass(frozen=True)
class _Fault:
    """A chosen cause, and the findings of all that tie with it, the likeliest first."""

    cause: int
    findings: list[MeterHealth | NetworkFinding]


def unexplained(meters: Meters, periods: Sequence[Period], wholesale: str | None) -> HealthReport:
    """A report that judges no meter."""
    times = (datetime.fromtimestamp(period.seconds / period.frames, UTC) for period in periods)
    return HealthReport(
        sum(period.frames for period in periods),
        min((period.start for period in periods), default=None),
        max((period.end for period in periods), default=None),
        tuple(times),
        tuple(MeterHealth(m.id, "unchecked", unit_of(m), in_use=m.in_use) for m in meters),
        wholesale=wholesale,
    )


class Findings:
    """Builds the report of one search.

    Args:
        meters: The user's own.
        explanation: What the search chose.
        repeats: Of those meters.
    """

    def __init__(self, meters: Meters, explanation: Explanation, repeats: Repeats) -> None:
        self._meters, self._explanation, self._repeats = meters, explanation, repeats
        self._evidence = evidence = explanation.conditional.evidence
        self._periods = [fit.period for fit in evidence.fits]
        self._checked = evidence.of_meters([])[0][: len(meters)] >= CHECKED_REDUNDANCY
        self._spikes = Spikes(meters, self._periods, self._checked)

    def report(self) -> HealthReport:
        meters, evidence, explanation = self._meters, self._evidence, self._explanation
        faults = [] if explanation.hopeless else list(self._lasting())
        many = max(MOST_FAULTS, MOST_FAULTS_SHARE * self._checked.sum())
        if explanation.hopeless or len(faults) > many:
            cause = "most meters disagree with the others: too many to blame any one"
            return unexplained(meters, self._periods, cause)
        blamed = [fault.cause for fault in faults]
        redundancy, variances = evidence.of_meters(blamed)
        faults += self._spiking(faults, redundancy)
        checked, healths = redundancy >= CHECKED_REDUNDANCY, dict[str, MeterHealth]()
        factors = np.sqrt(variances).clip(LEAST_SIGMA_FACTOR)
        for meter, is_checked, factor in zip(
            meters, checked.tolist(), factors.tolist(), strict=False
        ):
            sigma = rounded(factor * meter.sigma, 2) if is_checked and factor > 0 else None
            word: MeterFinding = "ok" if is_checked and meter.sigma else "unchecked"
            healths[meter.id] = MeterHealth(meter.id, word, unit_of(meter), suggested_sigma=sigma)
        network: list[NetworkFinding] = []
        for finding in _ranked(faults):
            if isinstance(finding, NetworkFinding):
                network.append(finding)
            else:
                healths[finding.id] = finding
        return replace(
            unexplained(meters, self._periods, None),
            meters=tuple(
                healths[meter.id] if meter.in_use else replace(healths[meter.id], in_use=False)
                for meter in meters
            ),
            network=tuple(network),
            notes=tuple(self._notes(blamed)),
            noise_factors=self._noise_factors,
        )

    def _lasting(self) -> Iterator[_Fault]:
        conditional, evidence = self._explanation.conditional, self._evidence
        for cause, tied in self._explanation.ties.items():
            series = conditional.series([cause])
            judged = [
                self._of_cause(each, cause, series.of(evidence.pool.index(each)), tied[each])
                for each in sorted(tied, key=lambda each: -tied[each])
            ]
            # Errors that come and go are judged as such, though a parameter may tie for a while.
            erratic = [large for found, large in judged if _is(found, "noisy", "intermittent")]
            is_erratic = 2 * len(erratic) >= sum(isinstance(f, MeterHealth) for f, _ in judged) > 0
            matters = any(erratic if is_erratic else (large for _, large in judged))
            findings = _without_far_fetched([found for found, _ in judged])
            if frozen := [finding for finding in findings if _is(finding, "frozen")]:
                findings = frozen
            elif any(_is(finding, "reversed") for finding in findings):
                # A parameter that mimics an exact reversal would be a coincidence.
                findings = [finding for finding in findings if isinstance(finding, MeterHealth)]
                findings.sort(key=lambda finding: not _is(finding, "reversed"))
            if matters:
                yield _Fault(cause, findings)

    def _of_cause(
        self, cause: int, chosen: int, series: Series, gain: float
    ) -> tuple[MeterHealth | NetworkFinding, bool]:
        """The finding if this cause took the chosen one's place, and whether it matters."""
        if not self._evidence.causes.is_meter[cause]:
            finding, start, end, matters, trend, sds = fit_parameter(self._evidence, cause, series)
            return self._dated(finding, start, end, gain, trend, sds), matters
        errors = MeterErrors.of(self._evidence, self._meters, cause, series, self._repeats)
        found = errors.classify()
        matters = found.matters
        if found.health.finding == "intermittent":
            others = self._evidence.given(
                [each for each in self._explanation.ties if each != chosen]
            )
            own = self._spikes.confirmed(cause, others.spike_squares(cause))
            matters = self._spikes.exceeds(cause, found.outliers + own * self._spikes.counts[cause])
        return self._of_meter(errors, found, gain), matters

    def _of_meter(self, errors: MeterErrors, found: Found, gain: float) -> MeterHealth:
        if found.health.finding == "frozen":  # Each repeat is evidence too.
            gain = max(
                gain, sum(period.frames for period in self._periods[found.start : found.end])
            )
        return self._dated(found.health, found.start, found.end, gain, *errors.trend)

    def _dated(
        self, finding: _Finding, start: int, end: int, gain: float, trend: Floats, sds: Floats
    ) -> _Finding:
        """A fault has ended only if a later period shows that it is gone."""
        periods, ended = self._periods, not np.isnan(trend[end:]).all()
        ended &= sum(period.frames for period in periods[end + 1 :]) >= LASTING_FRAMES
        return replace(
            finding,
            score=math.sqrt(max(gain, 0.0)),
            since=periods[start].start,
            until=periods[end - 1].end if ended else None,
            trend=_listed(trend),
            trend_sd=_listed(sds),
        )

    def _spiking(self, faults: Sequence[_Fault], redundancy: Floats) -> list[_Fault]:
        """The meters with more spikes than the others, which no other fault accounts for."""
        meters, evidence = self._meters, self._evidence
        chosen, found = [fault.cause for fault in faults], list[_Fault]()
        for place in self._spikes.suspects()[:MOST_CAUSES]:
            evidence.include([place])
            conditional = evidence.given(chosen)
            if not self._spikes.confirmed(place, conditional.spike_squares(place)):
                continue
            series = conditional.series().of(evidence.pool.index(place))
            errors = MeterErrors.of(evidence, meters, place, series, self._repeats)
            gain = self._spikes.squares(place)
            health = self._of_meter(errors, errors.spiking(), gain)
            chosen.append(place)
            before, redundancy = redundancy, evidence.of_meters(chosen)[0]
            tied = (redundancy < TWIN_SHARE * before)[: len(meters)] & self._checked
            twins = [meters[twin] for twin in np.flatnonzero(tied).tolist() if twin != place]
            instead = replace(health, error=None, sigmas=None, trend=(), trend_sd=())
            instead = replace(instead, summary="may be the one that is wrong now and then")
            others = (replace(instead, id=m.id, unit=unit_of(m)) for m in twins if m.sigma)
            found.append(_Fault(place, [health, *others]))
        return found

    @cached_property
    def _noise_factors(self) -> dict[str, float]:
        kinds, factors = self._meters.kind, dict[str, float]()
        for kind in dict.fromkeys(kinds.tolist()):
            alike = np.flatnonzero(kinds == kind)
            if self._evidence.noise[alike[0]] >= LEAST_NOISE_FACTOR:
                variances = self._explanation.screening.variances[alike]
                factors[kind] = rounded(math.sqrt(np.median(variances[variances > 0])), 2)
        return factors

    def _notes(self, blamed: Sequence[int]) -> Iterator[str]:
        explanation = self._explanation
        for kind, factor in self._noise_factors.items():
            yield f"The {kind} meters are {factor:g} times as noisy as their sigmas say."
        for pair, other in explanation.alternatives:
            if set(pair) & set(blamed):
                first, second = (" and ".join(map(self._name, each)) for each in (pair, other))
                yield f"In place of {first}, larger errors in {second} would fit as well."
        if len(explanation.ties) >= MOST_CAUSES:
            yield f"The search stopped at {MOST_CAUSES} causes. Correct these, and look again."

    def _name(self, cause: int) -> str:
        causes = self._evidence.causes
        if causes.is_meter[cause]:
            return f"meter {self._meters.ids[cause]}"
        return as_filed(causes, cause).name


def _ranked(faults: Sequence[_Fault]) -> Iterator[MeterHealth | NetworkFinding]:
    """Each cause once, under its surest fault. Ties and faults that have ended get no advice."""
    seen: set[str] = set()
    firsts = [fault.findings[0] for fault in faults]
    keys = [(first.until is not None, -(first.score or 0)) for first in firsts]
    for rank, place in enumerate(sorted(range(len(faults)), key=keys.__getitem__), start=1):
        names = [finding.name for finding in faults[place].findings]
        for finding in faults[place].findings:
            if finding.name not in seen:
                ties = tuple(name for name in names if name != finding.name)
                ranked = replace(finding, rank=rank, ties=ties)
                yield _without_advice(ranked) if ties or ranked.until else ranked
        seen.update(names)


def _without_advice(finding: MeterHealth | NetworkFinding) -> MeterHealth | NetworkFinding:
    if isinstance(finding, MeterHealth):
        return replace(finding, advice=None, changes={})
    return replace(finding, advice=None)


def _without_far_fetched(
    findings: list[MeterHealth | NetworkFinding],
) -> list[MeterHealth | NetworkFinding]:
    """Leave out a meter that ties only if the truth is many times what it reads.

    That takes far more sigmas than another meter needs, further than the linear model holds.
    """
    meters = [finding for finding in findings if isinstance(finding, MeterHealth)]
    least = min((abs(meter.sigmas or 0) for meter in meters), default=0.0)
    far = {
        meter.name
        for meter in meters
        if abs(meter.sigmas or 0) > FAR_FETCHED_FACTOR * max(least, GROSS_SIGMAS)
        and "scale" in meter.changes
        and abs(meter.ratio or 1) < 1 / GROSS_RATIO
    }
    return [finding for finding in findings if finding.name not in far]


def _is(finding: MeterHealth | NetworkFinding, *kinds: str) -> bool:
    return isinstance(finding, MeterHealth) and finding.finding in kinds


def _listed(values: Floats) -> tuple[float | None, ...]:
    return tuple(rounded(value, 6) if math.isfinite(value) else None for value in values.tolist())
