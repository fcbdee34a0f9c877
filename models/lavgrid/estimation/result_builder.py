"""From a fit to what users see of it: the estimate and the flags."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.lav_residuals import find_bad
from lavgrid.bad_data.topology_errors import suspect_branches
from lavgrid.estimation.plan_cache import WeightPlan
from lavgrid.measurement.energised import signs_of_life
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.residuals import Residuals
from lavgrid.numerics.arrays import Floats, Indices, Mask, wrap
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import BadReading, Estimate, Flags, Status
from lavgrid.solvers.lav import HighsSolver
from lavgrid.solvers.problem import Fit, Problem

CREDIBLE_VM_PU = (0.65, 1.4)
"""No grid runs with half its buses beyond this. A unit that is off by root 3 puts them there."""


class Findings(NamedTuple):
    bad: tuple[BadReading, ...] = ()
    suspect_branches: tuple[str, ...] = ()


def reject_implausible_voltages(system: ObservedSystem, fit: Fit) -> Fit:
    """The fit, or a failure if the voltage meters agree on something that cannot be."""
    if not fit.converged or isinstance(system.model, DcModel):
        return fit
    low, high = CREDIBLE_VM_PU
    vm = system.model.voltages(fit.state)[0][system.observable_buses]
    if 2 * np.count_nonzero((low <= vm) & (vm <= high)) >= len(vm):
        return fit
    logging.getLogger(__name__).warning(
        "the readings fit voltages of about %.1f pu, so there is no estimate; "
        "are the voltage meters' units right?",
        np.median(vm),
    )
    return replace(fit, converged=False)


def estimate_of(system: ObservedSystem, fit: Fit | None, dark: Mask, seconds: float) -> Estimate:
    """`dark` holds the buses that have a path to a generator and are dead all the same."""
    buses = system.model.topology.network.buses.ids
    if fit is None or not fit.converged:
        status: Status = "not_converged" if fit else "unobservable"
        vm, va = np.full((2, len(buses)), np.nan)
        iterations, fallbacks = (fit.iterations, fit.fallbacks) if fit else (0, 0)
        return Estimate(
            system.fingerprint, status, buses, vm, va, None, iterations, seconds, fallbacks
        )
    vm, va = np.where(system.observable_buses, system.model.voltages(fit.state), np.nan)
    status = (
        "ok" if (system.observable_buses == system.model.topology.live & ~dark).all() else "partial"
    )
    va_deg = np.degrees(va if isinstance(system.model, DcModel) else wrap(va))
    return Estimate(
        system.fingerprint,
        status,
        buses,
        vm,
        va_deg,
        fit.objective,
        fit.iterations,
        seconds,
        fit.fallbacks,
    )


def detect_bad_data(
    system: ObservedSystem, problem: Problem, fit: Fit | None, solver: HighsSolver
) -> Findings:
    """What in a snapshot disagrees with its estimate."""
    if fit is None or not fit.converged:
        return Findings()
    model, rows = system.model, problem.z
    if fit.removed is None or fit.doubted is None:
        bad = find_bad(system, problem, fit, solver)
    else:
        bad = np.flatnonzero(fit.removed | fit.doubted)
    if (dead := ~model.topology.live[model.meters.bus]).any():
        dead &= model.understood
        bad = np.union1d(bad, np.flatnonzero(dead & signs_of_life(model, rows)))
    suspects = suspect_branches(system, problem, fit, bad, solver)
    names = tuple(model.topology.network.branch_names[branch] for branch in suspects)
    return Findings(_bad_readings(system, rows, fit, bad), names)


def flags_of(
    system: ObservedSystem,
    plan: WeightPlan,
    rows: Floats,
    dark: Mask,
    unknown: tuple[str, ...],
    findings: Findings,
) -> Flags:
    meters, topology = system.model.meters, system.model.topology
    buses, live = topology.network.buses.ids, topology.live & ~dark
    leverage, critical, dropped, exposed = plan.names
    return Flags(
        topology=system.fingerprint,
        analysis="pending" if plan.report is None else "current",
        leverage=leverage,
        critical=critical,
        dropped=dropped,
        exposed=exposed,
        downweighted=dict(plan.downweighted),
        missing=meters.names(np.isnan(rows[meters.first_row])),
        unknown=unknown,
        bad=findings.bad,
        unobservable_buses=tuple(
            buses[bus] for bus in np.flatnonzero(live & ~system.observable_buses)
        ),
        dead_buses=tuple(buses[bus] for bus in np.flatnonzero(~live)),
        suspect_branches=findings.suspect_branches,
    )


def residuals_of(meters: Meters, system: ObservedSystem, z: Floats, fit: Fit | None) -> Residuals:
    """The user's meters against the fit: NaN for those that look at a bus without an estimate."""
    model, given = system.model, len(meters.row_meter)
    if fit is None or not fit.converged:
        return Residuals(meters, z[:given], np.full(given, np.nan))
    unknown = system.unobservable_states.reshape(-1, model.parts).copy()
    unknown[model.topology.node[model.topology.live & ~system.observable_buses]] = True
    known = (model.pattern @ unknown.ravel() == 0) & model.understood[model.meters.row_meter]
    return Residuals(meters, z[:given], np.where(known, model.predict(fit.state), np.nan)[:given])


def _bad_readings(
    system: ObservedSystem, rows: Floats, fit: Fit, bad: Indices
) -> tuple[BadReading, ...]:
    if not len(bad):
        return ()
    model, meters = system.model, system.model.meters
    sigmas = meters.sizes(fit.residual)[bad] / meters.sigma[bad]
    measured, estimated = meters.readings(rows, bad), meters.readings(model.predict(fit.state), bad)
    return tuple(
        BadReading(name, measured[name], estimated[name], size)
        for name, size in zip(measured, sigmas.tolist(), strict=True)
    )
