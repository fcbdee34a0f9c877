"""The one object that most users need."""

import logging
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from lavgrid.bad_data.largest_residual import fit_removing
from lavgrid.bad_data.normalised_residuals import diagnose
from lavgrid.errors import Fault, InputError, choose
from lavgrid.estimation.plan_cache import PlanCache, WeightPlan
from lavgrid.estimation.result_builder import (
    Findings,
    detect_bad_data,
    estimate_of,
    flags_of,
    reject_implausible_voltages,
    residuals_of,
)
from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching, resolve
from lavgrid.grid.topology import Topology
from lavgrid.leverage import policies
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.energised import de_energised_buses
from lavgrid.measurement.linear import DcModel, PmuModel
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.cache import Cache
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.observed_system import ObservedSystem, fingerprint
from lavgrid.observability.zero_injection import RULES, ZeroInjections
from lavgrid.results import (
    Configuration,
    Diagnostics,
    LeverageReport,
    Result,
)
from lavgrid.solvers.interior.solver import InteriorPointSolver
from lavgrid.solvers.lav import HighsSolver, fit_lav
from lavgrid.solvers.problem import Fit, Problem
from lavgrid.solvers.warm_start import WarmStart
from lavgrid.solvers.wls import fit_wls

_MODELS: dict[str, type[MeasurementModel]] = {"ac": AcModel, "dc": DcModel, "pmu": PmuModel}
_SOLVERS: dict[str, Callable[[], HighsSolver]] = {
    "linprog": HighsSolver,
    "interior": InteriorPointSolver,
}
_ESTIMATORS: dict[str, Callable[[HighsSolver], Callable[[ObservedSystem, Problem], Fit]]] = {
    "lav": lambda solver: WarmStart(partial(fit_lav, solver=solver)).fit,
    "wls": lambda _: partial(fit_removing, WarmStart(fit_wls).fit),
    "wls-plain": lambda _: WarmStart(fit_wls).fit,
}

ESTIMATORS = tuple(_ESTIMATORS)
MODELS = ("auto", *_MODELS)
POLICIES = tuple(policies.POLICIES)
SOLVERS = tuple(_SOLVERS)
ZERO_INJECTIONS = tuple(RULES)

MATRICES_KEPT = 16
"""Models and views hold matrices and factors, and are quick to make again; plans are neither."""


