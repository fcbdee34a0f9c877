"""Leverage analysis of a matrix H that the user supplies, without a network."""

import time

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lavgrid.errors import Fault, InputError, choose
from lavgrid.leverage.analysis import Reuse, analyse
from lavgrid.leverage.margins import Margins, Progress
from lavgrid.leverage.policies import POLICIES
from lavgrid.leverage.verdicts import Verdicts
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Matrix, digest
from lavgrid.numerics.gain import Gain
from lavgrid.options import PolicyName
from lavgrid.results import LeverageReport

DEPENDENT_COLUMNS_RIDGE = 1e-12
"""Added to the gain matrix, since a user's H need not have full rank. Its null directions move no
row, so they affect no margin."""


def analyse_matrix(
    matrix: "Matrix | ArrayLike",
    *,
    policy: PolicyName = "drop",
    exact_margins: bool = False,
    progress: Progress | None = None,
) -> LeverageReport:
    """Find the leverage points among the rows of a matrix, and plan their weights.

    Args:
        matrix: H, dense or sparse, of shape (rows, states), with each row divided by its sigma.
        policy: What to do about leverage points: "drop", "drop-all", "reweight" or "keep".
        exact_margins: Whether to compute every margin in full. Otherwise, above 500 rows, a margin
            may be a bound that decides the verdict.
        progress: Called with the number of work items done, and the total known so far.
    Returns:
        A report with one verdict for each row. The rows' ids are "1", "2", and so on.
    Raises:
        InputError: The policy is unknown, or H is empty, ragged or not all finite numbers.
    """
    started = time.perf_counter()
    choose(POLICIES, policy, "policy")
    jacobian = matrix_rows(matrix)
    every, weights = np.ones(len(jacobian), bool), np.ones(len(jacobian))
    gain = Gain(
        jacobian.matrix, weights, np.diff(jacobian.by_column.indptr) > 0, DEPENDENT_COLUMNS_RIDGE
    )
    margins, reuse = Margins(jacobian, None, progress), Reuse(len(jacobian))
    analysis = analyse(margins, every, ~every, gain, policy, exact_margins, reuse)
    verdicts = Verdicts(tuple(str(row + 1) for row in range(len(jacobian)))).of(analysis, {})
    name = digest(jacobian.hashes)
    return LeverageReport(name, (), "exact", time.perf_counter() - started, verdicts)


def matrix_rows(matrix: "Matrix | ArrayLike") -> WeightedJacobian:
    """Check a user's matrix, and make each of its rows a meter.

    Args:
        matrix: H, dense or sparse, of shape (rows, states), with each row divided by its sigma.
    Returns:
        The weighted Jacobian, with no exact constraints.
    Raises:
        InputError: H is empty, ragged or not all finite numbers.
    """
    try:
        checked = matrix if isinstance(matrix, sparse.sparray | sparse.spmatrix) else None
        h = sparse.csr_array(np.array(matrix, float) if checked is None else checked)
    except (ValueError, TypeError):
        raise InputError(Fault("H must be a table of numbers, its rows of one length")) from None
    if h.ndim != 2 or 0 in h.shape or not np.isfinite(h.data).all():
        raise InputError(Fault("H must have rows and columns, and only finite numbers"))
    return WeightedJacobian.plain(h)
