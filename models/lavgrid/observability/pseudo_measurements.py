"""Pseudo-measurements: the fewest guessed injections that make the rest of a grid observable.

Each adds one to the rank of H. So it is critical: it has no residual, and cannot pull against a
meter.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, sparse

from lavgrid.grid.network import Network
from lavgrid.grid.node_breaker.substations import first_connected
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.meter import AddedMeter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Matrix,
    entry_rows,
    scale_rows,
    sums_at,
)
from lavgrid.numerics.cache import Cache
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.islands import NO_ISLAND
from lavgrid.observability.observed_system import ObservedSystem

OWN_ERROR = 0.4
COMMON_ERROR = 0.25
"""As shares of a bus's power in the file: the standard deviation of its own departure from that,
and of the departure that all buses share, as between night and day."""

LEAST_SHARE = 0.1
"""No bus is taken to be smaller than this share of the mean load."""

REACTIVE_SHARE = 0.5
"""Nor is its reactive power taken to be less than this share of its active power."""

READINGS_IN_SIGMAS = 50.0
"""If the file has no load, the mean load is taken to be so many sigmas of the usual power meter."""

SETPOINT_SIGMA_PU = 0.03

RANK_TOLERANCE = 1e-8
"""With rows of unit length, a direction that moves them less than this is not seen."""

VAGUE_PU = 0.05
"""A real meter that would give a voltage or angle no better than this is not taken to give it."""

STREAMS_KEPT = 16


def pseudo_meters(meters: Meters, kinds: tuple[str, ...]) -> list[AddedMeter]:
    """List the pseudo-measurements from which each configuration chooses.

    Args:
        meters: The user's meters.
        kinds: The kinds of meter that the model can use.
    Returns:
        P and Q at each bus that is not inside equipment, and the voltage at each generator's.
    """
    network, ids = meters.network, meters.network.buses.ids
    size, generating = _sizes(meters), np.unique(network.generators.bus)
    if network.substations:
        yard = network.substations.yard[: len(size)]
        generating = np.flatnonzero(np.isin(yard, yard[generating]))
    outside = np.setdiff1d(np.flatnonzero(network.buses.in_service), network.buses.internal)
    sigmas = {"p": OWN_ERROR * size.real, "q": OWN_ERROR * size.imag}
    sigmas["vm"] = np.full(len(size), SETPOINT_SIGMA_PU)
    return [
        AddedMeter(f"pseudo {kind} {ids[bus]}", kind, ids[bus], float(sigma[bus]), unit="pu")
        for kind, sigma in sigmas.items()
        if kind in kinds
        for bus in (generating if kind == "vm" else outside).tolist()
    ]


def _sizes(meters: Meters) -> Complexes:
    """By bus, how large its P and its Q may be in pu, whichever devices are switched to it."""
    network, count = meters.network, len(meters.network.buses)
    equipment, generators = network.equipment, network.generators
    listed = sums_at(equipment.bus, _unsigned(equipment.power), count)
    gross = _unsigned(network.buses.load) + sums_at(
        generators.bus, _unsigned(generators.power), count
    )
    size = _larger(_larger(listed, gross), _unsigned(_filed(Topology(network))[0]))

    loads = abs(network.buses.load[network.buses.load != 0])
    powers = meters.sigma[np.isin(meters.kind, ("p", "q", "im", "i_phasor")) & (meters.sigma > 0)]
    if not len(loads):
        loads = READINGS_IN_SIGMAS * np.median(powers if len(powers) else [0.01], keepdims=True)
    # The file says nothing of the size of equipment that it has at rest.
    idle = np.isin(np.arange(count), network.equipped) & (gross == 0)
    idle[equipment.bus[equipment.injects & ~equipment.generates & (equipment.power == 0)]] = True
    size = size + idle * loads.max()
    if network.substations:
        yard = network.substations.yard[:count]
        size = sums_at(yard, size, count)[yard]
    active = np.maximum(size.real, LEAST_SHARE * loads.mean())
    return _larger(size, active + 1j * REACTIVE_SHARE * active)


def _unsigned(power: Complexes) -> Complexes:
    return np.asarray(abs(power.real) + 1j * abs(power.imag), complex)


def _larger(one: Complexes, other: Complexes) -> Complexes:
    return np.asarray(np.fmax(one.real, other.real) + 1j * np.fmax(one.imag, other.imag), complex)


def _scheduled(network: Network) -> Complexes:
    generators = network.generators
    return sums_at(generators.bus, generators.power, len(network.buses)) - network.buses.load


def _filed(topology: Topology) -> tuple[Complexes, Floats]:
    """Each bus's injection and voltage in the file's power flow, or else as the file sets them."""
    network = topology.network
    if (variables := solve_power_flow(topology)) is not None:
        voltage = variables[topology.node]
        return voltage * np.conj(np.asarray(topology.bus_current @ variables)), np.abs(voltage)
    setpoint = np.ones(len(network.buses))
    setpoint[network.generators.bus] = network.generators.setpoint
    return _scheduled(network), setpoint


def completed(system: ObservedSystem) -> Mask | None:
    """Choose the rows that determine what a system's own readings do not, and no more.

    Real meters that look into the unobservable part go first, and then the pseudo-measurements that
    tell most. A real one that would then be redundant stays unused, since the guesses would act
    through it on the observable part. An island without any reading gets none: it may be dead.

    Args:
        system: It has pseudo-measurements among its meters, but none that reports.
    Returns:
        The meters to use, of shape (meters,). None if no pseudo-measurement is needed.
    """
    model, meters, island = system.model, system.model.meters, system.model.topology.island
    directions, moves_voltage = _unseen_directions(system)
    if not moves_voltage.any():
        return None
    heard = island[meters.bus[system.present & (meters.sigma > 0)]]
    offered = meters.is_pseudo & model.usable & np.isin(island[meters.bus], heard)
    unused = system.present & ~system.active & ~meters.is_ammeter
    rows = np.flatnonzero((offered | unused)[meters.row_meter])
    design = model.decoupled(system.jacobian) if isinstance(model, AcModel) else system.jacobian
    lengths = np.sqrt((design * design).sum(axis=1))[rows]
    matrix = scale_rows(design[rows], 1 / np.where(lengths > 0, lengths, 1)) @ directions
    strength = lengths * cap_exact_weights(meters.weight)[meters.row_meter[rows]]
    chosen = np.zeros(len(meters), bool)
    for own, columns in _blocks(matrix):
        meter, block = meters.row_meter[rows[own]], matrix[own][:, columns]
        if moves_voltage[columns].any():
            chosen[meter[_independent(block, strength[own], offered[meter])]] = True
    return system.active | chosen if (chosen & offered).any() else None


def _unseen_directions(system: ObservedSystem) -> tuple[Matrix, Mask]:
    """The changes of state that move no active row, as columns; and which ones move a voltage.

    They are each unobservable state alone, and the turn of each observable island.
    """
    parts, buses = system.model.parts, len(system.model.topology.node)
    hidden = np.flatnonzero(system.unobservable_states)
    turning = np.flatnonzero(system.island[:buses] != NO_ISLAND)
    references, turn = np.unique(system.island[turning], return_inverse=True)
    rows = np.append(hidden, parts * turning)
    columns = np.append(np.arange(len(hidden)), len(hidden) + turn)
    shape = len(system.free), len(hidden) + len(references)
    directions = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    return directions, np.append(hidden < parts * buses, np.ones(len(references), bool))


def _blocks(matrix: Matrix) -> Iterator[tuple[Indices, Indices]]:
    """The rows and columns of each part of a matrix that shares none with the rest."""
    count, entries = matrix.shape[0], abs(matrix.data) > RANK_TOLERANCE
    edges = np.stack([entry_rows(matrix), count + matrix.indices])[:, entries]
    label = first_connected(edges, sum(matrix.shape))
    for part in np.unique(label[edges[0]]):
        yield np.flatnonzero(label[:count] == part), np.flatnonzero(label[count:] == part)


def _independent(rows: Matrix, strength: Floats, last: Mask) -> Indices:
    """The rows that a pivoted QR takes to span them all, turning to the `last` ones last."""
    unseen: Floats = np.eye(rows.shape[1])
    chosen: list[int] = []
    for group, least in ((np.flatnonzero(~last), 1 / VAGUE_PU), (np.flatnonzero(last), 0.0)):
        if len(group) and unseen.size:
            seen = (rows[group] @ unseen).T
            seen[:, np.linalg.norm(seen, axis=0) < RANK_TOLERANCE] = 0.0
            basis, triangle, order = linalg.qr(seen * strength[group], pivoting=True)
            pivots = abs(triangle.diagonal())
            taken = group[order[: len(pivots)]]
            rank = int(np.cumprod(pivots > least + RANK_TOLERANCE * strength[taken]).sum())
            chosen += taken[:rank].tolist()
            unseen = np.asarray(unseen @ basis[:, rank:], float)
    return np.array(chosen, np.intp)


@dataclass(frozen=True, eq=False)
class _Known:
    """By row, the last value that real meters determined, or NaN."""

    time: datetime
    values: Floats
    scheduled: Complexes
    """What the file had at the row's bus then. It changes if devices are switched to or from it."""


