"""Certificates for the leverage verdicts of all meters, with the H that they apply to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lavgrid.leverage.certificates import Certificate, certificates
from lavgrid.leverage.margins import Margins
from lavgrid.methods.input_matrix import InputMatrix, Source
from lavgrid.numerics.arrays import Matrix
from lavgrid.reprs import short_repr
from lavgrid.results import Configuration


@dataclass(frozen=True, eq=False)
class Proof:
    """A weighted Jacobian, and a certificate for each verdict on it. See `check_certificate`.

    Attributes:
        matrix: H with each row divided by its sigma, of shape (rows, states). The meters that take
            no part have empty rows.
        exact_rows: The indices of the rows that are exact constraints.
        certificates: By meter id. Exact constraints and meters that take no part have none.
    """

    matrix: Matrix
    exact_rows: tuple[int, ...]
    certificates: Mapping[str, Certificate]

    __repr__ = short_repr


def prove(source: Source, configuration: Configuration | None = None) -> Proof:
    """Find each meter's leverage verdict, with a certificate that proves it.

    Args:
        source: An estimator, or a matrix of shape (rows, states) whose rows are already divided by
            their sigmas. A matrix's rows get the ids "1", "2", and so on.
        configuration: For an estimator, the switching state and the missing meters.
    Returns:
        The matrix that was analysed, and the certificates.
    Raises:
        InputError: The matrix is not usable, or the configuration does not fit the source.
    """
    inputs = InputMatrix.of(source, configuration)
    jacobian = inputs.jacobian
    found = certificates(Margins(jacobian), inputs.active.astype(float))
    exact_rows = tuple(np.flatnonzero(jacobian.exact[jacobian.row_meter]).tolist())
    return Proof(jacobian.matrix, exact_rows, {inputs.ids[meter]: c for meter, c in found.items()})
