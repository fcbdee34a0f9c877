"""Reports the meters and the model data that a sample of snapshots contradicts.

Mistakes that whole kinds of meter share are undone first. `Health` then names the causes of what
is left, and each meter that it names is tried in its other units.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from lavgrid.checks.corrections import Correction
from lavgrid.checks.findings import Finding
from lavgrid.checks.network_and_meters import Model, buses_named
from lavgrid.checks.sample import Corrections, SnapshotSample
from lavgrid.checks.systematic_errors import find_systematic_errors
from lavgrid.checks.units import fitting_unit, others_give
from lavgrid.errors import Fault
from lavgrid.estimator import Estimator, system_of
from lavgrid.health import Health, HealthReport, MeterHealth, NetworkFinding
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Reading, Snapshot
from lavgrid.numerics.arrays import Floats
from lavgrid.results import Configuration
from lavgrid.wording import listed

SNAPSHOTS_FOR_UNITS = 9

SNAPSHOTS_FOR_A_PATTERN = 3
"""With fewer snapshots, an unexplained disagreement may be a passing error."""

MOST_ALIKE = 5
"""More meters than this with the same mistake make one finding."""

WRONG_UNIT_RATIO = 20.0

_SHARED_CAUSES = (
    "give each sigma in its meter's unit, as 800 for 0.8 MW in kW, "
    "and see that the network and its switching are those of the snapshots"
)
_LOOK_INTO = "check its bus, branch, unit, scale and sigma, and the status of the branches near it"
_NO_UNIT_FITS = "give its unit, or a scale. Volts and amperes need a base voltage in the network"
_TIED = "have each of these checked before you change any"


def check_readings(model: Model, snapshots: Sequence[Snapshot], file: str) -> Iterator[Finding]:
    """Yield findings on what the snapshots contradict. They are in order, and `file` names them."""
    sample = SnapshotSample(model, snapshots[:: -(-len(snapshots) // SNAPSHOTS_FOR_UNITS)])
    corrections = dict(find_systematic_errors(sample))
    meters = sample.corrected_meters(corrections)
    estimator = model.estimator(meters)
    far_off = 2 * sample.implausible(meters).sum(axis=0) > sample.sent.sum(axis=0)
    report = _health(model, estimator, snapshots, meters.names(far_off))
    faults = [[*tied] for _, tied in groupby(report.faults, lambda fault: fault.rank)]
    blamed = {
        meters.index[first.id]: first
        for first, *_ in faults
        if isinstance(first, MeterHealth) and first.until is None
    }
    absurd, unexplained = np.flatnonzero(far_off).tolist(), list[Finding]()
    if suspects := [*absurd, *blamed]:
        predicted = others_give(sample, estimator, suspects)
        for place in suspects:
            if place in blamed and (blamed[place].ties or blamed[place].finding == "frozen"):
                continue
            current = corrections.get(place, Correction())
            if correction := fitting_unit(sample, place, current, predicted):
                corrections[place] = correction
                faults = [tied for tied in faults if tied[0] is not blamed.get(place)]
            elif place not in blamed:
                unexplained.append(_unexplained(sample, place, predicted))
    yield from _of_the_whole(model, report)
    if len(unexplained) > MOST_ALIKE:
        names = listed([meters.ids[place] for place in absurd if place not in corrections])
        cause = f"{len(unexplained)} meters read far from what the network can have: {names}"
        unexplained = [Finding("warning", Fault(cause, "unit", model.file), _NO_UNIT_FITS)]
    found = [*_of_corrections(sample, corrections), *unexplained]
    found += [_of_fault(model, meters, tied, report.frames) for tied in faults]
    yield from sorted(found, key=lambda finding: finding.fault.line or 0)
    yield from _unobservable(sample, estimator, file)


def _health(
    model: Model, estimator: Estimator, snapshots: Sequence[Snapshot], absurd: Sequence[str]
) -> HealthReport:
    """The absurd meters are left out, since they could wreck the fits."""
    health = Health(estimator.meters, model=model.name, zero_injection=model.zero_injection)
    for snapshot in snapshots:
        snapshot = replace(snapshot, invalid=(*snapshot.invalid, *absurd))
        result = estimator.estimate(snapshot, wait=False)
        if result.estimate.status != "unobservable":
            health.add(result)
    return health.report()


def _of_the_whole(model: Model, report: HealthReport) -> Iterator[Finding]:
    if report.wholesale:
        yield Finding("warning", Fault(report.wholesale, file=model.file), _SHARED_CAUSES)
    if noisy := [f"{kind} {factor:g}" for kind, factor in report.noise_factors.items()]:
        cause = (
            f"whole kinds of meter are noisier than their sigmas, by factors of: {listed(noisy)}"
        )
        yield Finding("warning", Fault(cause, "sigma", model.file), _SHARED_CAUSES)


def _of_fault(
    model: Model, meters: Meters, tied: Sequence[MeterHealth | NetworkFinding], frames: int
) -> Finding:
    first = tied[0]
    cause, fix, lasts = f" {first.summary}", first.advice, frames >= SNAPSHOTS_FOR_A_PATTERN
    if first.ties:
        cause += f" (or else the fault is in {listed(first.ties)}: the readings fit each as well)"
    if first.until:
        cause += f", until {first.until:%Y-%m-%d %H:%M:%S %Z}"
    if isinstance(first, NetworkFinding):
        fault = Fault(f"the {first.name}{cause}", file=model.network_file)
    else:
        column = next((name for name in first.changes if name != "in_use"), None)
        line = meters[meters.index[first.id]].line
        fault = Fault(f"meter {first.id!r:.60}{cause}", column, model.file, line)
        lasts |= first.finding == "reversed"
        fix = _LOOK_INTO if fix and first.finding == "bias" and not column else fix
    level_is_warning = lasts and first.until is None
    return Finding("warning" if level_is_warning else "note", fault, _TIED if first.ties else fix)


def _of_corrections(sample: SnapshotSample, corrections: Corrections) -> Iterator[Finding]:
    """A finding for each meter, or one for all that have the same sort of mistake."""
    sorts: dict[tuple[bool, ...], list[int]] = defaultdict(list)
    for place, correction in sorted(corrections.items()):
        if correction != Correction():
            sorts[bool(correction.unit), correction.reversed, bool(correction.angle_unit)] += [
                place
            ]
    for places in sorts.values():
        meters = [sample.meters[place] for place in places]
        changes = [
            corrections[place].changes(meter, sample.corrected_meter(place, corrections[place]))
            for place, meter in zip(places, meters, strict=True)
        ]
        if len(places) > MOST_ALIKE:
            fixes = Counter(
                f"{_fix({k: v for k, v in change.items() if k != 'sigma'})} for {{}} {meter.kind}"
                for meter, change in zip(meters, changes, strict=True)
            )
            fix = listed([words.format(count) + " meters" for words, count in fixes.items()])
            fix += "; give their sigmas in that unit" * any("sigma" in each for each in changes)
            symptom = corrections[places[0]].symptom(meters[0])
            cause = f"{len(places)} meters share a mistake: {listed([m.id for m in meters])}"
            cause += f". The first {symptom}"
            yield Finding("warning", Fault(cause, next(iter(changes[0])), sample.model.file), fix)
            continue
        for place, meter, change in zip(places, meters, changes, strict=True):
            cause = f"meter {meter.id!r:.60} {corrections[place].symptom(meter)}"
            fault = Fault(cause, next(iter(change)), sample.model.file, meter.line)
            yield Finding("warning", fault, _fix(change))


def _fix(changes: dict[str, str]) -> str:
    return "set " + " and ".join(f"{name} to {text}" for name, text in changes.items())


def _unexplained(sample: SnapshotSample, place: int, predicted: Floats) -> Finding:
    """For a meter that reads far from what the network can have, in every unit."""
    meters, snapshot = sample.meters, int(sample.sent[:, place].argmax())
    meter, sent = meters[place], sample.reading(snapshot, place)
    [expected] = meters.readings(predicted[snapshot], np.array([place])).values()
    cause = f"meter {meter.id!r:.60} reads {_text(sent)}"
    if np.isfinite(expected).all():
        cause += f" where the others give {_text(expected)}"
    else:
        [expected] = meters.readings(sample.expected, np.array([place])).values()
    usual = max(abs(np.atleast_1d(expected)[0]), 5 * meter.sigma)
    if abs(np.atleast_1d(sent)[0]) > WRONG_UNIT_RATIO * usual:
        fault = Fault(
            f"{cause}: it looks to be in the wrong unit", "unit", sample.model.file, meter.line
        )
        return Finding("warning", fault, _NO_UNIT_FITS)
    lasts = sample.sent[:, place].sum() >= SNAPSHOTS_FOR_A_PATTERN
    return Finding(
        "warning" if lasts else "note",
        Fault(cause, None, sample.model.file, meter.line),
        _LOOK_INTO,
    )


def _unobservable(sample: SnapshotSample, estimator: Estimator, file: str) -> Iterator[Finding]:
    meters, unseen = sample.meters, np.zeros(len(sample.network.buses))
    for snapshot, sent in zip(sample.snapshots, sample.sent, strict=True):
        missing = meters.names(~sent & (meters.sigma > 0))
        system = system_of(estimator, Configuration(snapshot.switching, missing))
        unseen += system.model.topology.live & ~system.observable_buses
    buses = [
        sample.network.buses.ids[b] for b in np.flatnonzero(2 * unseen > len(sample.snapshots))
    ]
    if buses := [bus for bus in buses if bus not in sample.model.unobservable]:
        cause = f"most snapshots leave {buses_named(buses)} unobservable"
        yield Finding("warning", Fault(cause, file=file), "see to the meters that have no reading")


def _text(reading: Reading) -> str:
    return " at ".join(f"{number:.4g}" for number in np.atleast_1d(reading))