class PseudoValues:
    """The values of the pseudo-measurements. Threads may share this.

    Args:
        remembers: Whether a stream's last estimate of an injection goes before the file's.
    """

    def __init__(self, remembers: bool) -> None:
        self.remembers = remembers
        self._known: Cache[_Known] = Cache(STREAMS_KEPT)
        self._filed: WeakKeyDictionary[MeasurementModel, Floats] = WeakKeyDictionary()

    def rows(self, model: MeasurementModel, snapshot: Snapshot) -> Floats:
        """A value in pu for each row. Only those of pseudo-measurements mean anything."""
        if (values := self._filed.get(model)) is None:
            bus, (power, voltage) = _row_bus(model), _filed(model.topology)
            kinds = [model.row_kind == "p", model.row_kind == "q"]
            values = np.select(kinds, [power.real[bus], power.imag[bus]], voltage[bus])
            self._filed[model] = values
        if (known := self._known.get(snapshot.grid)) is None or known.time > snapshot.time:
            return values
        same = np.isclose(known.scheduled, _scheduled(model.topology.network)[_row_bus(model)])
        return np.where(same & ~np.isnan(known.values), known.values, values)

    def remember(
        self, measured: ObservedSystem, snapshot: Snapshot, state: Floats, doubtful: Mask
    ) -> None:
        """Keep the injections that real meters determine.

        Args:
            measured: The snapshot's system without pseudo-measurements.
            snapshot: It names the stream.
            state: Its estimate.
            doubtful: The buses at which that is not to be trusted.
        """
        model, bus = measured.model, _row_bus(measured.model)
        sound = measured.predictable_rows & model.usable[model.meters.row_meter] & ~doubtful[bus]
        values, scheduled = model.predict(state), _scheduled(model.topology.network)[bus]
        known = self._known.get(snapshot.grid)
        if known is None or known.time > snapshot.time:
            known = _Known(snapshot.time, np.full(len(values), np.nan), scheduled)
        values = np.where(sound, values, known.values)
        scheduled = np.where(sound, scheduled, known.scheduled)
        self._known.put(snapshot.grid, _Known(snapshot.time, values, scheduled))


def _row_bus(model: MeasurementModel) -> Indices:
    return model.meters.bus[model.meters.row_meter]
