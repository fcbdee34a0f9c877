"""The stage that fits a state to the readings, by LAV or by WLS."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from lavgrid.bad_data.largest_residual import fit_removing
from lavgrid.estimation.plan_cache import WeightPlan
from lavgrid.measurement.linear import DcModel
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.interior.solver import InteriorPointSolver
from lavgrid.solvers.lav import HighsSolver, LavSolver
from lavgrid.solvers.problem import Fit, Problem

Fitter = Callable[[ObservedSystem, Problem], Fit]

SOLVERS: dict[str, Callable[[], LavSolver]] = {
    "linprog": HighsSolver,
    "interior": InteriorPointSolver,
    "fast": InteriorPointSolver,
}
FITTERS: dict[str, Callable[[Fitter], Fitter]] = {
    "lav": lambda fit: fit,
    "wls": lambda fit: partial(fit_removing, fit),
    "wls-plain": lambda fit: fit,
}
"""Each makes an estimator's first fit from a plain one."""

PLAUSIBLE_VM_PU = (0.65, 1.4)
"""No grid runs with half its buses beyond this. A unit that is off by root 3 puts them there."""


def lav_problem(problem: Problem, plan: WeightPlan) -> Problem:
    """The problem at the plan's weights, on the rows that the plan was made for."""
    return replace(problem, weights=np.where(problem.weights > 0, plan.row_weights, 0.0), axes=None)


def in_place_of_lav(problem: Problem, plan: WeightPlan, fit: Fit) -> Fit:
    """A fit that made LAV needless: it has no iterations, and LAV's objective at its own state."""
    residual = problem.model.residual(problem.z, fit.state) if problem.axes else fit.residual
    weights = np.where(problem.reading_weights > 0, plan.row_weights, 0.0)
    return Fit(fit.state, residual, True, 0, float(np.einsum("i,i", weights, abs(residual))))


def reject_implausible_voltages(system: ObservedSystem, fit: Fit) -> Fit:
    """Mark a fit as not converged if most of its voltages are ones that no grid runs at."""
    if not fit.converged or isinstance(system.model, DcModel):
        return fit
    low, high = PLAUSIBLE_VM_PU
    vm = system.model.voltages(fit.state)[0][system.observable_buses]
    if 2 * np.count_nonzero((low <= vm) & (vm <= high)) >= len(vm):
        return fit
    logging.getLogger(__name__).warning(
        "the readings fit voltages of about %.1f pu, so there is no estimate; "
        "are the voltage meters' units right?",
        np.median(vm),
    )
    return replace(fit, converged=False)
