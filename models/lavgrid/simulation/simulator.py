"""Snapshots of a simulated grid, as its meters would report them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Complexes, Floats, Mask
from lavgrid.simulation.operation import Demand, Schedule, find_stage
from lavgrid.simulation.scenario import Scenario

START = datetime(2026, 1, 1, tzinfo=UTC)
"""The time of the first frame. It is fixed, so that a seed always gives the same snapshots."""

RATE_RANGE = (1e-5, 1_000_000)
"""Frames a second: from about one a day, to where times in microseconds would repeat."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A snapshot, and the truth that it hides."""

    snapshot: Snapshot
    voltage: Complexes
    """By bus, in per unit; NaN where the bus is dead."""
    gross: tuple[str, ...]
    """The meters whose reading has a gross error."""


class Simulator:
    """An endless iterator of frames, `rate` to a second. Their snapshots' ids count from 0.

    Load, outages, noise, gross errors and missing readings each have a random stream of their
    own, so two scenarios with one seed differ only in what was changed.
    Raises InputError if the scenario does not fit the network.
    """

    def __init__(
        self,
        meters: Meters,
        scenario: Scenario | None = None,
        *,
        seed: int = 0,
        grid: str = "default",
        rate: float = 10.0,
    ) -> None:
        low, high = RATE_RANGE
        if not low <= rate <= high:
            raise InputError(Fault(f"must be from {low:.5f} to {high:,}, not {rate}", "rate"))
        self._meters, self._grid, self._rate = meters, grid, rate
        self._scenario = scenario = scenario or Scenario()
        load, outages, self._noise, self._gross, self._loss = np.random.default_rng(seed).spawn(5)
        network = meters.network
        self._demand = Demand(network, scenario.load_swing, load)
        self._schedule = Schedule(network, scenario, outages)
        self._stage = lru_cache(2)(lambda opened: find_stage(network, opened))
        self._model = lru_cache(2)(lambda topology: AcModel(topology, meters))
        self._number = 0

    def __iter__(self) -> Iterator[Frame]:
        return self

    def __next__(self) -> Frame:
        return self.step()

    def step(
        self, *, open: tuple[str, ...] | None = None, errors: Mapping[str, float] | None = None
    ) -> Frame:
        """The next frame.

        `open` names its open branches, in place of the scenario's. `errors` adds gross errors,
        in sigmas by meter id; a phasor's goes to its real part.
        """
        meters, number, errors = self._meters, self._number, errors or {}
        unknown = errors.keys() - meters.index.keys()
        raise_if_any(Fault(f"there is no meter {name!r:.60}", "errors") for name in sorted(unknown))
        stage = self._schedule.stage(number) if open is None else self._stage(open)
        topology, variables = stage.topology, self._demand.solve(stage, number)
        rows = self._model(topology).measure(variables)

        gross = self._draw_gross(topology, rows)
        for name, sigmas in errors.items():
            gross[meters.first_row[meters.index[name]]] += sigmas
        noise = self._scenario.noise * self._noise.standard_normal(len(rows))
        rows = rows + (noise + gross) * meters.sigma[meters.row_meter]
        reporting = self._loss.random(len(meters)) >= self._scenario.missing_share
        # An exact constraint that is left out would read as zero.
        reporting |= meters.sigma == 0
        spoiled = np.logical_or.reduceat(gross != 0, meters.first_row) & reporting

        self._number += 1
        snapshot = Snapshot(
            meters.readings(rows, np.flatnonzero(reporting)),
            stage.switching,
            grid=self._grid,
            time=START + timedelta(seconds=number / self._rate),
            id=number,
        )
        voltage = np.where(topology.live, variables[topology.node], np.nan)
        return Frame(snapshot, voltage, meters.names(spoiled))

    def _draw_gross(self, topology: Topology, rows: Floats) -> Floats:
        """By row, in sigmas: up or down, and for a phasor in any direction."""
        meters, scenario = self._meters, self._scenario
        struck = (self._gross.random(len(meters)) < scenario.gross_share) & self._in_use(topology)
        turn = np.exp(2j * np.pi * self._gross.random(len(meters)))
        direction = np.where(meters.is_phasor, turn, np.sign(turn.real))
        would_be_negative = rows[meters.first_row] < scenario.gross_sigmas * meters.sigma
        direction[np.isin(meters.kind, ("vm", "im")) & would_be_negative] = 1
        error = direction * struck * scenario.gross_sigmas
        by_row: Floats = error.imag[meters.row_meter]
        by_row[meters.first_row] = error.real
        return by_row

    def _in_use(self, topology: Topology) -> Mask:
        """The meters in which an error can matter."""
        meters = self._meters
        connected = np.isin(meters.branch, [NO_BRANCH, *np.flatnonzero(topology.closed)])
        return connected & topology.live[meters.bus] & (meters.sigma > 0)
