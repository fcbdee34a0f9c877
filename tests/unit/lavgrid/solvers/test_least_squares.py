"""Residuals and variances against dense numpy, by each way of solving."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from lavgrid.numerics import selected_inverse
from lavgrid.solvers import least_squares
from lavgrid.solvers.least_squares import LeastSquares


@pytest.fixture(params=["gain", "augmented", "probes"])
def method(request, monkeypatch):
    monkeypatch.setattr(selected_inverse, "DENSE_COLUMNS", 2)
    monkeypatch.setattr(least_squares, "PROBES", 1000)
    if request.param != "gain":
        monkeypatch.setattr(least_squares, "SOLVABLE_PIVOT", 2.0)
    if request.param == "probes":
        monkeypatch.setattr(least_squares, "INVERTIBLE_PIVOT", 2.0)


def test_the_projection_is_that_of_dense_least_squares(problem, method):
    state, rng = problem.model.loaded_start(), np.random.default_rng(1)
    h = problem.model.jacobian(state).toarray()[:, problem.free]
    a, used = problem.weights[:, None] * h, problem.weights > 0
    dense, covariance = np.diag(used) - a @ np.linalg.pinv(a), np.linalg.inv(a.T @ a)
    sigmas, found = rng.standard_normal(len(a)), LeastSquares(problem, state)
    assert found.residuals(sigmas) == pytest.approx(dense @ sigmas, abs=1e-9)
    assert found.covariances(np.arange(20)) == pytest.approx(dense[:, :20], abs=1e-9)
    assert found.residual_variances == pytest.approx(np.diag(dense), abs=1e-9)
    assert found.state_variances[problem.free] == pytest.approx(np.diag(covariance), rel=1e-8)
    assert found.row_variances == pytest.approx(np.diag(h @ covariance @ h.T), rel=1e-7)


def test_exact_constraints_take_their_directions_out_of_the_variances(problem, method):
    state, exact = problem.model.loaded_start(), np.flatnonzero(problem.model.row_kind == "p")[:3]
    h = problem.model.jacobian(state).toarray()[:, problem.free]
    weights, basis = problem.weights.copy(), null_space(h[exact])
    a = weights[:, None] * h @ basis
    weights[exact] = np.inf
    found = LeastSquares(replace(problem, weights=weights), state)
    expected = np.diag(basis @ np.linalg.inv(a.T @ a) @ basis.T)
    assert found.state_variances[problem.free] == pytest.approx(expected, rel=2e-3)
