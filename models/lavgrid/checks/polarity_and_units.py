"""What a few snapshots say of the meters: which look reversed, or in the wrong unit."""

from collections.abc import Iterator, Sequence

import numpy as np

from lavgrid.checks.correction_search import CorrectionSearch
from lavgrid.checks.findings import Finding
from lavgrid.checks.network_and_meters import Model, buses_named
from lavgrid.checks.sample import Sample
from lavgrid.checks.systematic_errors import shared_mistakes
from lavgrid.errors import Fault
from lavgrid.formats.networks.builder import listed
from lavgrid.measurement.snapshot import Reading, Snapshot

SNAPSHOTS_FOR_A_PATTERN = 3
"""In fewer, a meter that disagrees in no known way may just have had a bad moment."""

MOST_DISSENTERS = 5
MOST_DISSENTING_SHARE = 0.2
"""Where more meters than both disagree in no known way, the cause is one that they share."""

_SHARED_CAUSES = (
    "give each sigma in its meter's unit, as 800 for 0.8 MW in kW, "
    "and see that the network and its switching are those of the snapshots"
)
_LOOK_INTO = "check its bus, branch, unit, scale and sigma, and the status of the branches near it"
_NO_UNIT_FITS = "give its unit, or a scale. Volts and amperes need a base voltage in the network"
_OUT_OF_ALL_PROPORTION = 20.0


def check_wiring(model: Model, snapshots: Sequence[Snapshot], file: str) -> Iterator[Finding]:
    sample = Sample(model, snapshots)
    inquiry = CorrectionSearch(sample, shared_mistakes(sample))
    lasting = 2 * inquiry.aside.sum(axis=0) > sample.sent.sum(axis=0)
    # Wild readings are wrong whatever the others say, however many they are.
    count = (lasting & ~sample.wild(inquiry.meters).any(axis=0)).sum()
    heard = sample.sent.any(axis=0).sum()
    if count > max(MOST_DISSENTERS, MOST_DISSENTING_SHARE * heard):
        cause = f"{count} of {heard} meters disagree with the others: too many to blame any one"
        yield Finding("warning", Fault(cause, file=model.file), _SHARED_CAUSES)
        lasting[:] = False
    for place in sorted({*np.flatnonzero(lasting).tolist(), *inquiry.cure}):
        meter, passing = sample.meters[place], False
        if lasting[place]:
            column, cause, fix = _unexplained(sample, inquiry, place)
            passing = not column and sample.sent[:, place].sum() < SNAPSHOTS_FOR_A_PATTERN
        else:
            remedy = inquiry.cure[place]
            changes = remedy.changes(meter, inquiry.meters[place])
            column, cause = next(iter(changes)), remedy.symptom(meter)
            fix = "set " + " and ".join(f"{name} to {text}" for name, text in changes.items())
        if twins := [sample.meters.ids[twin] for twin in inquiry.twins.get(place, ())]:
            cause += f" (or else the fault is in {listed(twins)}: too few meters tell them apart)"
        fault = Fault(f"meter {meter.id!r:.60} {cause}", column, model.file, meter.line)
        yield Finding("note" if passing else "warning", fault, fix)
    yield from _of_fits(sample, inquiry, file)


def _unexplained(
    sample: Sample, inquiry: CorrectionSearch, place: int
) -> tuple[str | None, str, str]:
    """The column to blame, the cause and the fix."""
    meters, snapshot = sample.meters, int(inquiry.aside[:, place].argmax())
    given, variance = inquiry.fits[snapshot].others_give(place)
    rows = np.zeros(len(meters.row_meter))
    rows[meters.row_meter == place] = given
    [expected] = meters.readings(rows, np.array([place])).values()
    sent = sample.reading(snapshot, place)
    cause = f"reads {_text(sent)}"
    if np.isfinite(variance).all():
        cause += f" where the others give {_text(expected)}"
    usual = max(abs(np.atleast_1d(expected)[0]), 5 * meters[place].sigma)
    if abs(np.atleast_1d(sent)[0]) > _OUT_OF_ALL_PROPORTION * usual:
        return "unit", f"{cause}: it looks to be in the wrong unit", _NO_UNIT_FITS
    return None, cause, _LOOK_INTO


def _of_fits(sample: Sample, inquiry: CorrectionSearch, file: str) -> Iterator[Finding]:
    fits = inquiry.fits
    if 2 * sum(not fit.converged for fit in fits) > len(fits):
        fault = Fault("no state of the network fits most of the snapshots", file=file)
        yield Finding("warning", fault, "see that they are of this network, and check all units")
    views = (fit.system for fit in fits)
    unseen = np.sum(
        [system.model.topology.live & ~system.observable_buses for system in views], axis=0
    )
    buses = [sample.network.buses.ids[bus] for bus in np.flatnonzero(2 * unseen > len(fits))]
    if buses := [bus for bus in buses if bus not in sample.model.unobservable]:
        cause = f"most snapshots leave {buses_named(buses)} unobservable"
        yield Finding("warning", Fault(cause, file=file), "see to the meters that have no reading")


def _text(reading: Reading) -> str:
    return " at ".join(f"{number:.4g}" for number in np.atleast_1d(reading))