class Estimator:
    """Estimates a network's bus voltages from snapshots, guarded against leverage points.

    It analyses each configuration once, and keeps the plans of up to `cache_size`. It may be
    shared between threads. Raises InputError if the model cannot be used.

    `policy` and `solver` are for LAV. WLS weighs every meter by 1/sigma, and follows no plan.
    `zero_injection="auto"` adds exact constraints at buses with no load or generator.
    """

    def __init__(
        self,
        network: Network,
        meters: Iterable[Meter],
        *,
        model: str = "auto",
        policy: str = "drop",
        solver: str = "linprog",
        estimator: str = "lav",
        zero_injection: str = "off",
        exact_margins: bool = False,
        cache_size: int = 64,
    ) -> None:
        if not isinstance(meters, Meters) or meters.network is not network:
            meters = Meters(network, meters)
        self.network, self.meters = network, meters
        self._model_type = model_type(meters, model)
        choose(policies.POLICIES, policy, "policy")
        if cache_size < 1:
            raise InputError(Fault("the cache must hold at least one plan", "cache_size"))
        if not np.isin(meters.kind, self._model_type.kinds).any():
            kinds = " or ".join(self._model_type.kinds)
            raise InputError(Fault(f"the {model} model needs {kinds} meters", "model"))
        passive = choose(RULES, zero_injection, "zero_injection")(network)
        self._zeros = ZeroInjections(meters, passive, self._model_type.name)
        self._meters = self._zeros.meters
        self._solver = choose(_SOLVERS, solver, "solver")()
        self._fit = choose(_ESTIMATORS, estimator, "estimator")(self._solver)
        self._guarded = estimator == "lav"
        policy = policy if self._guarded else "keep"
        self._plans = PlanCache(self._meters, policy, exact_margins, cache_size)
        self._models: Cache[MeasurementModel] = Cache(MATRICES_KEPT)
        self._systems: Cache[ObservedSystem] = Cache(MATRICES_KEPT)
        self._model(Switching())

    def estimate(self, snapshot: Snapshot, *, wait: bool = True) -> Result:
        """Estimate one snapshot. Raises InputError if it does not fit the network or the meters.

        A new configuration is analysed first. With `wait=False` it is not: an interim plan serves,
        and the flags say `pending` until `analyse` or `adopt` has supplied the real one.
        """
        system, rows, dark = self._read(snapshot)
        plan = self._plans.plan(system) if wait else self._plans.plan_or_interim(system)
        if not self._guarded:
            plan = _unguarded(system, plan)

        started = time.perf_counter()
        weights = np.where(system.weights > 0, plan.row_weights, 0.0)
        problem = Problem(system.model, rows, weights, system.free)
        try:
            fit = self._fit(system, problem) if system.observable_buses.any() else None
            fit = fit and reject_implausible_voltages(system, fit)
            seconds = time.perf_counter() - started
            findings = detect_bad_data(system, problem, fit, self._solver)
        except Exception:
            # An estimate that could not be checked is no better than one that was not found.
            logging.getLogger(__name__).exception("the solver failed")
            fit, findings = Fit(system.model.flat_start(), rows, False, 0, np.nan), Findings()
            seconds = time.perf_counter() - started

        estimate = estimate_of(system, fit, dark, seconds)
        flags = flags_of(system, plan, rows, dark, self.meters.unknown(snapshot), findings)
        configuration = Configuration(snapshot.switching, self._meters.names(~system.reporting))
        return Result(
            snapshot.grid,
            snapshot.time,
            snapshot.id,
            configuration,
            estimate,
            flags,
            residuals_of(self.meters, system, rows, fit),
        )

    def warm(self) -> None:
        """Do now what would slow the first estimate, its analysis aside. It changes no result.

        That is to lay out the file's configuration, and to compile or load the solver's loops.
        """
        system = system_of(self, Configuration())
        if system.observable_buses.any():
            rows = np.zeros(len(system.weights))
            self._solver.warm(
                Problem(system.model, rows, cap_exact_weights(system.weights), system.free)
            )

    def diagnose(self, snapshot: Snapshot) -> Diagnostics | None:
        """The chi-square test, normalised residuals and Cook's distances of plain WLS.

        It has no effect on later estimates. None if nothing is observable or the fit fails.
        """
        system, rows, _ = self._read(snapshot)
        if not system.observable_buses.any():
            return None
        problem = Problem(system.model, rows, system.weights, system.free)
        fit = WarmStart(fit_wls).fit(system, problem)
        return diagnose(problem, fit.state) if fit.converged else None

    def analyse(
        self, configuration: Configuration | None = None, *, progress: Progress | None = None
    ) -> LeverageReport:
        """The leverage report of a configuration: by default the file's, with every meter."""
        return self._zeros.hide(report_of(self, configuration or Configuration(), progress))

    def is_analysed(self, topology: str) -> bool:
        """Whether the configuration with this fingerprint has its plan in the cache."""
        return topology in self._plans

    def adopt(self, report: LeverageReport) -> None:
        """Take the plan from a report that an estimator with the same arguments made."""
        self._plans.adopt(self._zeros.restore(report))

    def _read(self, snapshot: Snapshot) -> tuple[ObservedSystem, Floats, Mask]:
        """A snapshot's view and rows, and the buses that only its readings show to be dead."""
        meters = self._meters
        rows = self._zeros.rows(snapshot)
        model = self._model(snapshot.switching)
        dark = de_energised_buses(model, rows)
        set_aside = self._zeros.contradicted(rows) | (dark[meters.bus] & (meters.sigma > 0))
        return self._system(model, ~np.isnan(rows[meters.first_row]) & ~set_aside), rows, dark

    def _model(self, switching: Switching) -> MeasurementModel:
        positions = resolve(self.network, switching)
        return self._models.fetch(
            positions.fingerprint,
            lambda: self._model_type(Topology(self.network, positions), self._meters),
        )

    def _system(self, model: MeasurementModel, reporting: Mask) -> ObservedSystem:
        return self._systems.fetch(
            fingerprint(model, reporting), lambda: ObservedSystem.of(model, reporting)
        )


def system_of(estimator: Estimator, configuration: Configuration) -> ObservedSystem:
    """A configuration as the estimator sees it: the one way in for the rest of the library.

    Raises InputError if it does not fit the network or the meters.
    """
    meters = estimator._meters
    reporting = np.ones(len(meters), bool)
    for name in configuration.missing:
        if name not in meters.index:
            raise InputError(Fault(f"no meter has the id {name!r:.60}", "missing"))
        reporting[meters.index[name]] = False
    reporting |= (meters.sigma == 0) & ~estimator._zeros.added
    return estimator._system(estimator._model(configuration.switching), reporting)


def report_of(
    estimator: Estimator, configuration: Configuration, progress: Progress | None = None
) -> LeverageReport:
    """The report for a view's meters, which are the user's and then any that were added."""
    report = estimator._plans.plan(system_of(estimator, configuration), progress).report
    assert report is not None
    return report


def model_type(meters: Meters, model: str) -> type[MeasurementModel]:
    automatic = PmuModel if meters.is_phasor.all() else AcModel
    return choose({"auto": automatic, **_MODELS}, model, "model")


def _unguarded(system: ObservedSystem, plan: WeightPlan) -> WeightPlan:
    """Least squares outvotes nobody: any error that it does not remove moves the estimate."""
    exposed = system.active & (plan.meters.sigma > 0)
    return replace(plan, active=system.active, weights=system.active.astype(float), exposed=exposed)
