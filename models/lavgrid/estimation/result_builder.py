"""From a fit to what users see of it: the estimate and the flags."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.lav_residuals import find_bad
from lavgrid.bad_data.topology_errors import suspect_branches
from lavgrid.estimation.plan_cache import Orders
from lavgrid.measurement.energised import signs_of_life
from lavgrid.measurement.linear import DcModel
from lavgrid.numerics.arrays import Floats, Indices, Mask, wrap
from lavgrid.observability.observed_system import View
from lavgrid.results import BadReading, Estimate, Flags, Status
from lavgrid.solvers.lav import Linprog
from lavgrid.solvers.problem import Fit, Problem

CREDIBLE_VM_PU = (0.65, 1.4)
"""No grid runs with half its buses beyond this. A unit that is off by root 3 puts them there."""


class Findings(NamedTuple):
    bad: tuple[BadReading, ...] = ()
    suspect_branches: tuple[str, ...] = ()


def credible(view: View, fit: Fit) -> Fit:
    """The fit, or a failure if the voltage meters agree on something that cannot be."""
    if not fit.converged or isinstance(view.model, DcModel):
        return fit
    low, high = CREDIBLE_VM_PU
    vm = view.model.voltages(fit.state)[0][view.known]
    if 2 * np.count_nonzero((low <= vm) & (vm <= high)) >= len(vm):
        return fit
    logging.getLogger(__name__).warning(
        "the readings fit voltages of about %.1f pu, so there is no estimate; "
        "are the voltage meters' units right?",
        np.median(vm),
    )
    return replace(fit, converged=False)


def estimate_of(view: View, fit: Fit | None, dark: Mask, seconds: float) -> Estimate:
    """`dark` holds the buses that have a path to a generator and are dead all the same."""
    buses = view.model.topology.network.buses.ids
    if fit is None or not fit.converged:
        status: Status = "not_converged" if fit else "unobservable"
        vm, va = np.full((2, len(buses)), np.nan)
        iterations, fallbacks = (fit.iterations, fit.fallbacks) if fit else (0, 0)
        return Estimate(view.topology, status, buses, vm, va, None, iterations, seconds, fallbacks)
    vm, va = np.where(view.known, view.model.voltages(fit.state), np.nan)
    status = "ok" if (view.known == view.model.topology.live & ~dark).all() else "partial"
    va_deg = np.degrees(va if isinstance(view.model, DcModel) else wrap(va))
    return Estimate(
        view.topology,
        status,
        buses,
        vm,
        va_deg,
        fit.objective,
        fit.iterations,
        seconds,
        fit.fallbacks,
    )


def examine(view: View, problem: Problem, fit: Fit | None, solver: Linprog) -> Findings:
    """What in a snapshot disagrees with its estimate."""
    if fit is None or not fit.converged:
        return Findings()
    model, rows = view.model, problem.rows
    if fit.removed is None or fit.doubted is None:
        bad = find_bad(view, problem, fit, solver)
    else:
        bad = np.flatnonzero(fit.removed | fit.doubted)
    if (dead := ~model.topology.live[model.meters.bus]).any():
        dead &= model.understood
        bad = np.union1d(bad, np.flatnonzero(dead & signs_of_life(model, rows)))
    suspects = suspect_branches(view, problem, fit, bad, solver)
    names = tuple(model.topology.network.branch_names[branch] for branch in suspects)
    return Findings(_bad_readings(view, rows, fit, bad), names)


def flags_of(
    view: View,
    orders: Orders,
    rows: Floats,
    dark: Mask,
    unknown: tuple[str, ...],
    findings: Findings,
) -> Flags:
    meters, topology = view.model.meters, view.model.topology
    buses, live = topology.network.buses.ids, topology.live & ~dark
    leverage, critical, dropped, exposed = orders.names
    return Flags(
        topology=view.topology,
        analysis="pending" if orders.report is None else "current",
        leverage=leverage,
        critical=critical,
        dropped=dropped,
        exposed=exposed,
        downweighted=dict(orders.downweighted),
        missing=meters.names(np.isnan(rows[meters.first_row])),
        unknown=unknown,
        bad=findings.bad,
        unobservable_buses=tuple(buses[bus] for bus in np.flatnonzero(live & ~view.known)),
        dead_buses=tuple(buses[bus] for bus in np.flatnonzero(~live)),
        suspect_branches=findings.suspect_branches,
    )


def _bad_readings(view: View, rows: Floats, fit: Fit, bad: Indices) -> tuple[BadReading, ...]:
    if not len(bad):
        return ()
    model, meters = view.model, view.model.meters
    sigmas = meters.sizes(fit.residual)[bad] / meters.sigma[bad]
    measured, estimated = meters.readings(rows, bad), meters.readings(model.predict(fit.state), bad)
    return tuple(
        BadReading(name, measured[name], estimated[name], size)
        for name, size in zip(measured, sigmas.tolist(), strict=True)
    )
