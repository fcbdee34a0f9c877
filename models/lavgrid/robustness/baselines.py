"""The first fits that are compared without noise, each as a function from readings to voltages."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from lavgrid.bad_data.largest_residual import CLASSICAL_LIMIT, fit_removing
from lavgrid.estimation.plan_cache import WeightPlan
from lavgrid.numerics.arrays import Complexes, Floats, entry_rows
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import LeverageReport
from lavgrid.solvers.lav import fit_lav
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.solvers.warm_start import WarmStart
from lavgrid.solvers.wls import fit_wls

Fitter = Callable[[ObservedSystem, Problem], Fit]


@dataclass(frozen=True, eq=False)
class Baseline:
    system: ObservedSystem
    weights: Floats
    warm_start: WarmStart
    """It has seen the clean readings, and is only ever copied."""
    run: Callable[[Fitter, ObservedSystem, Problem], Fit]

    def voltages(self, z: Floats) -> Complexes | None:
        """The estimate of readings that follow the clean ones in a stream; None if it fails."""
        problem = Problem(self.system.model, z, self.weights, self.system.free)
        fit = self.run(copy(self.warm_start).fit, self.system, problem)
        return known_voltages(self.system, fit.state) if fit.converged else None


def known_voltages(system: ObservedSystem, state: Floats) -> Complexes:
    """The DC model, which has no magnitudes, is at 1 pu."""
    vm, va = system.model.voltages(state)
    voltages: Complexes = np.nan_to_num(vm, nan=1.0) * np.exp(1j * va)
    return voltages[system.observable_buses]


def baselines(
    system: ObservedSystem, clean: Floats, reports: Mapping[str, LeverageReport]
) -> dict[str, Baseline]:
    """LAV under the plan of each report, LAV with scaled rows, and WLS with removal."""

    def primed(
        weights: Floats,
        fit: Callable[[Problem, Floats], Fit] = fit_lav,
        run: Callable[[Fitter, ObservedSystem, Problem], Fit] = lambda fit, *given: fit(*given),
    ) -> Baseline:
        warm_start = WarmStart(fit)
        warm_start.fit(system, Problem(system.model, clean, weights, system.free))
        return Baseline(system, weights, warm_start, run)

    meters = system.model.meters
    return {
        **{
            name: primed(WeightPlan.of(meters, report).row_weights)
            for name, report in reports.items()
        },
        "row-scaling": primed(scaled_weights(system)),
        "wls": primed(system.weights, fit_wls, fit_removing),
        "wls-3": primed(system.weights, fit_wls, partial(fit_removing, limit=CLASSICAL_LIMIT)),
    }


def scaled_weights(system: ObservedSystem) -> Floats:
    """The weights that give every row of H one length, whatever its sigma.

    That length is the median of those at 1/sigma, so that tolerances in sigmas keep their sense.
    """
    design, weights = system.jacobian, system.weights.copy()
    lengths = np.sqrt(np.bincount(entry_rows(design), design.data**2, len(weights)))
    scaled = (weights > 0) & np.isfinite(weights) & (lengths > 0)
    if scaled.any():
        weights[scaled] = np.median(weights[scaled] * lengths[scaled]) / lengths[scaled]
    return weights
