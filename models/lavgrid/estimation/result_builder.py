"""The last stage: from a fit to the estimate, flags and residuals that users get."""

from dataclasses import dataclass, field

import numpy as np

from lavgrid.bad_data.detection import BadData
from lavgrid.estimation.plan_cache import WeightPlan
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.residuals import Residuals
from lavgrid.numerics.arrays import Floats, Indices, Mask, wrap
from lavgrid.observability.preparation import Observation
from lavgrid.results import BadReading, Configuration, Estimate, Flags, Result, Status
from lavgrid.solvers.problem import Fit


@dataclass(frozen=True, eq=False)
class Solution:
    """What the solving and checking stages made of one snapshot."""

    fit: Fit | None
    """None if no bus is observable."""
    seconds: float = 0.0
    bad_data: BadData = field(default_factory=BadData)


def build_result(
    meters: Meters, observation: Observation, plan: WeightPlan, solution: Solution
) -> Result:
    """Put a solution in the user's names and units. `meters` are the user's own."""
    snapshot, fit = observation.snapshot, solution.fit
    missing = observation.system.model.meters.names(~observation.reporting)
    state = fit.state if fit and fit.converged else None
    return Result(
        snapshot.grid,
        snapshot.time,
        snapshot.id,
        Configuration(snapshot.switching, missing),
        _estimate(observation, solution),
        _flags(observation, plan, solution, meters.unknown(snapshot)),
        _residuals(meters, observation, state),
    )


def _estimate(observation: Observation, solution: Solution) -> Estimate:
    system, fit = observation.system, solution.fit
    model, observable = system.model, system.observable_buses
    status: Status = "not_converged" if fit else "unobservable"
    vm, va = np.full((2, len(observable)), np.nan)
    if fit and fit.converged:
        whole = (observable == model.topology.live & ~observation.de_energised).all()
        status = "ok" if whole else "partial"
        vm, va = np.where(observable, model.voltages(fit.state), np.nan)
    return Estimate(
        topology=system.fingerprint,
        status=status,
        buses=model.topology.network.buses.ids,
        vm_pu=vm,
        va_deg=np.degrees(va if isinstance(model, DcModel) else wrap(va)),
        objective=fit.objective if fit and fit.converged else None,
        iterations=fit.iterations if fit else 0,
        solve_seconds=solution.seconds,
        fallbacks=fit.fallbacks if fit else 0,
    )


def _flags(
    observation: Observation, plan: WeightPlan, solution: Solution, unknown: tuple[str, ...]
) -> Flags:
    system, fit, bad_data = observation.system, solution.fit, solution.bad_data
    meters, topology = system.model.meters, system.model.topology
    live = topology.live & ~observation.de_energised
    leverage, critical, dropped, exposed = plan.names

    def buses(chosen: Mask) -> tuple[str, ...]:
        return tuple(topology.network.buses.ids[bus] for bus in np.flatnonzero(chosen))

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
        bad=_bad_readings(observation, fit, bad_data.meters) if fit else (),
        unobservable_buses=buses(live & ~system.observable_buses),
        dead_buses=buses(~live),
        suspect_branches=tuple(topology.network.branch_names[b] for b in bad_data.branches),
    )


def _bad_readings(observation: Observation, fit: Fit, bad: Indices) -> tuple[BadReading, ...]:
    if not len(bad):
        return ()
    model, meters = observation.system.model, observation.system.model.meters
    sigmas = meters.sizes(fit.residual)[bad] / meters.sigma[bad]
    measured = meters.readings(observation.z, bad)
    estimated = meters.readings(model.predict(fit.state), bad)
    return tuple(
        BadReading(name, measured[name], estimated[name], size)
        for name, size in zip(measured, sigmas.tolist(), strict=True)
    )


def _residuals(meters: Meters, observation: Observation, state: Floats | None) -> Residuals:
    """A meter that looks at a bus without an estimate gets no estimate either."""
    system, model = observation.system, observation.system.model
    given = len(meters.row_meter)
    predicted = np.full(len(observation.z), np.nan)
    if state is not None:
        predicted[system.predictable_rows] = model.predict(state)[system.predictable_rows]
    return Residuals(meters, observation.z[:given], predicted[:given])
