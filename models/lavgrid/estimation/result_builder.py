"""The last stage: from a fit to the estimate, flags and residuals that users get."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lavgrid.bad_data.detection import BadData
from lavgrid.estimation.assessment import Assessment
from lavgrid.estimation.deferred_flags import deferred
from lavgrid.estimation.plan_cache import WeightPlan
from lavgrid.estimation.quality import NOT_CONVERGED, NOTHING_OBSERVABLE, quality_of
from lavgrid.estimation.refinement import Verification
from lavgrid.estimation.tabulation import Solved, Tabulator
from lavgrid.estimation.uncertainty import with_error_bars
from lavgrid.grid.flows import Flows, flows_in
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.residuals import Residuals
from lavgrid.numerics.arrays import Floats, Indices, Mask, wrap
from lavgrid.observability.islands import NO_ISLAND
from lavgrid.observability.preparation import Observation
from lavgrid.results import BadReading, Configuration, Estimate, Flags, Result
from lavgrid.solvers.problem import Fit


@dataclass(frozen=True, eq=False)
class Solution:
    """A state that is to be published, and what the checking stages made of it."""

    state: Floats
    verification: Verification
    bad_data: BadData
    assessment: Assessment

    @cached_property
    def predicted(self) -> Floats:
        """By row, what the meters would read at the state."""
        return self.verification.problem.model.predict(self.state)

    @cached_property
    def doubtful_buses(self) -> Mask:
        """Where the state may be wrong beyond its error bars. Joined busbars go together."""
        joined = self.verification.problem.model.topology.joined
        doubted = np.zeros(joined.max(initial=0) + 1, bool)
        for doubt in self.assessment.doubts:
            doubted[joined[doubt.buses]] = True
        return doubted[joined]


@dataclass(frozen=True, eq=False)
class Attempt:
    """What came of solving one snapshot."""

    first_fit: Fit | None = None
    """None if no bus is observable."""
    seconds: float = 0.0
    solution: Solution | None = None
    """None if there is no estimate."""


def build_result(
    meters: Meters,
    observation: Observation,
    plan: WeightPlan,
    attempt: Attempt,
    max_sd: float,
    flows: bool,
) -> Result:
    """Put what came of a snapshot in the user's names and units.

    Args:
        meters: The user's own.
        observation: The snapshot.
        plan: The one that LAV followed.
        attempt: The fit, and the solution if there is one.
        max_sd: A voltage less certain than this, in pu, makes the estimate degraded.
        flows: Whether to add the flows.
    """
    snapshot, solution = observation.snapshot, attempt.solution
    estimate = _without_numbers(observation, attempt)
    flags = _flags(observation, plan, meters.unknown(snapshot))
    if solution:
        estimate = _with_numbers(estimate, observation, solution, max_sd)
        flags = _with_findings(flags, observation, solution)
    missing = observation.system.model.meters.names(~observation.reporting)
    powers = _flows(observation, estimate, solution) if flows else None
    return Result(
        snapshot.grid,
        snapshot.time,
        snapshot.id,
        Configuration(snapshot.switching, missing),
        estimate,
        deferred(flags, plan.later) if plan.later else flags,
        _residuals(meters, observation, solution),
        powers,
        Tabulator(meters, estimate, observation.system.model.topology, _solved(solution), powers),
    )


def _solved(solution: Solution | None) -> Solved | None:
    if solution is None:
        return None
    verification = solution.verification
    return Solved(verification.problem, verification.fit, verification.bad, solution.state)


def _without_numbers(observation: Observation, attempt: Attempt) -> Estimate:
    system, fit = observation.system, attempt.first_fit
    buses = system.model.topology.network.buses.ids
    vm, va, vm_sd, va_sd = np.full((4, len(buses)), np.nan)
    return Estimate(
        topology=system.fingerprint,
        status="not_converged" if fit else "unobservable",
        buses=buses,
        vm_pu=vm,
        va_deg=va,
        objective=fit.objective if fit and attempt.solution else None,
        iterations=fit.iterations if fit else 0,
        solve_seconds=attempt.seconds,
        fallbacks=fit.fallbacks if fit else 0,
        vm_sd_pu=vm_sd,
        va_sd_deg=va_sd,
        reasons=(NOT_CONVERGED if fit else NOTHING_OBSERVABLE,),
    )


def _with_numbers(
    estimate: Estimate, observation: Observation, solution: Solution, max_sd: float
) -> Estimate:
    model, observable = observation.system.model, observation.system.observable_buses
    columns = *solution.verification.voltages(solution.state), *solution.assessment.bars
    vm, va, vm_sd, va_sd = np.where(observable, columns, np.nan)
    whole = (observable == model.topology.live & ~observation.de_energised).all()
    references, buses = observation.system.angle_references, model.topology.network.buses
    if (apart := references != NO_ISLAND).any():
        # Like any reference, an island's keeps the angle that the network file gives it.
        turn = np.angle(buses.voltage) - model.voltages(solution.state)[1]
        va, whole = va + apart * turn[references], False
        names = tuple("" if bus == NO_ISLAND else buses.ids[bus] for bus in references.tolist())
        estimate = replace(estimate, angle_references=names)
    quality, reasons = quality_of(observation, solution.assessment, max_sd)
    return replace(
        estimate,
        status="ok" if whole else "partial",
        vm_pu=vm,
        va_deg=np.degrees(va if isinstance(model, DcModel) else wrap(va)),
        vm_sd_pu=vm_sd,
        va_sd_deg=np.degrees(va_sd),
        chi_square=solution.verification.chi_square,
        degrees_of_freedom=solution.verification.degrees_of_freedom,
        quality=quality,
        reasons=reasons,
    )


def _flags(observation: Observation, plan: WeightPlan, unknown: tuple[str, ...]) -> Flags:
    system = observation.system
    meters, live = system.model.meters, system.model.topology.live & ~observation.de_energised
    leverage, critical, dropped, exposed = plan.names
    switchable = meters.network.switchable_names
    return Flags(
        topology=system.fingerprint,
        analysis="pending" if plan.report is None else "current",
        leverage=leverage,
        critical=critical,
        dropped=dropped,
        exposed=exposed,
        downweighted=dict(plan.downweighted),
        missing=meters.names(np.isnan(observation.z[meters.first_row])),
        unknown=unknown,
        bad=(),
        unobservable_buses=_buses(observation, live & ~system.observable_buses),
        dead_buses=_buses(observation, ~live),
        pseudo_buses=_buses(observation, observation.pseudo_buses),
        assumed_branches=tuple(switchable[place] for place in observation.assumed),
        overruled=tuple(switchable[place] for place in observation.overruled),
    )


def _with_findings(flags: Flags, observation: Observation, solution: Solution) -> Flags:
    system, assessment, bad_data = observation.system, solution.assessment, solution.bad_data
    meters, branches = system.model.meters, system.model.meters.network.switchable_names
    bad = bad_data.meters[~meters.is_pseudo[bad_data.meters]]
    groups = (group[~meters.is_pseudo[group]] for group in assessment.ambiguous)
    return replace(
        flags,
        bad=_bad_readings(observation, solution.predicted, bad),
        suspect_branches=tuple(branches[branch] for branch in bad_data.branches),
        ambiguous=tuple(tuple(meters.ids[m] for m in group) for group in groups if len(group) > 1),
        jumped=meters.names(assessment.jumped),
        doubtful_buses=_buses(observation, solution.doubtful_buses & system.observable_buses),
    )


def _buses(observation: Observation, chosen: Mask) -> tuple[str, ...]:
    ids = observation.system.model.topology.network.buses.ids
    return tuple(ids[bus] for bus in np.flatnonzero(chosen).tolist())


def _flows(observation: Observation, estimate: Estimate, solution: Solution | None) -> Flows:
    topology = observation.system.model.topology
    ratings = topology.network.limits.rating_mva
    flows = flows_in(topology, estimate.vm_pu, estimate.va_deg, ratings, estimate.angle_references)
    return with_error_bars(flows, solution.verification, solution.state) if solution else flows


def _bad_readings(
    observation: Observation, predicted: Floats, bad: Indices
) -> tuple[BadReading, ...]:
    if not len(bad):
        return ()
    meters, z = observation.system.model.meters, observation.z
    first, is_phasor = meters.first_row[bad], meters.is_phasor[bad]
    along, across = (z[rows] - predicted[rows] for rows in (first, first + is_phasor))
    along = np.where(observation.system.model.is_angle[bad], wrap(along), along)
    sigmas = np.hypot(along, across * is_phasor) / meters.sigma[bad]
    measured, estimated = meters.readings(z, bad), meters.readings(predicted, bad)
    return tuple(map(BadReading, measured, measured.values(), estimated.values(), sigmas.tolist()))


def _residuals(meters: Meters, observation: Observation, solution: Solution | None) -> Residuals:
    """A meter that looks at a bus without an estimate gets no estimate either."""
    given, predicted = len(meters.row_meter), np.full(len(observation.z), np.nan)
    if solution:
        np.copyto(predicted, solution.predicted, where=observation.system.predictable_rows)
    return Residuals(meters, observation.reported[:given], predicted[:given])
