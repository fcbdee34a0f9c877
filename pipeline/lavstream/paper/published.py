"""The inputs and results printed in the paper. The results are used only for comparison.

M. Dorier, G. Frigo, A. Abur and M. Paolone, "Leverage Point Identification Method for LAV-Based
State Estimation".
"""

import csv
from importlib.resources import files

import numpy as np

THREE_BUS = np.array([[10, -10], [1, 0], [-1, 0], [0, -1], [0, 1], [11, -10], [-1, -1]], float)

PROJECTION_STATISTICS = ("16.77", "0.839", "0.839", "0.839", "0.839", "17.609", "1.677")
PROJECTION_CUTOFFS = ("7.378", "5.024", "5.024", "5.024", "5.024", "7.378", "7.378")

SIDES_BASES = (0, 1, 3, 5, 6)
"""The row of THREE_BUS to which each direction of Table III is normal."""

SIDES = (
    ((0, 4.95), (10, 13), (10, 14), (0.672, 4.24), (1.141, 1.768)),
    ((0.707, 4.24), (0, 23), (1, 23), (0.672, 4.24), (0.707, 3.111)),
    ((0.707, 4.24), (0, 23), (1, 23), (0.672, 4.24), (0.707, 3.111)),
    ((0.707, 4.24), (1, 22), (0, 24), (0.74, 4.17), (0.707, 3.111)),
    ((0.707, 4.24), (1, 22), (0, 24), (0.74, 4.17), (0.707, 3.111)),
    ((0.707, 4.24), (10, 13), (11, 13), (0, 4.911), (1.485, 1.697)),
    ((1.414, 3.536), (1, 22), (1, 23), (1.413, 3.498), (0, 3.182)),
)
"""Table III: for each row and direction, the values printed in the columns s and q."""

PMU_METERS = ("V1", "V2", "V3", "I12", "I13", "I31", "I32", "I23", "I1", "I3")
PMU_BLOCK = np.array(
    [
        [0, 0, 1, 0, 1, -1, -1, 1, 1, -2],
        [0, 1, 0, 10, 0, 0, 1, -1, 10, 1],
        [1, 0, 0, -10, -1, 1, 0, 0, -11, 1],
    ],
    float,
).T
"""The first of the PMU matrix's two blocks. The second has the currents' signs reversed."""

RANDOM_ROW_VARIANCE = 30.0
GROSS_ERROR_PU = 10.0


def ieee14() -> list[dict[str, str]]:
    """Return Table I's rows: `meter`, `gross_error`, and `blue` and `red` (empty if outside)."""
    text = (files("lavstream.paper") / "ieee14_printed.csv").read_text("utf-8")
    return list(csv.DictReader(text.splitlines()))
