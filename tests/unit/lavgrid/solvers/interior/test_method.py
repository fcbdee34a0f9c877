"""The interior solver against linprog, the textbook primal and PYPOWER's power flows."""

from dataclasses import replace
from functools import cache
from itertools import islice

import numpy as np
import pytest
from scipy import sparse

from lavgrid import Estimator, Snapshot
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.linear import LinearModel
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.simulation import Scenario, Simulator, place_meters
from lavgrid.solvers.interior.solver import InteriorPointSolver
from lavgrid.solvers.lav import fit_lav
from lavgrid.solvers.problem import Problem
from support.field import SIGMA, field, matpower_network, reference_case
from support.real_grids import (
    R,
    X,
    altered,
    each_model,
    errors,
    estimator_of,
    load,
    truth_of,
    with_meters,
)
from support.textbook import least_absolute, random_matrix

AGREEMENT = 1e-6


class AnyMatrix(LinearModel):
    parts = 1
    flat_start = voltages = None

    def __init__(self, matrix):
        self.angle_rows = np.array([], int)
        self._define(sparse.csr_array(matrix), np.zeros(len(matrix)))


@pytest.mark.parametrize("seed", range(30))
def test_random_programs_reach_the_textbook_primals_objective(seed, loops):
    """With ties, dependent and empty columns, missing rows, exact rows and exact fits."""
    rng = np.random.default_rng(seed)
    columns = int(rng.integers(2, 12))
    rows = columns + int(rng.integers(1, 30))
    matrix = random_matrix(rng, rows, columns, rng.uniform(0.2, 0.8))
    truth = rng.standard_normal(columns)
    weights = rng.choice([0, 1, 1, 1, 10, 0.1, np.inf], rows, p=[0.1, *[0.17] * 5, 0.05])
    exact = np.isinf(weights)
    noise = rng.choice([0, 1]) * rng.standard_normal(rows) + 50 * (rng.random(rows) < 0.1)
    readings = matrix @ truth + noise * ~exact
    problem = Problem(AnyMatrix(matrix), readings, weights, np.ones(columns, bool))

    fit = fit_lav(problem, np.zeros(columns), InteriorPointSolver())

    w = weights[~exact]
    _, least = least_absolute(
        w[:, None] * matrix[~exact], w * readings[~exact], matrix[exact], readings[exact]
    )
    assert (fit.converged, fit.fallbacks) == (True, 0)
    assert fit.objective == pytest.approx(least, rel=AGREEMENT, abs=1e-8)
    assert matrix[exact] @ fit.state == pytest.approx(readings[exact], abs=1e-7)


@cache
def by_linprog(case, model, share, zero_injection, frames):
    network = matpower_network(case)
    meters = place_meters(network, "pmu" if model == "pmu" else "scada", share=share)
    simulator = Simulator(meters, Scenario(gross_share=0.01))
    snapshots = [frame.snapshot for frame in islice(simulator, frames)]
    estimator = Estimator(network, meters, model=model, zero_injection=zero_injection)
    return meters, [(s, estimator.estimate(s, wait=False).estimate) for s in snapshots]


def assert_agrees(case, model, share, zero_injection, frames):
    meters, references = by_linprog(case, model, share, zero_injection, frames)
    options = {"model": model, "zero_injection": zero_injection}
    estimator = Estimator(meters.network, meters, solver="interior", **options)
    for snapshot, reference in references:
        estimate = estimator.estimate(snapshot, wait=False).estimate
        assert (estimate.status, estimate.fallbacks) == (reference.status, 0)
        assert estimate.objective == pytest.approx(reference.objective, rel=AGREEMENT)


@each_model
@pytest.mark.parametrize(
    ("case", "share", "zero_injection"),
    [
        ("case57", 0.8, "off"),
        ("case89pegase", 1, "auto"),
        ("case118", 1, "off"),
        ("case300", 1, "off"),
    ],
)
def test_matpower_cases_with_noise_and_gross_errors(case, share, zero_injection, model, loops):
    assert_agrees(case, model, share, zero_injection, frames=2)


def test_exact_constraints_across_the_stiff_branches_of_a_large_grid():
    assert_agrees("case1354pegase", "pmu", 0.5, "auto", frames=2)


