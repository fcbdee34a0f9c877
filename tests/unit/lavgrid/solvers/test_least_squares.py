"""Residuals and variances against dense numpy, by each way of solving."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import null_space

from lavgrid.numerics import selected_inverse
from lavgrid.solvers import least_squares
from lavgrid.solvers.compiled import equations
from lavgrid.solvers.compiled.equations import CompiledEquations
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.normal_equations import LANES, Mixes, PortableEquations


@pytest.fixture(params=[PortableEquations, CompiledEquations])
def problem(problem, request):
    return replace(problem, factorise=request.param)


@pytest.fixture(params=["gain", "augmented", "probes"])
def method(request, monkeypatch):
    monkeypatch.setattr(selected_inverse, "DENSE_COLUMNS", 2)
    monkeypatch.setattr(least_squares, "PROBES", 1000)
    if request.param != "gain":
        monkeypatch.setattr(least_squares, "SOLVABLE_PIVOT", 2.0)
        monkeypatch.setattr(least_squares, "ACCURATE_PIVOT", 2.0)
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
    misfits = np.random.default_rng(2).standard_normal(len(a))
    onto = np.linalg.pinv(h[exact]) @ (misfits[exact] / found.weights[exact])
    misfits *= weights > 0
    left = np.where(np.isinf(weights), 0.0, misfits - found.weights * (h @ onto))
    held = onto + basis @ np.linalg.lstsq(a * np.isfinite(weights)[:, None], left)[0]
    assert found.step(misfits)[problem.free] == pytest.approx(held, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_probes_and_mixed_covariances_are_those_of_dense_algebra(
    problem, method, seed, monkeypatch
):
    if seed % 2:
        monkeypatch.setattr(equations, "MOST_PATH_BLOCKS", 25)
    state, rng = problem.model.loaded_start(), np.random.default_rng(seed)
    h = problem.model.jacobian(state).toarray()[:, problem.free]
    dense = h @ np.linalg.inv(h.T @ (problem.weights[:, None] ** 2 * h)) @ h.T
    found, used = LeastSquares(problem, state), np.flatnonzero(problem.weights)

    rows, pulls = rng.choice(used, 11, replace=False), rng.standard_normal((11, LANES))
    wanted = rng.random(len(h)) < 0.7
    spread = ((dense[:, rows] @ pulls) ** 2).sum(axis=1)
    assert found.spread(rows, pulls, wanted)[wanted] == pytest.approx(spread[wanted], rel=1e-6)

    sizes = rng.integers(0, 5, 9)
    rows = np.concatenate([rng.choice(used, size, replace=False) for size in sizes])
    amounts = rng.standard_normal(2 * len(rows)).view(complex)
    sums = np.zeros((len(sizes), len(h)), complex)
    sums[np.repeat(np.arange(len(sizes)), sizes), rows] = amounts
    sums = np.stack([sums.real, sums.imag], axis=1)
    first, second = rng.integers(len(sizes), size=(2, 30))
    mixed = found.mixed_covariances(Mixes(np.r_[0, sizes.cumsum()], rows, amounts), first, second)
    assert mixed == pytest.approx(sums[first] @ dense @ sums[second].mT, abs=1e-7 * dense.max())
