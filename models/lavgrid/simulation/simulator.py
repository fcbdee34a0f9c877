"""The simulator: snapshots of a simulated grid, as its meters would report them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import lru_cache

import numpy as np

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Complexes, Floats, Mask
from lavgrid.reprs import short_repr
from lavgrid.simulation.operation import Demand, Schedule, solve_switching
from lavgrid.simulation.scenario import Scenario

START = datetime(2026, 1, 1, tzinfo=UTC)
"""The time of the first frame. It is fixed, so that a seed always gives the same snapshots."""

RATE_RANGE = (1e-5, 1_000_000)
"""Frames a second: from about one a day, to where times in microseconds would repeat."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A simulated snapshot, with the true state and the errors that were put in.

    Attributes:
        snapshot: The readings and the switching state.
        voltage: The true complex voltages in pu, of shape (buses,). NaN at a dead bus.
        gross: The ids of the meters whose reading has a gross error.
    """

    snapshot: Snapshot
    voltage: Complexes
    gross: tuple[str, ...]

    __repr__ = short_repr


class Simulator:
    """An endless iterator of simulated frames. Their snapshots' ids count from 0.

    Load, outages, noise, gross errors and missing readings each have their own random stream, so
    two scenarios with the same seed differ only in what was changed.

    Args:
        meters: The meters, and through them the network.
        scenario: What happens to the grid and its meters. By default, `Scenario()`.
        seed: The seed of all random streams.
        grid: The grid's name in the snapshots.
        rate: Frames per second. It sets the snapshots' times; the iterator never waits.
    Raises:
        InputError: The rate is out of range, the scenario names an unknown branch, or one of its
            switching states has no power flow.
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
        self._stage = lru_cache(2)(lambda opened: solve_switching(network, opened))
        self._model = lru_cache(2)(lambda topology: AcModel(topology, meters))
        self._number = 0

    def __repr__(self) -> str:
        return f"<Simulator: {len(self._meters)} meters, at frame {self._number}>"

    def __iter__(self) -> Iterator[Frame]:
        return self

    def __next__(self) -> Frame:
        return self.step()

    def step(
        self, *, open: tuple[str, ...] | None = None, errors: Mapping[str, float] | None = None
    ) -> Frame:
        """Simulate the next frame.

        Args:
            open: The names of the branches that are open in this frame, in place of the scenario's.
            errors: Gross errors to add, in sigmas by meter id. A phasor's goes to its real part.
        Returns:
            The frame.
        Raises:
            InputError: A branch or meter is unknown, or the switching state has no power flow.
        """
        meters, number, errors = self._meters, self._number, errors or {}
        unknown = errors.keys() - meters.index.keys()
        raise_if_any(Fault(f"there is no meter {name!r:.60}", "errors") for name in sorted(unknown))
        stage = self._schedule.stage(number) if open is None else self._stage(open)
        topology, variables = stage.topology, self._demand.solve(stage, number)
        model = self._model(topology)
        z = model.measure(model.with_feeders(variables))

        gross = self._draw_gross(model, z)
        for name, sigmas in errors.items():
            gross[meters.first_row[meters.index[name]]] += sigmas
        noise = self._scenario.noise * self._noise.standard_normal(len(z))
        z = z + (noise + gross) * meters.sigma[meters.row_meter]
        reporting = self._loss.random(len(meters)) >= self._scenario.missing_share
        # An exact constraint that is left out would read as zero.
        reporting |= meters.sigma == 0
        has_gross_error = np.logical_or.reduceat(gross != 0, meters.first_row) & reporting

        self._number += 1
        snapshot = Snapshot(
            meters.readings(z, np.flatnonzero(reporting)),
            stage.switching,
            grid=self._grid,
            time=START + timedelta(seconds=number / self._rate),
            id=number,
        )
        voltage = np.where(topology.live, variables[topology.node], np.nan)
        return Frame(snapshot, voltage, meters.names(has_gross_error))

    def _draw_gross(self, model: AcModel, z: Floats) -> Floats:
        """By row, in sigmas: up or down, and for a phasor in any direction."""
        meters, scenario = self._meters, self._scenario
        struck = (self._gross.random(len(meters)) < scenario.gross_share) & self._in_use(model)
        turn = np.exp(2j * np.pi * self._gross.random(len(meters)))
        direction = np.where(meters.is_phasor, turn, np.sign(turn.real))
        would_be_negative = z[meters.first_row] < scenario.gross_sigmas * meters.sigma
        direction[np.isin(meters.kind, ("vm", "im")) & would_be_negative] = 1
        error = direction * struck * scenario.gross_sigmas
        by_row: Floats = error.imag[meters.row_meter]
        by_row[meters.first_row] = error.real
        return by_row

    def _in_use(self, model: AcModel) -> Mask:
        """The meters in which an error can matter."""
        meters = self._meters
        connected = np.isin(meters.branch, [NO_BRANCH, *np.flatnonzero(model.topology.closed)])
        return connected & model.usable & (meters.sigma > 0)
