"""A thin wrapper of HiGHS for many small linear programs, each solved a few times."""

import threading

import highspy
import numpy as np

from lavgrid.numerics.arrays import Floats, Indices

TOLERANCE = 1e-9
"""A hundredth of the tolerance with which a margin is compared with 1."""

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
    """The linear program min cost'y, subject to A y = 0 and bounds on y.

    Each thread has one HiGHS instance, so a new program replaces that thread's previous one.
    """

    def __init__(
        self, starts: Indices, places: Indices, entries: Floats, equalities: int, cost: Floats
    ) -> None:
        """A is given in compressed columns. The bounds are given to `solve`."""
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
        """Return y and the equalities' multipliers, warm-started from the last solution."""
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
