"""The compiled and the portable algebra, against dense numpy and finite differences."""

import numpy as np
import pytest
from scipy import sparse

from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.solvers.interior import portable, solver
from lavgrid.solvers.problem import Problem
from support.field import SIGMA, field
from support.pypower_cases import network_of
from support.real_grids import load


@pytest.fixture(scope="module")
def problem():
    """Every kind of meter, with noise and a few rows missing."""
    truth, network, rng = field(load(), tuple(SIGMA)), network_of(load()), np.random.default_rng(0)
    meters = Meters(network, truth.meters)
    model = AcModel(Topology(network), meters)
    rows = meters.rows(truth.snapshot(noise=1, rng=rng))
    weights = meters.weight[meters.row_meter] * (rng.random(len(rows)) < 0.8)
    return Problem(model, rows, weights, np.arange(28) != 0)


def test_the_projection_is_that_of_dense_least_squares(problem, loops):
    state, rng = problem.model.loaded_start(), np.random.default_rng(1)
    a = (problem.weights[:, None] * problem.model.jacobian(state).toarray())[:, problem.free]
    dense = a @ np.linalg.pinv(a)
    sigmas = rng.standard_normal(len(a))
    vectors = rng.standard_normal((20, len(a))) * (rng.random((20, len(a))) < 0.01)
    with solver.InteriorPointSolver().projection(problem, state) as projection:
        assert projection.fitted(sigmas) == pytest.approx(dense @ sigmas, abs=1e-9)
        explained = projection.explained(sparse.csr_array(vectors))
    assert explained == pytest.approx(np.diag(vectors @ dense @ vectors.T), abs=1e-9)


def test_the_curvature_is_the_change_of_the_gradient(problem):
    model, state = problem.model, problem.model.loaded_start()
    jacobian = model.jacobian(state).toarray()
    amounts = np.random.default_rng(2).standard_normal(len(jacobian))
    amounts -= jacobian @ np.linalg.lstsq(jacobian, amounts)[0]
    differences = [
        (model.jacobian(state + step) - model.jacobian(state - step)).T @ amounts / 2e-7
        for step in 1e-7 * np.eye(len(state))
    ]
    hessian = model.curvature(state, amounts).toarray()
    assert hessian == pytest.approx(np.array(differences), rel=1e-5, abs=1e-3)


def test_both_kinds_of_loop_take_the_same_path(problem):
    ends = []
    for loops in (solver.loops(), portable):
        workspace = loops.Workspace(loops.Layout(problem.model))
        ends.append(workspace.minimise(problem, problem.weights, problem.model.loaded_start()))
    (compiled, *outcome), (plain, *same) = ends
    assert (outcome, outcome[0]) == (same, True)
    assert compiled == pytest.approx(plain, abs=1e-10)
