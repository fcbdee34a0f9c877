"""Branches and switches whose opposite status explains a snapshot better.

Three tests, each costlier than the last and put to fewer branches: what the meters on and near the
branch say, whether a flow through it accounts for the residuals there, and a fit with it switched.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from lavgrid.bad_data.branch_incidence import incidence_of
from lavgrid.bad_data.misfits import misfits_in
from lavgrid.bad_data.switch_errors import SwitchTrials, Trial, silenced
from lavgrid.errors import InputError
from lavgrid.grid.reversal import with_reversed
from lavgrid.grid.switching import resolve
from lavgrid.grid.topology import Topology
from lavgrid.measurement.energised import DEAD_VOLTAGE_PU, signs_of_life
from lavgrid.measurement.sites import NO_DEVICE
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.observability.preparation import Observation
from lavgrid.solvers.lav import LavSolver
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import Fit, Problem

EXPLAINED_SHARE = 0.6
"""Of the squared residuals near a branch. Two unrelated errors leave more than that unexplained."""

NOISE_SQUARE = 4.0
"""Taken off each of those squares, or the noise of a well-metered place would outweigh the rest."""

MOST_FITS = 4
"""Branches tried in one snapshot, which bounds the time that it can take."""

MOST_SWITCH_FITS = 6
"""In a node-breaker model: so many for the ends of those branches, and so many in substations."""

BRANCHES_AT_ONCE = 16
"""In the linear test, which needs two dense columns for each."""

DECISIVE_READINGS = 1.5
"""A switching must explain this many bad readings: one alone is more likely a bad meter."""

TIE_READINGS = 0.25
"""Branches that come this close to each other cannot be told apart, and all of them are named."""

UNSEEN_FLOW = 1e-6
"""The share of a flow that shows in the residuals, below which the state absorbs all of it."""


def suspect_branches(
    observation: Observation, problem: Problem, fit: Fit, bad: Indices, solver: LavSolver
) -> list[int]:
    """The suspects, given the estimate and the meters that it found bad.

    Returns:
        Their positions in the network's `switchable_names`, the likeliest first.
    """
    system, model, state = observation.system, observation.system.model, fit.state
    silent = observation.reporting & ~model.usable
    if not len(bad) and not (silent & (model.on_branch | (model.meters.device != NO_DEVICE))).any():
        return []
    trials = _trials(observation, _Evidence(observation, problem, fit, bad).candidates(), bad)
    fitted = partial(
        misfits_in,
        reporting=observation.reporting,
        problem=problem,
        solver=solver,
        start=(system, state),
    )
    if not trials or (reported := fitted(system)) is None:
        return []

    gains = {}
    for trial in trials:
        if (other := _switched(observation, trial.reversed)) and (misfits := fitted(other)):
            gain = np.nan_to_num(reported.by_meter - misfits.by_meter)
            # A meter on an open branch may be stale, so it cannot outvote those in use.
            if gain[system.active].sum() > -DECISIVE_READINGS / 2:
                gains[trial] = gain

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

    def __init__(self, observation: Observation, problem: Problem, fit: Fit, bad: Indices) -> None:
        system, self._reporting = observation.system, observation.reporting
        self._observed, self._rows, self._fit, self._bad = system, problem.z, fit, bad
        self._problem = problem
        self._meters, self._topology = system.model.meters, system.model.topology
        self._incidence = incidence_of(system.model)
        self._start, self._end = self._incidence.start, self._incidence.end
        self._place = self._incidence.place

    def candidates(self) -> list[int]:
        """The branches that are worth a fit, the likeliest first."""
        model, meters, topology = self._observed.model, self._meters, self._topology
        branches, in_service = topology.network.branches, topology.network.buses.in_service
        alive = signs_of_life(model, self._rows)
        metered = self._on_branch(self._reporting & model.understood)
        flowing, bad = self._on_branch(alive), self._at_node(self._bad)
        idle = (flowing < 2) & (2 * flowing <= metered)
        possible = np.where(topology.closed, idle, (flowing > 0) | (metered == 0))
        possible &= in_service[branches.from_bus] & in_service[branches.to_bus]

        apart, around = self._start != self._end, np.zeros(len(bad))
        around += np.bincount(self._start, bad[self._end] * apart, len(bad))
        around += np.bincount(self._end, bad[self._start] * apart, len(bad))
        near = np.where(
            self._start == self._end, (bad + around)[self._start], self._at_ends(around)
        )
        # The linear test is blind to what changes the variables: couplers, and live or dead buses.
        lifeless = meters.is_voltage & (meters.sizes(self._rows) < DEAD_VOLTAGE_PU)
        dying = self._at_ends(self._at_node(self._bad[lifeless[self._bad]])) > 0
        lively = np.bincount(topology.island[meters.bus], alive, len(topology.island)) > 0
        woken = lively[topology.island] & ~topology.live
        reviving = (self._at_ends(woken) > 0) & (self._at_ends(topology.live) > 0)
        injections = self._observed.active & self._incidence.is_injection
        unchecked = self._at_ends(self._at_node(np.flatnonzero(injections))) == 0
        joining = topology.island[self._start] != topology.island[self._end]
        unheard = (flowing >= 2) & (unchecked | joining | (near > 0))
        direct = np.where(topology.closed, dying, reviving | unheard)
        direct |= (branches.impedance == 0) & (near >= 2)

        first = np.flatnonzero(possible & direct)
        first = first[np.argsort(-(near + flowing)[first], kind="stable")]
        return [*first.tolist(), *self._explaining(possible & ~direct & (near >= 2))]

    def _explaining(self, branches: Mask) -> list[int]:
        """Those for which an unknown flow through the branch explains the residuals around it.

        With S the projection on least-squares residuals, e = S r, and M the way that the flow
        shows in the rows, the sum of squares falls by e'M (M'S M)^-1 M'e.
        """
        if len(chosen := np.flatnonzero(branches)):
            bad_nearby = self._incidence.sums(chosen, self._at_node(self._bad))
            chosen = chosen[bad_nearby > DECISIVE_READINGS]
        if not len(chosen):
            return []
        weights = cap_exact_weights(self._observed.weights)
        least_squares = LeastSquares(
            replace(self._problem, weights=weights, axes=None), self._fit.state
        )
        e = least_squares.residuals(least_squares.misfit(self._fit.state))
        groups = np.array_split(chosen, len(chosen) // BRANCHES_AT_ONCE + 1)
        fall = np.concatenate([self._fall(group, least_squares, e) for group in groups])
        excess = self._at_node(self._meters.row_meter, np.maximum(e**2 - NOISE_SQUARE, 0))
        enough = fall > EXPLAINED_SHARE * self._incidence.sums(chosen, excess)
        return list(map(int, chosen[enough][np.argsort(-fall[enough], kind="stable")]))

    def _fall(self, chosen: Indices, least_squares: LeastSquares, e: Floats) -> Floats:
        """What an unknown flow through each of these branches takes from the sum of squares.

        0 if it accounts for fewer than two of the bad readings.
        """
        system, weights = self._observed, cap_exact_weights(self._observed.weights)
        angles = system.model.voltages(self._fit.state)[1]
        sizes, rows, form = self._incidence.flows(chosen, angles)
        # M has a column for each part of the flow.
        m = np.zeros((len(weights), 2, len(chosen)))
        m[rows, :, np.repeat(np.arange(len(chosen)), sizes)] = np.c_[form.real, form.imag]
        m *= weights[:, None, None]
        seen = least_squares.residuals(m.reshape(len(m), -1)).reshape(m.shape).transpose(2, 0, 1)
        floor = UNSEEN_FLOW * (m**2).sum(axis=(0, 1))
        normal = seen.mT @ seen + np.where(floor > 0, floor, 1.0)[:, None, None] * np.eye(2)
        left = e - (seen @ np.linalg.solve(normal, (e @ seen)[..., None]))[..., 0]
        before, after = (
            np.add.reduceat(each**2, self._meters.first_row, axis=-1)[..., self._bad]
            for each in (e, left)
        )
        accounted = (after < (1 - EXPLAINED_SHARE) * before).sum(axis=1) > DECISIVE_READINGS
        return np.where(accounted, e @ e - (left**2).sum(axis=1), 0.0)

    def _on_branch(self, chosen: Mask) -> Indices:
        on_branch = self._meters.branch[chosen & self._observed.model.on_branch]
        return np.bincount(on_branch, minlength=len(self._start))

    def _at_node(self, meters: Indices, amounts: Floats | None = None) -> Floats:
        return np.bincount(self._place[meters], amounts, len(self._topology.node)).astype(float)

    def _at_ends(self, by_node: Floats | Mask) -> Floats:
        both: Floats = by_node[self._start].astype(float) + by_node[self._end]
        return both


def _switched(observation: Observation, chosen: tuple[int, ...]) -> ObservedSystem | None:
    """The same meters with these positions reversed; None if the model cannot have that."""
    model, network = observation.system.model, observation.system.model.meters.network
    try:
        switching = with_reversed(network, observation.snapshot.switching, chosen)
        other = type(model)(Topology(network, switching), model.meters)
    except InputError:
        return None
    return ObservedSystem.of(other, observation.reporting)
