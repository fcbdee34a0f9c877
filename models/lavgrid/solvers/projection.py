"""Least squares at an estimate, which is how its residuals are judged."""

from typing import Protocol

import numpy as np

from lavgrid.numerics.arrays import Floats, Matrix, scale_rows
from lavgrid.numerics.gain import Gain
from lavgrid.solvers.problem import Problem


class Projection(Protocol):
    """P = A inv(A'A) A', with A = W H on the free columns. The weights are finite."""

    def fitted(self, sigmas: Floats) -> Floats:
        """P b: what a change of state can take up of these weighted residuals."""

    def explained(self, vectors: Matrix) -> Floats:
        """m'P m, for each row m."""


class GainProjection:
    """A projection that orders and factors its own gain matrix."""

    def __init__(self, problem: Problem, state: Floats) -> None:
        jacobian = problem.model.jacobian(state)
        self._gain = Gain(jacobian, problem.weights, problem.free)
        self._matrix = scale_rows(jacobian, problem.weights)

    def fitted(self, sigmas: Floats) -> Floats:
        return self._matrix @ self._gain.solve(self._matrix.T @ sigmas)

    def explained(self, vectors: Matrix) -> Floats:
        pulls, squares = vectors @ self._matrix, np.empty(vectors.shape[0])
        for k in range(len(squares)):
            entries, pull = slice(*pulls.indptr[k : k + 2]), np.zeros(pulls.shape[1])
            pull[pulls.indices[entries]] = pulls.data[entries]
            squares[k] = (pull * self._gain.solve(pull)).sum()
        return squares
