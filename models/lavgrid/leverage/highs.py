"""The thin layer over HiGHS that margins need: many small programs, each solved a few times."""

import threading

import highspy
import numpy as np

from lavgrid.numerics.arrays import Floats, Indices

TOLERANCE = 1e-9
"""Two orders below the width of the boundary at margin 1."""

_OPTIONS: dict[str, bool | int | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,  # The rows come scaled.
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}
_of_thread = threading.local()


class SolverError(RuntimeError):
    """HiGHS could not solve a program that is known to have an optimum."""


class Program:
    """min cost'y with A y = 0 and bounds on y. A thread holds one at a time."""

    def __init__(
        self, starts: Indices, places: Indices, entries: Floats, equalities: int, cost: Floats
    ) -> None:
        """A is given by column. Every y is fixed at zero until it is given `bounds`."""
        if not hasattr(_of_thread, "highs"):
            _of_thread.highs = highspy.Highs()  # type: ignore[no-untyped-call]
            for name, value in _OPTIONS.items():
                _of_thread.highs.setOptionValue(name, value)
        self._highs = _of_thread.highs
        self._all = np.arange(len(cost), dtype=np.int32)
        fixed, balanced = np.zeros(len(cost)), np.zeros(equalities)
        by_column, minimise, continuous = 1, 1, np.zeros(len(cost), np.int32)
        sizes = len(cost), equalities, len(entries)
        matrix = starts.astype(np.int32), places.astype(np.int32), entries
        limits = fixed, fixed, balanced, balanced
        self._highs.passModel(*sizes, by_column, minimise, 0.0, cost, *limits, *matrix, continuous)

    def solve(
        self, lower: Floats, upper: Floats, cost: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """y and the equalities' multipliers, starting from the last solution."""
        highs = self._highs
        highs.changeColsBounds(len(self._all), self._all, lower, upper)
        if cost is not None:
            highs.changeColsCost(len(self._all), self._all, cost)
        highs.run()
        for option, value in (("simplex_strategy", 4), ("presolve", "on"), ("solver", "ipm")):
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                break
            usual = highs.getOptionValue(option)[1]
            highs.clearSolver()
            highs.setOptionValue(option, value)
            highs.run()
            highs.setOptionValue(option, usual)
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise SolverError(highs.modelStatusToString(highs.getModelStatus()))
        solution = highs.getSolution()
        return np.array(solution.col_value), np.array(solution.row_dual)
