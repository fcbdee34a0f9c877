"""What a worker relies on: fallbacks, failures, time limits, threads and warming."""

import logging
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from numba.core import caching

from lavgrid import Estimator
from lavgrid.simulation import Scenario, Simulator, place_meters
from lavgrid.solvers import lav, linprog
from lavgrid.solvers import problem as fit
from lavgrid.solvers.compiled import jit
from lavgrid.solvers.interior import method, portable, solver
from lavgrid.solvers.interior.compiled import workspace
from lavgrid.solvers.least_squares import LeastSquares
from support.field import matpower_network
from support.real_grids import each_model, estimator_of, load, truth_of


def noisy(model, **options):
    truth = truth_of(load(), model)
    snapshot = truth.snapshot(noise=1, rng=np.random.default_rng(0))
    return estimator_of(load(), truth, model, **options).estimate(snapshot, wait=False).estimate


def assert_no_numbers(estimate):
    assert (estimate.status, estimate.objective) == ("not_converged", None)
    assert np.isnan([estimate.vm_pu, estimate.va_deg]).all()


@each_model
@pytest.mark.parametrize(("limit", "value"), [("MAX_ITERATIONS", 4), ("PROJECTIONS", 0)])
def test_what_is_not_proven_goes_to_linprog_and_is_counted(model, limit, value, monkeypatch):
    monkeypatch.setattr(solver, "loops", lambda: portable)
    monkeypatch.setattr(method, limit, value)
    estimate, reference = noisy(model, solver="interior"), noisy(model)
    assert (estimate.status, estimate.fallbacks, reference.fallbacks) == ("ok", 1, 0)
    assert estimate.objective == reference.objective


def test_spoilt_factors_prove_nothing(monkeypatch):
    """The method then settles on a wrong state, with a gap of zero by its own account."""
    factor = portable.Workspace.factor

    def with_a_column_lost(self, point, *arguments):
        first = self._layout.pattern.indices[self._layout.first] == 5
        second = self._layout.pattern.indices[self._layout.second] == 5
        self._products[first & second] *= 1e30
        return factor(self, point, *arguments)

    monkeypatch.setattr(solver, "loops", lambda: portable)
    monkeypatch.setattr(portable.Workspace, "factor", with_a_column_lost)
    estimate = noisy("pmu", solver="interior")
    assert (estimate.fallbacks, estimate.objective) == (1, noisy("pmu").objective)


@pytest.mark.parametrize("model", ["ac", "pmu"])
def test_a_state_that_is_not_a_number_proves_nothing_in_the_compiled_loops(model):
    truth = truth_of(load(), model)
    observation = estimator_of(load(), truth, model)._preparation.prepare(truth.snapshot())
    system, rows = observation.system, observation.z
    start = system.model.flat_start()
    start[5] = np.nan
    buffers = workspace.Workspace(workspace.Layout(system.model))
    problem = fit.Problem(system.model, rows, system.weights, system.free)
    assert not buffers.minimise(problem, system.weights, start)[1]
    assert buffers.minimise(problem, system.weights, system.model.flat_start())[1]


@pytest.mark.parametrize("model", ["ac", "pmu"])
def test_a_solver_that_raises_or_returns_nonsense_gives_no_numbers(model, monkeypatch, caplog):
    monkeypatch.setattr(linprog, "linprog", lambda *_, **__: 1 / 0)
    assert_no_numbers(noisy(model))
    assert [record.exc_info[0] for record in caplog.records] == [ZeroDivisionError]
    monkeypatch.setattr(lav, "solve_linprog", lambda matrix, *_, **__: matrix[0].toarray() * np.nan)
    assert_no_numbers(noisy(model))


def test_an_estimate_that_cannot_be_checked_is_not_reported(monkeypatch):
    monkeypatch.setattr(LeastSquares, "solve", lambda *_: 1 / 0)
    truth = truth_of(load())
    estimator = estimator_of(load(), truth, solver="interior")
    assert_no_numbers(estimator.estimate(truth.snapshot({"p2-3": 20}), wait=False).estimate)


