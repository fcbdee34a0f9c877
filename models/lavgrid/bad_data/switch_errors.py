"""The switches of a node-breaker model whose opposite position is worth a fit."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np

from lavgrid.grid.node_breaker.operations import Operation, operations
from lavgrid.grid.node_breaker.substations import NO_BUS, Connections
from lavgrid.measurement.energised import DEAD_VOLTAGE_PU, signs_of_life
from lavgrid.measurement.sites import NO_DEVICE, NO_END
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.preparation import Observation

MOST_YARDS = 6
"""Those with the most bad meters in and next to them are searched."""

MOST_WAYS_TO_CLOSE = 2
"""Of connecting both ends of one branch."""


class Trial(NamedTuple):
    """Another switching state to try. Both fields hold positions in `switchable_names`."""

    reversed: tuple[int, ...]
    named: tuple[int, ...]
    """Those, and the others whose reversal would have the same effect."""


def silenced(observation: Observation) -> Mask:
    """The meters that read a flow or a voltage, though they are switched off or on a dead bus."""
    model = observation.system.model
    off = observation.reporting & model.understood & ~model.usable
    return off & signs_of_life(model, observation.z)


class SwitchTrials:
    """Turns the evidence of one estimate into trials.

    Args:
        observation: The snapshot.
        connections: Its own switches. The model's may be others with the same electrical effect.
        bad: The meters that the estimate found bad.
    """

    def __init__(self, observation: Observation, connections: Connections, bad: Indices) -> None:
        self._model, self._connections = observation.system.model, connections
        self._substations, self._count = connections.substations, len(self._model.topology.closed)
        self._operations = cache(partial(operations, connections))
        self._bad = np.isin(np.arange(len(self._model.meters)), bad)
        self._silenced = silenced(observation)
        meters = self._model.meters
        self._dead = self._bad & meters.is_voltage & (meters.sizes(observation.z) < DEAD_VOLTAGE_PU)

    def of_branch(self, branch: int) -> Iterator[Trial]:
        """The ways to give a branch its opposite status: by switches, and else by its name."""
        nodes = self._substations.end_node[:, branch].tolist()
        if self._model.topology.closed[branch]:
            yield from (self._trial(each) for node in nodes for each in self._at_terminal(node))
            yield Trial((branch,), (branch,))
        elif parted := [node for node in nodes if self._connections.bus[node] == NO_BUS]:
            ways = product(*map(self._at_terminal, parted))
            yield from (self._trial(*each) for each in islice(ways, MOST_WAYS_TO_CLOSE))
        else:
            yield Trial((branch,), (branch,))

    def in_substations(self) -> list[Trial]:
        """Buses that split or join, devices that connect, bays that move: the likeliest first."""
        meters, yard = self._model.meters, self._substations.yard
        amiss = self._bad | self._silenced
        inside = np.bincount(
            yard[meters.bus], 1.0 * amiss + (self._silenced | self._dead), len(yard)
        )
        near, far = yard[self._substations.end_node]
        pairs = np.unique([[*near, *far], [*far, *near]], axis=1)
        around = inside + np.bincount(
            pairs[0], inside[pairs[1]] * (pairs[0] != pairs[1]), len(yard)
        )
        score = (inside + around) * (around >= 2)
        own = self._by_terminal(amiss)
        ranked = [
            (weight * score[first], self._trial(operation))
            for first in np.argsort(-score, kind="stable")[:MOST_YARDS].tolist()
            if score[first]
            for operation in self._operations(first)
            if (weight := self._weight(operation, own))
        ]
        return [trial for _, trial in sorted(ranked, key=lambda each: -each[0])]

    def _weight(self, operation: Operation, own: Floats) -> float:
        """How likely an operation is, beside others in its yard. `own` counts misfits by node."""
        substations, moved = self._substations, operation.moved
        misfits = float(own[moved].sum())
        if moved[0] < substations.buses:
            return 1.0
        if len(operation.ways[0]) > 1:
            return min(0.4 + misfits / 2, 1.0)
        devices = np.isin(substations.device_node, moved)
        if not devices.any():
            return 0.0  # The end of a branch has its own tests.
        if self._connections.bus[moved[0]] == NO_BUS:
            return 0.5 + misfits
        # A load or generator that is off reads as one that is on and idle. A shunt does not.
        is_shunt = self._model.topology.positions.device_shunt[devices].any()
        return 0.5 + misfits if is_shunt else 0.0

    def _by_terminal(self, chosen: Mask) -> Floats:
        meters, substations = self._model.meters, self._substations
        at_ends = substations.end_node.ravel()[
            meters.terminal[chosen & (meters.terminal != NO_END)]
        ]
        on_devices = substations.device_node[meters.device[chosen & (meters.device != NO_DEVICE)]]
        nodes = np.append(at_ends, on_devices)
        return np.bincount(nodes, minlength=len(substations.yard)).astype(float)

    def _at_terminal(self, node: int) -> list[Operation]:
        """The single switches that connect or disconnect this terminal and its bay alone."""
        bay = self._substations.bay
        return [
            operation
            for operation in self._operations(int(self._substations.yard[node]))
            if node in operation.moved
            and len(operation.ways[0]) == 1
            and (bay[operation.moved] == bay[node]).all()
        ]

    def _trial(self, *chosen: Operation) -> Trial:
        def places(switches: Sequence[int]) -> tuple[int, ...]:
            return tuple(dict.fromkeys(self._count + switch for switch in switches))

        every = [switch for operation in chosen for way in operation.ways for switch in way]
        return Trial(places([s for operation in chosen for s in operation.ways[0]]), places(every))
