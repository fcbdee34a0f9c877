"""The simulated operation of a grid: its outages, its varying load, and the power flow."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from lavgrid.errors import Fault, InputError
from lavgrid.grid.network import Network
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.switching import Switching
from lavgrid.grid.topology import Topology
from lavgrid.numerics.arrays import Complexes, Floats
from lavgrid.simulation.scenario import RANDOM_OUTAGE, Scenario

LOAD_PERIOD_FRAMES = 600
OWN_PERIOD_FRAMES = (60, 300)
"""All loads follow one slow wave, and each a quicker wave of its own."""

SWING_SHARES = (1.0, 0.5, 0.25)
"""Near voltage collapse the full swing may have no power flow. These are tried in turn."""


@dataclass(frozen=True, eq=False)
class SolvedSwitching:
    """A switching state, and its power flow (`nominal`) at the network file's load."""

    switching: Switching
    topology: Topology
    nominal: Complexes


def solve_switching(network: Network, opened: tuple[str, ...]) -> SolvedSwitching:
    """Solve the power flow with these branches open, at the network file's load.

    Raises:
        InputError: A branch is unknown, or the power flow does not converge.
    """
    switching = Switching(open=opened)
    topology = Topology(network, switching)
    nominal = solve_power_flow(topology)
    if nominal is None:
        state = f"with {' and '.join(opened)} open" if opened else "as its file gives it"
        raise InputError(Fault(f"the power flow of the network does not converge {state}"))
    return SolvedSwitching(switching, topology, nominal)


class Schedule:
    """The switching state of each frame, which alternates between the usual one and an outage."""

    def __init__(self, network: Network, scenario: Scenario, rng: Generator) -> None:
        self._network, self._scenario, self._rng = network, scenario, rng
        self._usual = solve_switching(network, scenario.open)
        self._candidates: list[int] = np.flatnonzero(self._usual.topology.closed).tolist()
        # Trying every outage now reports a wrong one before any frame is produced.
        self._outages = [self._trip(name) for name in scenario.outages]
        self._turn = 0

    def stage(self, frame: int) -> SolvedSwitching:
        turn, tripped = divmod(frame // self._scenario.switch_every, 2)
        if not (tripped and self._outages):
            return self._usual
        place = turn % len(self._outages)
        if turn != self._turn and self._scenario.outages[place] == RANDOM_OUTAGE:
            self._outages[place] = self._trip_any()
        self._turn = turn
        return self._outages[place]

    def _trip(self, name: str) -> SolvedSwitching:
        if name == RANDOM_OUTAGE:
            return self._trip_any()
        self._network.find_switchable([name], "outages")
        return solve_switching(self._network, (*self._scenario.open, name))

    def _trip_any(self) -> SolvedSwitching:
        while self._candidates:
            place = int(self._rng.integers(len(self._candidates)))
            name = self._network.branch_names[self._candidates[place]]
            switching = Switching(open=(*self._scenario.open, name))
            topology = Topology(self._network, switching)
            if np.array_equal(topology.island, self._usual.topology.island):
                nominal = solve_power_flow(topology, start=self._usual.nominal)
                if nominal is not None:
                    return SolvedSwitching(switching, topology, nominal)
            del self._candidates[place]
        cause = "no branch can trip at random: each would split the grid or leave no power flow"
        raise InputError(Fault(cause, "outages"))


class Demand:
    """Loads that move smoothly at constant power factor, and generation that follows their sum."""

    def __init__(self, network: Network, swing: float, rng: Generator) -> None:
        self._swing = swing
        self._period = rng.uniform(*OWN_PERIOD_FRAMES, len(network.buses))
        self._phase = rng.random(len(network.buses))

    def solve(self, stage: SolvedSwitching, frame: int) -> Complexes:
        """The topology's variables at this frame's load."""
        network = stage.topology.network
        load, power = network.buses.load, network.generators.power
        departure, size = self._departure(frame), abs(load.real)
        overall = float(departure @ size / size.sum()) if size.any() else 0.0
        for share in SWING_SHARES if self._swing else ():
            variables = solve_power_flow(
                stage.topology,
                load=load * (1 + share * departure),
                generation=power * (1 + share * overall),
                start=stage.nominal,
            )
            if variables is not None:
                return variables
        return stage.nominal

    def _departure(self, frame: int) -> Floats:
        common = np.sin(2 * np.pi * frame / LOAD_PERIOD_FRAMES)
        own = np.sin(2 * np.pi * (frame / self._period + self._phase))
        return np.asarray(self._swing * (common + own) / 2)
