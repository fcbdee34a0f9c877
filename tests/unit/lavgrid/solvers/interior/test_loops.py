"""The compiled and the portable algebra, against dense numpy and finite differences."""

import numpy as np
import pytest

from lavgrid.solvers.interior import portable, solver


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
        workspace = loops.Workspace(loops.layout_of(problem.model))
        ends.append(workspace.minimise(problem, problem.weights, problem.model.loaded_start()))
    (compiled, *outcome), (plain, *same) = ends
    assert (outcome, outcome[0]) == (same, True)
    assert compiled == pytest.approx(plain, abs=1e-10)
