"""The stage that decides the positions that a snapshot lists as uncertain, from its readings."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.misfits import Misfits, misfits_in
from lavgrid.errors import InputError
from lavgrid.grid.reversal import buses_at, is_closed, with_reversed
from lavgrid.grid.switching import Positions, Switching, resolve
from lavgrid.measurement.energised import signs_of_life
from lavgrid.measurement.placement import Placement, placement_key
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.cache import Cache
from lavgrid.observability.preparation import Observation, Preparation
from lavgrid.solvers.lav import LavSolver
from lavgrid.solvers.problem import least_squares_problem

DECISIVE_READINGS = 0.9
"""A position is decided if the other one leaves this many more readings unexplained. One is enough,
since no report speaks against it."""

MOST_FITS = 8
MOST_ROUNDS = 4
"""A round fits so many alternatives, the likeliest first, and takes the better ones. These bound
the time of a snapshot. What they leave untried is assumed."""

MOST_REVERSALS = 400
"""Of one switching state, each of which takes a pass through the topology processor. A substation
needs about a hundred. Positions beyond these, as while a feed starts up, are assumed."""

SWITCHINGS_KEPT = 16


class _Alternative(NamedTuple):
    """Another switching state that the uncertain positions allow."""

    reversed: tuple[int, ...]
    named: frozenset[int]
    """Those, and the others whose reversal has the same effect."""
    switching: Switching
    stopped: Indices
    """The meters that it cuts off from a flow."""
    started: Indices
    """Those that it connects."""
    buses: Indices


@dataclass(frozen=True, eq=False)
class _Round:
    """What the readings say about the alternatives to one switching state."""

    better: list[int]
    """The branches and switches to reverse, if some alternatives fit better."""
    undecided: set[int]


class UncertainPositions:
    """Prepares each snapshot in the switching state that its readings fit best.

    Args:
        preparation: The estimator's first stage.
        solver: For the plain LAV fits that compare switching states.
    """

    def __init__(self, preparation: Preparation, solver: LavSolver) -> None:
        self._preparation, self._solver = preparation, solver
        self._network = preparation.meters.network
        self._alternatives: Cache[tuple[list[_Alternative], set[int]]] = Cache(SWITCHINGS_KEPT)

    def decide(self, observation: Observation) -> Observation:
        """Reverse the uncertain positions that the readings contradict, and list those left open.

        Returns:
            The observation in that switching state, with its `overruled` and `assumed` filled in.
        """
        given, network = observation.snapshot, self._network
        if not given.switching.uncertain:
            return observation
        overruled: set[int] = set()
        for rounds_left in reversed(range(MOST_ROUNDS)):
            verdict = self._round(observation)
            if not (verdict.better and rounds_left):
                break
            overruled ^= {*verdict.better}
            switching = with_reversed(network, given.switching, sorted(overruled))
            observation = self._preparation.prepare(replace(given, switching=switching))
        assumed = verdict.undecided | {*verdict.better}
        return replace(observation, overruled=(*sorted(overruled),), assumed=(*sorted(assumed),))

    def _round(self, observation: Observation) -> _Round:
        switching = observation.snapshot.switching
        key = repr(switching)
        alternatives, untried = self._alternatives.fetch(key, lambda: self._list(switching))
        if not alternatives:
            return _Round([], untried)
        model, meters = observation.system.model, observation.system.model.meters
        alive = signs_of_life(model, observation.z)
        present = self._misfits(observation, None)
        # Without a fit, every reading is unexplained.
        misfit = present.by_meter if present else np.where(observation.reporting, 1.0, np.nan)
        flowing = alive & model.usable & (misfit == 0)
        at_bus = np.bincount(meters.bus, np.nan_to_num(misfit), len(model.topology.node))
        open_to_doubt = sorted(
            (each for each in alternatives if not flowing[each.stopped].any()),
            key=lambda each: (-alive[each.started].sum(), -at_bus[each.buses].sum()),
        )
        undecided = untried | {place for each in open_to_doubt[MOST_FITS:] for place in each.named}
        gains: list[tuple[Floats, _Alternative]] = []
        for each in open_to_doubt[:MOST_FITS]:
            if other := self._misfits_of(observation.snapshot, each.switching, present):
                gain = np.nan_to_num(misfit - other.by_meter)
                gains.append((gain, each))
                undecided |= each.named if gain.sum() > -DECISIVE_READINGS else set()
        return _Round(_better(gains), undecided)

    def _misfits_of(
        self, snapshot: Snapshot, switching: Switching, start: Misfits | None
    ) -> Misfits | None:
        try:
            observation = self._preparation.prepare(replace(snapshot, switching=switching))
        except InputError:  # The model cannot have that state.
            return None
        return self._misfits(observation, start)

    def _misfits(self, observation: Observation, start: Misfits | None) -> Misfits | None:
        system, problem = observation.system, least_squares_problem(observation)
        known = (start.system, start.state) if start else None
        return misfits_in(system, observation.reporting, problem, self._solver, known)

    def _list(self, switching: Switching) -> tuple[list[_Alternative], set[int]]:
        """The states that reversing a few uncertain positions gives, and the positions left out."""
        network, meters = self._network, self._preparation.meters
        closed, positions = is_closed(network, switching), resolve(network, switching)
        carrying, present = self._carrying(positions), placement_key(meters, positions)
        found: dict[str, _Alternative] = {}
        uncertain = network.find_switchable(switching.uncertain)
        reversals = list(dict.fromkeys(self._reversals(uncertain, closed)))
        for chosen in reversals[:MOST_REVERSALS]:
            other = with_reversed(network, switching, chosen, closed)
            try:
                positions = resolve(network, other)
            except InputError:  # Switches keep that branch open.
                continue
            if known := found.get(key := placement_key(meters, positions)):
                if len(chosen) == len(known.reversed):
                    found[key] = known._replace(named=known.named | {*chosen})
            elif key != present:
                then, buses = self._carrying(positions), buses_at(network, chosen)
                masks = map(np.flatnonzero, (carrying & ~then, then & ~carrying, buses))
                found[key] = _Alternative(chosen, frozenset(chosen), other, *masks)
        return list(found.values()), {
            place for each in reversals[MOST_REVERSALS:] for place in each
        }

    def _carrying(self, positions: Positions) -> Mask:
        """The meters that can read a flow. A line that is open at its far end draws no P."""
        meters = self._preparation.meters
        closed = np.append(positions.from_closed & positions.to_closed, True)[meters.branch]
        placement = Placement(meters, positions)
        carrying: Mask = (placement.connected | ~placement.defined) & (
            closed | (meters.kind != "p")
        )
        return carrying

    def _reversals(self, uncertain: Indices, closed: Mask) -> Iterator[tuple[int, ...]]:
        """Each position alone, and then switches of one bay or one branch together."""
        count, substations = len(self._network.branches), self._network.substations
        yield from ((branch,) for branch in np.unique(uncertain[uncertain < count]).tolist())
        if not substations:
            return
        table, switches = substations.switches, np.unique(uncertain[uncertain >= count]) - count
        switches = switches[np.argsort(~table.is_breaker[switches], kind="stable")]
        yield from ((switch,) for switch in (switches + count).tolist())
        bay = substations.bay[table.nodes[:, switches].max(axis=0)]
        ends = substations.bay[substations.end_node]
        groups = [
            *([first] for first in np.unique(bay)),
            *ends[:, np.isin(ends, bay).all(axis=0)].T,
        ]
        for group in ((switches[np.isin(bay, bays)] + count).tolist() for bays in groups):
            yield from combinations(group, 2)
            yield tuple(place for place in group if not closed[place])


def _better(gains: list[tuple[Floats, _Alternative]]) -> list[int]:
    """The best alternative if it explains more, with those that explain readings elsewhere."""
    chosen: list[int] = []
    taken_meters, taken_buses = np.zeros(0, int), np.zeros(0, int)
    for gain, each in sorted(gains, key=lambda pair: -round(pair[0].sum(), 1)):
        meters = np.flatnonzero(gain > DECISIVE_READINGS / 2)
        clash = np.isin(meters, taken_meters).any() or np.isin(each.buses, taken_buses).any()
        if gain.sum() >= DECISIVE_READINGS and not clash:
            chosen += each.reversed
            taken_meters = np.append(taken_meters, meters)
            taken_buses = np.append(taken_buses, each.buses)
    return chosen
