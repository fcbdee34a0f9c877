"""Leverage points of a bare matrix, for those who bring their own H."""

import time

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lavgrid.errors import Fault, InputError, choose
from lavgrid.leverage.analysis import analyse
from lavgrid.leverage.margins import Margins, Progress
from lavgrid.leverage.policies import POLICIES
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Matrix, digest
from lavgrid.numerics.gain import Gain
from lavgrid.results import LeverageReport

DEPENDENT_COLUMNS_RIDGE = 1e-12
"""A user's matrix need not have full rank. Its null directions move no row, so they do no harm."""


def analyse_matrix(
    matrix: "Matrix | ArrayLike",
    *,
    policy: str = "drop",
    exact_margins: bool = False,
    progress: Progress | None = None,
) -> LeverageReport:
    """Analyse H, dense or sparse, with its rows already weighted. They are named "1", "2", …"""
    started = time.perf_counter()
    choose(POLICIES, policy, "policy")
    rows = matrix_rows(matrix)
    every, weights = np.ones(len(rows), bool), np.ones(len(rows))
    gain = Gain(rows.matrix, weights, np.diff(rows.by_column.indptr) > 0, DEPENDENT_COLUMNS_RIDGE)
    analysis = analyse(Margins(rows, None, progress), every, gain, weights, policy, exact_margins)
    verdicts = analysis.verdicts(tuple(str(row + 1) for row in range(len(rows))), {})
    name = digest(rows.hashes)
    return LeverageReport(name, (), "exact", time.perf_counter() - started, verdicts)


def matrix_rows(matrix: "Matrix | ArrayLike") -> WeightedJacobian:
    try:
        checked = matrix if isinstance(matrix, sparse.sparray | sparse.spmatrix) else None
        rows = sparse.csr_array(np.array(matrix, float) if checked is None else checked)
    except (ValueError, TypeError):
        raise InputError(Fault("H must be a table of numbers, its rows of one length")) from None
    if rows.ndim != 2 or 0 in rows.shape or not np.isfinite(rows.data).all():
        raise InputError(Fault("H must have rows and columns, and only finite numbers"))
    return WeightedJacobian.plain(rows)
