"""The state estimator: observability, leverage plan, LAV or WLS fit, verification and doubt."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from lavgrid.bad_data.detection import BadData, bad_meters
from lavgrid.bad_data.normalised_residuals import diagnose
from lavgrid.bad_data.topology_errors import BranchCheck
from lavgrid.errors import Fault, InputError, choose
from lavgrid.estimation.assessment import assess
from lavgrid.estimation.fitting import (
    FITTERS,
    SOLVERS,
    in_place_of_lav,
    lav_problem,
    reject_implausible_voltages,
)
from lavgrid.estimation.hand_over import hand_over
from lavgrid.estimation.plan_cache import PlanCache, Recall, WeightPlan
from lavgrid.estimation.refinement import Verification, verify
from lavgrid.estimation.result_builder import Attempt, Solution, build_result
from lavgrid.estimation.tracked_fit import verify_from_previous
from lavgrid.estimation.uncertain_positions import UncertainPositions
from lavgrid.formats.snapshots.frames import Readings, as_snapshot, labelled_snapshots
from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching
from lavgrid.leverage.margins import Progress
from lavgrid.leverage.policies import POLICIES
from lavgrid.many_results import Results
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.observability.preparation import Observation, Preparation
from lavgrid.options import (
    EstimatorName,
    ModelName,
    PolicyName,
    PseudoRule,
    RefineRule,
    SolverName,
    ZeroInjectionRule,
)
from lavgrid.results import Configuration, Diagnostics, LeverageReport, Result
from lavgrid.solvers.lav import fit_lav
from lavgrid.solvers.least_squares import flat_variances
from lavgrid.solvers.problem import Fit, Problem, least_squares_problem
from lavgrid.solvers.warm_start import WarmStart
from lavgrid.solvers.wls import fit_wls
from lavgrid.tracking.innovations import Innovations, innovations_of
from lavgrid.tracking.streams import Streams, Turn

if TYPE_CHECKING:
    from pandas import DataFrame


class Estimator:
    """Estimates a network's bus voltages from snapshots. It may be shared between threads.

    Args:
        network: The grid, as `read_network` gives it.
        meters: Its meters, as `read_meters` gives them or as a list.
        model: The measurement model. "auto" is "pmu" if every meter is a phasor, and else "ac".
        policy: What LAV does about leverage points.
        solver: What solves LAV. "interior" is many times faster. "fast" is the same, but
            runs LAV only where the previous frame's verdicts do not explain a snapshot.
        estimator: "wls" removes bad meters by their residuals, and "wls-plain" leaves them in.
            Both weigh every meter by 1/sigma, and use no policy or solver.
        zero_injection: "auto" adds exact constraints at buses with no load or generator.
        exact_margins: Compute margins in full above 500 rows too, where a bound would decide.
        cache_size: How many configurations keep their leverage plan.
        refine: "on" publishes least squares on the meters that a joint test finds sound, and "off"
            the first fit. "auto" is on for LAV under the policies "drop" and "reweight".
        lookback: How old a stream's previous frame may be, in seconds by the snapshots' own times,
            to help choose between suspects. With 0 each snapshot stands alone.
        max_sd: A voltage less certain than this, in pu, makes the estimate "degraded".
        pseudo: "file" fills what the meters leave unobservable with the file's injections, and
            "last" with the stream's last estimates of them, where it has any.

    Raises:
        InputError: An option is unknown, a meter does not fit the network, or the model can use
            none of the meters.
    """

    def __init__(
        self,
        network: Network,
        meters: Iterable[Meter],
        *,
        model: ModelName = "auto",
        policy: PolicyName = "drop",
        solver: SolverName = "linprog",
        estimator: EstimatorName = "lav",
        zero_injection: ZeroInjectionRule = "off",
        exact_margins: bool = False,
        cache_size: int = 64,
        refine: RefineRule = "auto",
        lookback: float = 60.0,
        max_sd: float = 0.02,
        pseudo: PseudoRule = "off",
    ) -> None:
        if not isinstance(meters, Meters) or meters.network is not network:
            meters = Meters(network, meters)
        self.network, self.meters = network, meters
        self._solver = choose(SOLVERS, solver, "solver")()
        variances = partial(flat_variances, self._solver.factorise)
        self._preparation = Preparation(meters, model, zero_injection, pseudo, variances)
        self._branches = BranchCheck(self._preparation, self._solver)
        self._positions = UncertainPositions(self._preparation, self._solver)
        self._follows_plan = estimator == "lav"
        self._start = WarmStart(
            partial(fit_lav, solver=self._solver) if self._follows_plan else fit_wls
        )
        self._fit = choose(FITTERS, estimator, "estimator")(self._start.fit)
        choose(POLICIES, policy, "policy")
        self._plans = PlanCache(
            self._preparation.zero_injections,
            policy if self._follows_plan else "keep",
            exact_margins,
            cache_size,
        )
        guarded = self._follows_plan and policy in ("drop", "reweight")
        self._refines = choose({"auto": guarded, "on": True, "off": False}, refine, "refine")
        self._tracks = solver == "fast" and self._follows_plan and self._refines
        if not 0 <= lookback < math.inf:
            raise InputError(Fault(f"give 0 or more seconds, not {lookback}", "lookback"))
        if not max_sd > 0:
            raise InputError(Fault(f"give a positive number of pu, not {max_sd}", "max_sd"))
        self._streams, self._max_sd = Streams(lookback), max_sd
        self._preparation.model(Switching())  # Refuses a network that the model cannot have.

    def __repr__(self) -> str:
        return f"<Estimator: {len(self.network.buses)} buses, {len(self.meters)} meters>"

    def estimate(self, snapshot: Readings, *, wait: bool = True, flows: bool = False) -> Result:
        """Estimate the bus voltages from one snapshot, and flag its bad data.

        Args:
            snapshot: Readings in the meters' own units, with the switching state. Or a mapping or
                a Series of readings by meter id, in the network file's switching state.
            wait: If False, a new configuration gets an interim plan, and `flags.analysis` is
                "pending" until `analyse` or `adopt` has supplied the real one.
            flows: Whether to add the branch flows and bus injections, with their error bars.

        Returns:
            Magnitudes in pu and angles in degrees, in bus order, NaN where unobservable; their
            error bars and quality; and the flags. A failed solve does not raise: its status is
            "not_converged".

        Raises:
            InputError: The switching names an unknown branch or bus, or a reading has the wrong
                shape.
        """
        snapshot = as_snapshot(snapshot, self.meters)
        with self._streams.turn(snapshot) as turn:
            observation = self._positions.decide(self._preparation.prepare(snapshot))
            plan = self._plan(observation.system, wait)
            attempt = self._solve(observation, plan, turn)
            if not attempt.solution and observation.measured:
                observation = observation.without_pseudo_measurements()
                attempt = self._solve(observation, plan, turn)
        return build_result(self.meters, observation, plan, attempt, self._max_sd, flows)

    def estimate_many(self, snapshots: "DataFrame | Iterable[Readings]") -> Results:
        """Estimate many snapshots in order.

        Args:
            snapshots: A DataFrame with a row for each time and a column for each meter, or any
                other table that `read_snapshots` takes. Or a series of what `estimate` takes.

        Returns:
            The results, as a sequence whose `tables` cover them all.

        Raises:
            InputError: The table cannot be read, or as `estimate` does.
        """
        each, labels = labelled_snapshots(snapshots, self.meters)
        return Results(map(self.estimate, each), labels)

    def warm(self) -> None:
        """Build the file's configuration, and compile or load the solver, before they are needed.

        It analyses nothing, and changes no result.
        """
        system = system_of(self, Configuration())
        if system.observable_buses.any():
            self._solver.warm(system.model)

    def diagnose(self, snapshot: Readings) -> Diagnostics | None:
        """Fit plain WLS to a snapshot, for its statistics. Later estimates are not affected.

        Args:
            snapshot: As for `estimate`.

        Returns:
            The chi-square test, normalised residuals and Cook's distances. None if nothing is
            observable or the fit fails.

        Raises:
            InputError: As `estimate` does.
        """
        observation = self._preparation.prepare(as_snapshot(snapshot, self.meters))
        system = observation.system
        if not system.observable_buses.any():
            return None
        problem = least_squares_problem(observation, self._solver.factorise)
        fit = WarmStart(fit_wls).fit(system, problem)
        return diagnose(problem, fit.state) if fit.converged else None

    def analyse(
        self, configuration: Configuration | None = None, *, progress: Progress | None = None
    ) -> LeverageReport:
        """Find a configuration's leverage points, and keep its plan for later estimates.

        Args:
            configuration: By default the network file's switching, with every meter reporting.
            progress: Called with the work done and the work in all, as the analysis goes on.

        Returns:
            A verdict on each meter, in the meters' order.

        Raises:
            InputError: The configuration names an unknown branch, bus or meter.
        """
        report = report_of(self, configuration or Configuration(), progress)
        return self._preparation.zero_injections.hide(report)

    def is_analysed(self, topology: str) -> bool:
        """Tell whether a configuration's plan is in the cache.

        Args:
            topology: The configuration's fingerprint, as results and reports give it.
        """
        return topology in self._plans

    def adopt(self, report: LeverageReport) -> None:
        """Take a configuration's plan from a report, in place of analysing it.

        Args:
            report: From an estimator with the same arguments, perhaps in another process.

        Raises:
            ValueError: The report was made for other meters.
        """
        self._plans.adopt(report)

    def _plan(self, system: ObservedSystem, wait: bool) -> WeightPlan:
        if not self._follows_plan:
            return self._plans.for_wls(system, wait)
        return self._plans.plan(system) if wait else self._plans.plan_or_interim(system)

    def _solve(self, observation: Observation, plan: WeightPlan, turn: Turn) -> Attempt:
        system, started = observation.system, time.perf_counter()
        if not system.observable_buses.any():
            return Attempt()
        problem = least_squares_problem(observation, self._solver.factorise)
        try:
            # The previous frame may be in flight, so it is asked for no sooner than it is needed.
            innovations = cache(lambda: innovations_of(observation, turn.previous()))
            first, verification = self._verified_fit(system, problem, plan, innovations)
            if verification is None:
                return Attempt(first, time.perf_counter() - started)
            seconds = time.perf_counter() - started
            solution = self._check(observation, first, verification, innovations(), turn)
        except Exception:
            # An estimate that could not be checked is no better than one that was not found.
            logging.getLogger(__name__).exception("the solver failed")
            failure = Fit(system.model.flat_start(), observation.z, False, 0, np.nan)
            return Attempt(failure, time.perf_counter() - started)
        self._preparation.remember(observation, solution.state, solution.doubtful_buses)
        return Attempt(first, seconds, solution)

    def _verified_fit(
        self,
        system: ObservedSystem,
        problem: Problem,
        plan: WeightPlan,
        innovations: Callable[[], Innovations],
    ) -> tuple[Fit, Verification | None]:
        """The first fit, and if it has converged the joint test that starts from it."""
        if self._tracks and (tracked := verify_from_previous(system, problem, innovations())):
            self._start.remember(system, tracked.fit.state)
            return in_place_of_lav(problem, plan, tracked.fit), tracked
        first = self._fit(system, lav_problem(problem, plan) if self._follows_plan else problem)
        first = reject_implausible_voltages(system, first)
        return first, verify(problem, first.state, innovations()) if first.converged else None

    def _check(
        self,
        observation: Observation,
        first: Fit,
        verification: Verification,
        innovations: Innovations,
        turn: Turn,
    ) -> Solution:
        handed = hand_over(observation, verification, innovations, self._streams.lookback)
        turn.remember(handed.memory)
        fit, problem = verification.fit if self._refines else first, verification.problem
        bad = bad_meters(observation, problem, fit, verification.bad if self._refines else None)
        branches = self._branches.suspects(
            observation, problem, fit, bad, verification.linearisation
        )
        assessment = assess(observation, verification, fit.state, branches, innovations, handed)
        return Solution(fit.state, verification, BadData(bad, tuple(branches)), assessment)


def system_of(estimator: Estimator, configuration: Configuration) -> ObservedSystem:
    """A configuration's observed system, for the library's studies.

    Raises:
        InputError: The configuration names an unknown branch, bus or meter.
    """
    return estimator._preparation.system_of(configuration)


def report_of(
    estimator: Estimator, configuration: Configuration, progress: Progress | None = None
) -> LeverageReport:
    """As `Estimator.analyse`, with the added zero injections listed after the user's meters."""
    report = estimator._plans.plan(system_of(estimator, configuration), progress).report
    assert report is not None
    return report


def recall_plans_from(estimator: Estimator, recall: Recall) -> None:
    """Let an estimator take the plans that it lacks from a store of reports.

    Args:
        estimator: It asks before each solve whose plan is not in its own cache.
        recall: Gives the report of a configuration's fingerprint, or None. Any thread may call it.
    """
    estimator._plans.recall = recall