@pytest.mark.parametrize("options", [{}, {"solver": "interior"}, {"method": "wls"}])
def test_nothing_is_solved_after_the_time_limit(options, monkeypatch):
    monkeypatch.setattr(fit, "TIME_LIMIT_SECONDS", 0.0)
    assert_no_numbers(noisy("ac", **options))


def test_all_the_programs_of_a_snapshot_share_one_time_limit(monkeypatch):
    now, limits, solve = [0.0], [], linprog.linprog

    def slow(*arguments, options, **others):
        limits.append(options["time_limit"])
        now[0] += 50
        return solve(*arguments, options=options, **others)

    monkeypatch.setattr(fit.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(linprog, "linprog", slow)
    monkeypatch.setattr(lav, "optimum_near", lambda *_: None)  # So that it needs four programs.
    assert_no_numbers(noisy("ac"))
    assert limits == [120, 70, 20]


@pytest.mark.parametrize("placement", ["pmu", "scada"])
def test_frames_in_flight_at_once_do_not_disturb_each_other(placement, loops):
    meters = place_meters(matpower_network("case57"), placement)
    snapshots = [f.snapshot for f in islice(Simulator(meters, Scenario(gross_share=0.02)), 16)]
    alone, shared = (Estimator(meters.network, meters, solver="interior") for _ in range(2))
    expected = [alone.estimate(snapshot, wait=False) for snapshot in snapshots]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda snapshot: shared.estimate(snapshot, wait=False), snapshots))
    for result, same in zip(results, expected, strict=True):
        assert result.estimate.fallbacks == 0
        assert result.estimate.objective == pytest.approx(same.estimate.objective, rel=1e-6)
        assert [bad.id for bad in result.flags.bad] == [bad.id for bad in same.flags.bad]


@pytest.mark.parametrize("name", ["linprog", "interior"])
def test_warming_changes_no_result_and_analyses_nothing(name):
    truth = truth_of(load())
    snapshot = truth.snapshot({"p2-3": 20}, 1, np.random.default_rng(0))
    cold, warm = (estimator_of(load(), truth, solver=name) for _ in range(2))
    warm.warm()
    first, second = (estimator.estimate(snapshot, wait=False) for estimator in (cold, warm))
    assert first.flags == second.flags
    assert second.flags.analysis == "pending"
    assert np.array_equal(first.estimate.va_deg, second.estimate.va_deg)


def test_after_warming_not_even_a_missing_meter_needs_a_new_pattern_or_compilation(monkeypatch):
    truth = truth_of(load())
    estimator = estimator_of(load(), truth, solver="interior")
    estimator.warm()
    monkeypatch.setattr(workspace, "Layout", None)
    snapshot = replace(truth.snapshot({"p2-3": 20}), invalid=("p1-2", "vm3"))
    result = estimator.estimate(snapshot, wait=False)
    assert (result.estimate.status, [bad.id for bad in result.flags.bad]) == ("ok", ["p2-3"])
    assert len(workspace._run.signatures) == 1
    assert workspace._run.targetoptions["nogil"]


def test_loops_are_compiled_even_with_nowhere_to_keep_them(monkeypatch):
    def refuse(_):
        raise PermissionError

    def double(x):
        return 2 * x

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert jit.entry(double)(2) == 4


def test_a_missing_numba_is_named_with_its_remedy(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "numba", None)
    with caplog.at_level(logging.WARNING):
        assert noisy("ac", solver="interior").status == "ok"
    assert "pip install '.[fast]'" in caplog.text


def test_the_default_solver_does_not_import_numba():
    code = """
import sys
from lavgrid import Estimator, read_network
from lavgrid.simulation import place_meters
network = read_network("ieee14")
Estimator(network, place_meters(network)).warm()
sys.exit("numba" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
