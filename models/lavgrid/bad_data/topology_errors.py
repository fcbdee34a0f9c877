"""Branches and switches whose opposite status explains a snapshot better.

Three tests, each costlier than the last and put to fewer branches: what the meters on and near the
branch say, whether a flow through it accounts for the residuals there, and a fit with it switched.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from lavgrid.bad_data.branch_incidence import incidence_of
from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.misfits import misfits_in
from lavgrid.bad_data.switch_errors import SwitchTrials, Trial, silenced
from lavgrid.bad_data.unknown_flows import EXPLAINED_SHARE, UnknownFlows
from lavgrid.errors import InputError
from lavgrid.grid.reversal import with_reversed
from lavgrid.grid.switching import resolve
from lavgrid.measurement.energised import DEAD_VOLTAGE_PU, signs_of_life
from lavgrid.measurement.sites import NO_DEVICE
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.observability.preparation import Observation, Preparation
from lavgrid.solvers.lav import LavSolver
from lavgrid.solvers.problem import Fit, Problem

MOST_FITS = 4
"""Branches tried in one snapshot, which bounds the time that it can take."""

MOST_SWITCH_FITS = 6
"""In a node-breaker model: so many for the ends of those branches, and so many in substations."""

DECISIVE_READINGS = 1.5
"""A switching must explain this many bad readings: one alone is more likely a bad meter."""

TIE_READINGS = 0.25
"""Branches that come this close to each other cannot be told apart, and all of them are named."""


@dataclass(frozen=True)
class BranchCheck:
    """Looks for wrong statuses. The switching states that it tries are cached like any others."""

    preparation: Preparation
    solver: LavSolver

    def suspects(
        self,
        observation: Observation,
        problem: Problem,
        fit: Fit,
        bad: Indices,
        linearisation: Linearisation,
    ) -> list[int]:
        """Find the branches and switches whose opposite status explains a snapshot better.

        Args:
            observation: The snapshot.
            problem: With every meter that takes part at full weight.
            fit: The estimate.
            bad: The meters that disagree with it.
            linearisation: The joint test's last.
        Returns:
            Their positions in the network's `switchable_names`, the likeliest first.
        """
        system, model, state = observation.system, observation.system.model, fit.state
        silent = observation.reporting & ~model.usable
        if (
            not len(bad)
            and not (silent & (model.on_branch | (model.meters.device != NO_DEVICE))).any()
        ):
            return []
        trials = _trials(
            observation, _Evidence(observation, linearisation, fit, bad).candidates(), bad
        )
        fitted = partial(
            misfits_in,
            reporting=observation.reporting,
            problem=problem,
            solver=self.solver,
            start=(system, state),
        )
        if not trials or (reported := fitted(system)) is None:
            return []

        gains = {}
        for trial in trials:
            if (other := self._switched(observation, trial.reversed)) and (
                misfits := fitted(other)
            ):
                gain = np.nan_to_num(reported.by_meter - misfits.by_meter)
                # A meter on an open branch may be stale, so it cannot outvote those in use.
                if gain[system.active].sum() > -DECISIVE_READINGS / 2:
                    gains[trial] = gain
        return _named(observation, gains)

    def _switched(self, observation: Observation, chosen: tuple[int, ...]) -> ObservedSystem | None:
        """The same meters with these positions reversed; None if the model cannot have that."""
        network = observation.system.model.meters.network
        try:
            switching = with_reversed(network, observation.snapshot.switching, chosen)
            return self.preparation.switched(observation, switching)
        except InputError:
            return None


def _named(observation: Observation, gains: dict[Trial, Floats]) -> list[int]:
    """Choose among the trials, by how many bad readings each explains that no better one does."""
    model = observation.system.model
    # A reading behind an open switch takes no part in the fit, so no other flag would show it.
    votes = 1 + silenced(observation) * (model.meters.network.substations is not None)
    suspects: list[Trial] = []
    explained = np.zeros(len(model.meters), bool)
    for trial in sorted(gains, key=lambda trial: -gains[trial].sum()):
        gain = gains[trial]
        tied = any(gains[named].sum() - gain.sum() < TIE_READINGS for named in suspects)
        if tied or (gain * votes)[~explained].sum() > DECISIVE_READINGS:
            suspects.append(trial)
            explained |= gain > TIE_READINGS
    return list(dict.fromkeys(place for trial in suspects for place in trial.named))


def _trials(observation: Observation, branches: list[int], bad: Indices) -> list[Trial]:
    """The other switching states that are worth a fit, the likeliest first."""
    model = observation.system.model
    if not model.meters.network.substations:
        return [Trial((branch,), (branch,)) for branch in branches[:MOST_FITS]]
    if not (branches or len(bad) or silenced(observation).any()):
        return []
    connections = resolve(model.meters.network, observation.snapshot.switching).connections
    assert connections is not None
    heard = model.meters.branch[silenced(observation) & model.on_branch]
    branches = list(dict.fromkeys([*branches, *heard.tolist()]))
    switches = SwitchTrials(observation, connections, bad)
    of_branches = [trial for branch in branches[:MOST_FITS] for trial in switches.of_branch(branch)]
    trials = *of_branches[:MOST_SWITCH_FITS], *switches.in_substations()[:MOST_SWITCH_FITS]
    return list(dict.fromkeys(trials))


class _Evidence:
    """What one estimate says about each branch, without another fit."""

    def __init__(
        self, observation: Observation, linearisation: Linearisation, fit: Fit, bad: Indices
    ) -> None:
        system, self._reporting = observation.system, observation.reporting
        self._observed, self._rows, self._fit, self._bad = system, observation.z, fit, bad
        self._linearisation = linearisation
        self._meters, self._topology = system.model.meters, system.model.topology
        self._incidence = incidence_of(system.model)
        self._start, self._end = self._incidence.start, self._incidence.end
        self._place = self._incidence.place

    def candidates(self) -> list[int]:
        """The branches that are worth a fit, the likeliest first."""
        model, meters, topology = self._observed.model, self._meters, self._topology
        alive = signs_of_life(model, self._rows)
        metered = self._on_branch(self._reporting & model.understood)
        flowing, bad = self._on_branch(alive), self._at_node(self._bad)
        idle = (flowing < 2) & (2 * flowing <= metered)
        possible = np.where(topology.closed, idle, (flowing > 0) | (metered == 0))
        possible &= self._incidence.in_service

        near = self._incidence.around @ bad
        # The linear test is blind to what changes the variables: couplers, and live or dead buses.
        direct = (topology.network.branches.impedance == 0) & (near >= 2)
        lifeless = meters.is_voltage[self._bad] & ~alive[self._bad]
        if lifeless.any():
            lifeless &= meters.sizes(self._rows)[self._bad] < DEAD_VOLTAGE_PU
            direct |= topology.closed & (self._at_ends(self._at_node(self._bad[lifeless])) > 0)
        if (possible & ~topology.closed).any():
            direct |= ~topology.closed & self._seems_closed(alive, flowing, near)

        first = np.flatnonzero(possible & direct)
        first = first[np.argsort(-(near + flowing)[first], kind="stable")]
        return [*first.tolist(), *self._explaining(possible & ~direct & (near >= 2))]

    def _seems_closed(self, alive: Mask, flowing: Floats, near: Floats) -> Mask:
        """The branches that would bring life to a bus that shows some, or that show a flow."""
        topology, island = self._topology, self._topology.island
        lively = np.bincount(island[self._meters.bus], alive, len(island)) > 0
        woken = lively[island] & ~topology.live
        reviving = (self._at_ends(woken) > 0) & (self._at_ends(topology.live) > 0)
        injections = self._observed.active & self._incidence.is_injection
        unchecked = self._at_ends(self._at_node(np.flatnonzero(injections))) == 0
        joining = island[self._start] != island[self._end]
        return np.asarray(reviving | ((flowing >= 2) & (unchecked | joining | (near > 0))))

    def _explaining(self, branches: Mask) -> list[int]:
        """Those for which an unknown flow through the branch explains the bad readings near it."""
        if len(chosen := np.flatnonzero(branches)):
            left_out = self._at_node(np.flatnonzero(self._linearisation.suspects))
            chosen = chosen[self._incidence.sums(chosen, left_out) > DECISIVE_READINGS]
        if not len(chosen):
            return []
        angles = self._observed.model.voltages(self._fit.state)[1]
        flows = UnknownFlows(self._linearisation, self._incidence, chosen, angles)
        fit = flows.fit()
        enough = fit.fall > EXPLAINED_SHARE * flows.sums(fit.before)
        enough &= flows.sums(fit.accounted) > DECISIVE_READINGS
        return list(map(int, chosen[enough][np.argsort(-fit.fall[enough], kind="stable")]))

    def _on_branch(self, chosen: Mask) -> Floats:
        return np.asarray(self._incidence.meters_on @ chosen)

    def _at_node(self, meters: Indices) -> Floats:
        return np.bincount(self._place[meters], minlength=len(self._topology.node)).astype(float)

    def _at_ends(self, by_node: Floats | Mask) -> Floats:
        both: Floats = by_node[self._start].astype(float) + by_node[self._end]
        return both
