"""Reports meters that look reversed or in the wrong unit, judged from a sample of snapshots."""

from collections.abc import Iterator, Sequence

import numpy as np

from lavgrid.checks.correction_search import CorrectionSearch
from lavgrid.checks.findings import Finding
from lavgrid.checks.network_and_meters import Model, buses_named
from lavgrid.checks.sample import SnapshotSample
from lavgrid.checks.systematic_errors import find_systematic_errors
from lavgrid.errors import Fault
from lavgrid.measurement.snapshot import Reading, Snapshot
from lavgrid.wording import listed

SNAPSHOTS_FOR_A_PATTERN = 3
"""With fewer snapshots, an unexplained disagreement may be a transient error."""

MOST_UNEXPLAINED = 5
MOST_UNEXPLAINED_SHARE = 0.2
"""If the meters that disagree without explanation exceed both limits, they have a common cause."""

_SHARED_CAUSES = (
    "give each sigma in its meter's unit, as 800 for 0.8 MW in kW, "
    "and see that the network and its switching are those of the snapshots"
)
_LOOK_INTO = "check its bus, branch, unit, scale and sigma, and the status of the branches near it"
_NO_UNIT_FITS = "give its unit, or a scale. Volts and amperes need a base voltage in the network"
_WRONG_UNIT_RATIO = 20.0


def check_wiring(model: Model, snapshots: Sequence[Snapshot], file: str) -> Iterator[Finding]:
    """Yield findings on meters that disagree with the rest. `file` names the snapshots."""
    sample = SnapshotSample(model, snapshots)
    search = CorrectionSearch(sample, find_systematic_errors(sample))
    persistent = 2 * search.excluded.sum(axis=0) > sample.sent.sum(axis=0)
    # Implausible readings are wrong however many there are, so they are not counted here.
    count = (persistent & ~sample.implausible(search.meters).any(axis=0)).sum()
    reporting = sample.sent.any(axis=0).sum()
    if count > max(MOST_UNEXPLAINED, MOST_UNEXPLAINED_SHARE * reporting):
        cause = f"{count} of {reporting} meters disagree with the others: too many to blame any one"
        yield Finding("warning", Fault(cause, file=model.file), _SHARED_CAUSES)
        persistent[:] = False
    for place in sorted({*np.flatnonzero(persistent).tolist(), *search.corrections}):
        meter, transient = sample.meters[place], False
        if persistent[place]:
            column, cause, fix = _unexplained(sample, search, place)
            transient = not column and sample.sent[:, place].sum() < SNAPSHOTS_FOR_A_PATTERN
        else:
            correction = search.corrections[place]
            changes = correction.changes(meter, search.meters[place])
            column, cause = next(iter(changes)), correction.symptom(meter)
            fix = "set " + " and ".join(f"{name} to {text}" for name, text in changes.items())
        if others := [sample.meters.ids[other] for other in search.alternatives.get(place, ())]:
            cause += f" (or else the fault is in {listed(others)}: too few meters tell them apart)"
        fault = Fault(f"meter {meter.id!r:.60} {cause}", column, model.file, meter.line)
        yield Finding("note" if transient else "warning", fault, fix)
    yield from _of_fits(sample, search, file)


def _unexplained(
    sample: SnapshotSample, search: CorrectionSearch, place: int
) -> tuple[str | None, str, str]:
    """Return the column, cause and fix for a meter that no correction explains."""
    meters, snapshot = sample.meters, int(search.excluded[:, place].argmax())
    given, variance = search.fits[snapshot].others_give(place)
    rows = np.zeros(len(meters.row_meter))
    rows[meters.row_meter == place] = given
    [expected] = meters.readings(rows, np.array([place])).values()
    sent = sample.reading(snapshot, place)
    cause = f"reads {_text(sent)}"
    if np.isfinite(variance).all():
        cause += f" where the others give {_text(expected)}"
    usual = max(abs(np.atleast_1d(expected)[0]), 5 * meters[place].sigma)
    if abs(np.atleast_1d(sent)[0]) > _WRONG_UNIT_RATIO * usual:
        return "unit", f"{cause}: it looks to be in the wrong unit", _NO_UNIT_FITS
    return None, cause, _LOOK_INTO


def _of_fits(sample: SnapshotSample, search: CorrectionSearch, file: str) -> Iterator[Finding]:
    fits = search.fits
    if 2 * sum(not fit.converged for fit in fits) > len(fits):
        fault = Fault("no state of the network fits most of the snapshots", file=file)
        yield Finding("warning", fault, "see that they are of this network, and check all units")
    systems = (fit.system for fit in fits)
    unseen = np.sum(
        [system.model.topology.live & ~system.observable_buses for system in systems], axis=0
    )
    buses = [sample.network.buses.ids[bus] for bus in np.flatnonzero(2 * unseen > len(fits))]
    if buses := [bus for bus in buses if bus not in sample.model.unobservable]:
        cause = f"most snapshots leave {buses_named(buses)} unobservable"
        yield Finding("warning", Fault(cause, file=file), "see to the meters that have no reading")


def _text(reading: Reading) -> str:
    return " at ".join(f"{number:.4g}" for number in np.atleast_1d(reading))
