"""The numbers that the page shows and keeps for one estimate: voltages, flows and residuals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from msgspec import UNSET

from lavgrid import Flows, InputError, Switching, compute_flows
from lavgrid._service import USUAL_VM_PU, Floats, resolve
from lavstream.messages import EstimateMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.snapshots import SolvedSnapshot

COLUMNS = {
    "buses": (
        *("vm_pu", "vm_sd_pu", "va_deg", "va_sd_deg"),
        *("p_injected_mw", "p_injected_sd_mw", "q_injected_mvar", "q_injected_sd_mvar"),
    ),
    "branches": (
        *("p_from_mw", "p_from_sd_mw", "q_from_mvar", "q_from_sd_mvar"),
        *("p_to_mw", "p_to_sd_mw", "q_to_mvar", "q_to_sd_mvar"),
        *("loading_percent", "loading_sd_percent", "closed"),
    ),
    "meters": ("measured", "measured_angle", "estimated", "estimated_angle", "sigmas"),
}
"""The columns of each table. They are the archive's too: a change needs a new version of it."""

NUMBER = np.dtype("<f4")
"""The archive keeps seven digits. So does the latest frame, to look the same when it is past."""

_PLACES = {name: (table, k) for table, names in COLUMNS.items() for k, name in enumerate(names)}


@dataclass(frozen=True)
class Names:
    """The rows of each table, and the meters' units. What is not known is empty."""

    buses: tuple[str, ...]
    branches: tuple[str, ...]
    meters: tuple[str, ...]
    units: tuple[str, ...]

    def of(self, table: str) -> tuple[str, ...]:
        return {"buses": self.buses, "branches": self.branches, "meters": self.meters}[table]

    def fit(self, display: DisplayData) -> bool:
        """Whether these are the names in a grid's files."""
        return self == _names_in(display)


@dataclass(frozen=True, eq=False)
class FrameValues:
    """One estimate's numbers. Each table has the shape (rows, columns), and NaN is unknown."""

    names: Names
    tables: Mapping[str, Floats]

    def __getitem__(self, column: str) -> Floats:
        table, place = _PLACES[column]
        return self.tables[table][:, place]


def derive_values(frame: ResultFrame, display: DisplayData | None) -> FrameValues:
    """Compute all that follows from an estimate, its snapshot and its grid's files.

    Args:
        frame: The estimate, and its snapshot if that was seen.
        display: The grid's files, if they were given. They are not used unless they fit.
    """
    estimate, display = frame.estimate, fitting(display, frame.estimate)
    snapshot = solved_snapshot(frame, display)
    known = {name: bus_column(estimate, name) for name in COLUMNS["buses"][:4]}
    if flows := flows_of(estimate, display, snapshot.switching if snapshot else None):
        known |= {name: each for name, each in vars(flows).items() if name in _PLACES}
        known["loading_sd_percent"] = loading_sd_percent(flows)
    if display and snapshot:
        known["closed"] = _closed(display, snapshot.switching)
        # A reload may have changed the meters since.
        if (residuals := snapshot.residuals) and snapshot.meter_ids == display.meters.ids:
            columns = *residuals.measured.T, *residuals.estimated.T, residuals.sigmas
            known |= zip(COLUMNS["meters"], columns, strict=True)
    branches = flows.branches if flows else ()
    names = _names_in(display) if display else Names(tuple(estimate.buses), branches, (), ())
    tables = {t: np.full((len(names.of(t)), len(COLUMNS[t])), np.nan, NUMBER) for t in COLUMNS}
    for column, values in known.items():
        table, place = _PLACES[column]
        tables[table][:, place] = values
    return FrameValues(names, {name: table.astype(float) for name, table in tables.items()})


def solved_snapshot(frame: ResultFrame, display: DisplayData | None) -> SolvedSnapshot | None:
    """A frame's switching state and residuals. None without its snapshot, or files that fit."""
    if (display := fitting(display, frame.estimate)) is None or frame.snapshot is None:
        return None
    if isinstance(frame.snapshot, SolvedSnapshot):
        return frame.snapshot
    vm_pu, va_deg = (bus_column(frame.estimate, name) for name in ("vm_pu", "va_deg"))
    references = frame.estimate.angle_references or ()
    return frame.snapshot.solved(display.meters, vm_pu, va_deg, references)


def fitting(display: DisplayData | None, estimate: EstimateMessage) -> DisplayData | None:
    """The display data if they have the estimate's buses and branches, and else None."""
    if display is None or tuple(estimate.buses) != display.network.buses.ids:
        return None
    flows = estimate.flows
    same_branches = flows is UNSET or tuple(flows.branches) == display.network.branch_names
    return display if same_branches else None


def bus_column(estimate: EstimateMessage, name: str) -> Floats:
    """One of an estimate's lists, of shape (buses,). NaN where an older worker omits it."""
    return np.array(getattr(estimate, name) or [None] * len(estimate.buses), float)


def vm_limits(display: DisplayData | None, buses: int) -> tuple[Floats, Floats]:
    """Each bus's lowest and highest allowed voltage in pu: the files', or else the usual ones."""
    if display:
        return display.limits.vm_min_pu, display.limits.vm_max_pu
    low, high = (np.full(buses, usual) for usual in USUAL_VM_PU)
    return low, high


def flows_of(
    estimate: EstimateMessage, display: DisplayData | None, switching: Switching | None
) -> Flows | None:
    """The flows in the message, or else those that follow from its voltages, or else None."""
    if (sent := estimate.flows) is not UNSET:
        columns = {name: np.array(column, float) for name, column in sent.columns().items()}
        return Flows(tuple(sent.branches), **columns)
    if display is None or switching is None:
        return None
    try:
        return compute_flows(
            display.network,
            bus_column(estimate, "vm_pu"),
            bus_column(estimate, "va_deg"),
            switching,
            rating_mva=display.limits.rating_mva,
            angle_references=estimate.angle_references or (),
        )
    except InputError:
        return None


def loading_sd_percent(flows: Flows) -> Floats:
    """The most that each loading's standard deviation can be, however P and Q are correlated."""
    powers = [[flows.p_from_mw, flows.q_from_mvar], [flows.p_to_mw, flows.q_to_mvar]]
    sds = [[flows.p_from_sd_mw, flows.q_from_sd_mvar], [flows.p_to_sd_mw, flows.q_to_sd_mvar]]
    if any(each is None for end in sds for each in end):
        return np.full(len(flows.branches), np.nan)
    size = np.nan_to_num(np.abs(powers))  # The DC model has no reactive power.
    squares, spread = (size**2).sum(axis=1), np.where(size > 0, size * sds, 0).sum(axis=1)
    fuller = squares.argmax(axis=0), np.arange(len(flows.branches))
    share = spread[fuller] / np.where(squares[fuller] > 0, squares[fuller], np.nan)
    return np.asarray(flows.loading_percent * share)


def _closed(display: DisplayData, switching: Switching) -> Floats:
    try:
        positions = resolve(display.network, switching)
    except InputError:
        return np.full(len(display.network.branches), np.nan)
    return (positions.from_closed & positions.to_closed).astype(float)


def _names_in(display: DisplayData) -> Names:
    network = display.network
    return Names(network.buses.ids, network.branch_names, display.meters.ids, display.units)
