"""Certificates: proofs of a leverage verdict that one sparse matrix product can check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lavgrid.leverage.certificate_cache import NO_CERTIFICATE
from lavgrid.leverage.margins import CRITICAL, SAFE, Margins
from lavgrid.leverage.sparse_vectors import SparseVectors
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN
from lavgrid.numerics.arrays import Floats, Mask, Matrix
from lavgrid.reprs import short_repr

ROUND_OFF = 1e-9
"""An equation holds if it is off by no more than this share of the terms that it adds up."""


@dataclass(frozen=True)
class Certificate:
    """The proof that one meter is safe, a leverage point, or critical.

    Attributes:
        rows: The indices of the meter's rows in H: one, or two for a phasor.
        leverage: Whether the meter is a leverage point.
        critical: Whether it is also critical.
        direction: For a leverage point, a vector v, by column, for which the meter's sum of abs(h
            v) is at least that of all other rows.
        supports: For a safe meter, multiples of other rows, by row, that add up to its row. Each is
            below 1 in size unless its row is exact. A phasor has two supports, for the sum and the
            difference of its rows.
    """

    rows: tuple[int, ...]
    leverage: bool
    critical: bool
    direction: Mapping[int, float] = field(default_factory=dict)
    supports: tuple[Mapping[int, float], ...] = ()

    __repr__ = short_repr


def check_certificate(
    matrix: "Matrix | ArrayLike", certificate: Certificate, exact_rows: Sequence[int] = ()
) -> bool:
    """Check a certificate against H, without solving a linear program.

    Args:
        matrix: H, dense or sparse, of shape (rows, states), with each row divided by its sigma.
        certificate: The verdict on one meter, and its proof.
        exact_rows: The indices of the rows that are exact constraints.
    Returns:
        True if the certificate proves its verdict.
    """
    h = matrix if isinstance(matrix, sparse.csr_array) else sparse.csr_array(matrix)  # type: ignore[arg-type]
    own, exact = list(certificate.rows), np.zeros(h.shape[0], bool)
    exact[list(exact_rows)] = True
    named = [*own, *(row for support in certificate.supports for row in support)]
    if not own or not all(0 <= row < h.shape[0] for row in named):
        return False
    if certificate.leverage:
        return _direction_holds(h, own, exact, certificate)
    signs = [(1,)] if len(own) == 1 else [(1, 1), (1, -1)]
    return (
        not certificate.critical
        and len(certificate.supports) == len(signs) == len(own)
        and all(
            _support_holds(h, dict(zip(own, sign, strict=True)), exact, support)
            for sign, support in zip(signs, certificate.supports, strict=True)
        )
    )


def _direction_holds(h: Matrix, own: list[int], exact: Mask, certificate: Certificate) -> bool:
    if not all(0 <= column < h.shape[1] for column in certificate.direction):
        return False
    v = np.zeros(h.shape[1])
    v[list(certificate.direction)] = list(certificate.direction.values())
    moves = abs(h @ v)
    mine = moves[own].sum()
    moves[own] = 0.0
    edge = CRITICAL_MARGIN if certificate.critical else LEVERAGE_MARGIN
    still = (moves[exact] <= ROUND_OFF * mine).all()
    return bool(0 < mine < np.inf and still and moves[~exact].sum() <= edge * mine)


def _support_holds(
    h: Matrix, target: dict[int, int], exact: Mask, support: Mapping[int, float]
) -> bool:
    if support.keys() & target.keys():
        return False
    y = np.array([*support.values(), *(-sign for sign in target.values())], float)
    terms = h[np.array([*support, *target])]
    within = (abs(y[: len(support)]) * LEVERAGE_MARGIN < 1) | exact[list(support)]
    return bool(within.all() and abs(y @ terms).max() <= ROUND_OFF * (abs(y) @ abs(terms)).max())


def certificates(margins: Margins, weights: Floats) -> dict[int, Certificate]:
    """Find a certificate for each meter's verdict.

    Args:
        margins: The margins of the weighted Jacobian.
        weights: Shape (meters,): 1 for a meter that takes part, and 0 for any other.
    Returns:
        By meter index, the certificates of the meters that take part and are not exact.
    Raises:
        SolverError: HiGHS failed on a linear program.
    """
    jacobian, verdict = margins.jacobian, margins.grade(weights).grade
    pool, meters, found = margins.pool, np.flatnonzero((weights > 0) & ~jacobian.exact), {}
    supports = iter(pool.lower_bounds(weights, jacobian.rows_of(meters)).certificate)
    directions = pool.upper_bounds(weights, meters).certificate
    for meter, best in zip(meters.tolist(), directions, strict=True):
        own = tuple(range(*jacobian.meter_rows.indptr[meter : meter + 2]))
        proof = tuple(_entries(pool.supports.multiples, next(supports)) for _ in own)
        if verdict[meter] == SAFE:
            found[meter] = Certificate(own, False, False, supports=proof)
        else:
            direction = _entries(pool.directions.vectors, best)
            found[meter] = Certificate(own, True, bool(verdict[meter] == CRITICAL), direction)
    return found


def _entries(vectors: SparseVectors, number: int) -> dict[int, float]:
    if number == NO_CERTIFICATE:
        return {}
    indices, values = vectors[number]
    return dict(zip(indices.tolist(), values.tolist(), strict=True))
