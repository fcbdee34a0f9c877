"""One H, with a certificate for every verdict on it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lavgrid.leverage.certificates import Certificate, certificates
from lavgrid.leverage.margins import Margins
from lavgrid.methods.input_matrix import Source, Subject
from lavgrid.numerics.arrays import Matrix
from lavgrid.results import Configuration


@dataclass(frozen=True, eq=False)
class Proof:
    matrix: Matrix
    """H over sigma, with empty rows for the meters that take no part."""
    exact_rows: tuple[int, ...]
    certificates: Mapping[str, Certificate]
    """By meter id. Exact constraints are not judged, and have none."""


def prove(source: Source, configuration: Configuration | None = None) -> Proof:
    """Decide each meter of an Estimator's configuration, or each row of a matrix, with proof."""
    subject = Subject.of(source, configuration)
    rows = subject.rows
    found = certificates(Margins(rows), subject.active.astype(float))
    exact_rows = tuple(np.flatnonzero(rows.exact[rows.row_meter]).tolist())
    return Proof(rows.matrix, exact_rows, {subject.ids[meter]: c for meter, c in found.items()})