@each_model
@pytest.mark.parametrize("gross", [0, 20, 1e4])
def test_a_power_flow_is_recovered_without_noise(model, gross, loops):
    case = load("case30")
    truth = truth_of(case, model)
    wrong = next(meter.id for meter in truth.meters if meter.to_bus == "4")
    estimator = estimator_of(case, truth, model, solver="interior")
    result = estimator.estimate(truth.snapshot({wrong: gross}), wait=False)
    assert (result.estimate.status, result.estimate.fallbacks) == ("ok", 0)
    assert errors(result.estimate, truth.voltage, model).max() < 1e-8
    assert [bad.id for bad in result.flags.bad] == [wrong] * bool(gross)


@pytest.mark.parametrize("seed", range(4))
def test_every_kind_of_meter_with_some_missing(seed, loops):
    case, rng = load(), np.random.default_rng(seed)
    truth = field(case, tuple(SIGMA))
    absent = tuple(meter.id for meter in truth.meters if rng.random() < 0.3)
    snapshot = truth.snapshot(noise=1, rng=rng, invalid=absent)
    reference, estimate = (
        estimator_of(case, truth, solver=solver).estimate(snapshot, wait=False).estimate
        for solver in ("linprog", "interior")
    )
    assert (estimate.status, estimate.fallbacks) == ("ok", 0)
    assert estimate.objective == pytest.approx(reference.objective, rel=AGREEMENT)


@each_model
def test_impedances_that_differ_by_a_million(model, loops):
    case = altered(load(), branch={(4, 5, R): 0, (4, 5, X): 2e-5, (4, 9, X): 20})
    case["bus"][4, 7:9] = case["bus"][3, 7:9]  # PYPOWER must start near the answer.
    truth = truth_of(case, model)
    snapshot = truth.snapshot(noise=1, rng=np.random.default_rng(0))
    reference, estimate = (
        estimator_of(case, truth, model, solver=solver).estimate(snapshot, wait=False).estimate
        for solver in ("linprog", "interior")
    )
    assert (estimate.status, estimate.fallbacks) == ("ok", 0)
    assert estimate.objective == pytest.approx(reference.objective, rel=AGREEMENT)


def test_linprog_cannot_improve_on_an_ac_estimate_of_a_thinly_metered_grid(loops):
    """Here optima lie between vertices, and the two solvers may find different local ones."""
    meters = place_meters(matpower_network("case30"), share=0.6)
    model = AcModel(Topology(meters.network), meters)
    system, solver = ObservedSystem.of(model, np.ones(len(meters), bool)), InteriorPointSolver()
    for frame in islice(Simulator(meters, Scenario(gross_share=0.01)), 20):
        problem = Problem(model, meters.rows(frame.snapshot), system.weights, system.free)
        fit = fit_lav(problem, model.flat_start(), solver)
        assert (fit.converged, fit.fallbacks) == (True, 0)
        polished = fit_lav(problem, fit.state)
        assert polished.objective == pytest.approx(fit.objective, rel=AGREEMENT)


def test_no_meter_that_the_plan_protects_can_bias_the_estimate():
    network, meters, (clean, _) = reference_case("ieee14-paper")
    estimator = Estimator(network, meters, solver="interior")
    before = estimator.estimate(clean)
    truth = before.estimate.vm_pu * np.exp(1j * np.radians(before.estimate.va_deg))
    protected = [meter for meter in meters if meter.id not in before.flags.exposed]
    assert len(protected) > 30
    for meter in protected:
        values = {**clean.values, meter.id: clean.values[meter.id] + 20 * meter.sigma}
        result = estimator.estimate(Snapshot(values))
        assert errors(result.estimate, truth).max() < 1e-6
        assert [bad.id for bad in result.flags.bad] == [meter.id]


@pytest.mark.parametrize("wrong", ["p7-8", "twin"])
def test_an_error_between_two_meters_that_tie_is_not_split_out_of_sight(wrong, loops):
    """Any flow between the two readings fits as well, and halfway each is only 4 sigmas off."""
    case = load()
    truth = truth_of(case, "dc").only(lambda meter: meter.id not in ("p7", "p8", "p8-7"))
    twin = replace(next(meter for meter in truth.meters if meter.id == "p7-8"), id="twin")
    truth = with_meters(truth, (twin, truth.values["p7-8"]))
    estimator = estimator_of(case, truth, "dc", solver="interior", policy="keep")
    flags = estimator.estimate(truth.snapshot({wrong: 8})).flags
    assert {"p7-8", "twin"} <= set(flags.exposed)
    assert [bad.id for bad in flags.bad] in (["p7-8"], ["twin"])
