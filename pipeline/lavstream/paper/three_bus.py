"""Reproduces the paper's three-bus examples: projection statistics against its lemma."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from lavgrid._service import Floats, MarginRow, Mask, Row, StatisticRow, normals, solve_linprog
from lavgrid.methods import Comparison, compare_methods
from lavstream.errors import RunError
from lavstream.paper import published
from lavstream.paper.tables import StudyTable, effect

PRINTED_PRECISION = 0.006
"""The paper gives some figures to two decimals only."""

MOVED_PU = 1e-6
"""An estimate further off than this is biased. The readings have no noise, only round-off."""


def projection_table() -> StudyTable:
    """Return each row's projection statistic and cutoff beside the paper's, with its margins."""
    found = compare_methods(published.THREE_BUS)
    rows = []
    for place, row in enumerate(found.reports["projection"].rows):
        assert isinstance(row, StatisticRow)
        theirs = published.PROJECTION_STATISTICS[place], published.PROJECTION_CUTOFFS[place]
        ours = _figure(row), theirs[0], f"{row.cutoff:.3f}", theirs[1]
        rows.append((row.id, *ours, *_lemma(found, place)))
    header = ("Row", "Statistic", "Printed", "Cutoff", "Printed cutoff", *_LEMMA)
    title = "Three buses: projection statistics (* flagged)"
    return StudyTable("three-bus-projection", title, header, tuple(rows))


def sides_table() -> StudyTable:
    """Return s and q, the two sides of the lemma's inequality, for each row and direction.

    The paper's columns s and q are read as swapped. A printed value that still differs is shown.
    """
    directions = normals(published.THREE_BUS[list(published.SIDES_BASES), None])
    directions *= np.sign(directions @ [0.1, 1.0])[:, None]
    q = abs(published.THREE_BUS @ directions.T)
    s = q.sum(axis=0) - q
    rows = []
    for row, theirs in enumerate(published.SIDES):
        cells = (
            f"{_beside(s[row, v], under_q)} / {_beside(q[row, v], under_s)}"
            for v, (under_s, under_q) in enumerate(theirs)
        )
        rows.append((str(row + 1), *cells))
    header = ("Row", *(f"v = ({_short(x)}, {_short(y)})" for x, y in directions))
    title = "Three buses: s / q in each direction [as printed, where that differs]"
    return StudyTable("three-bus-sides", title, header, tuple(rows))


def pmu_table() -> StudyTable:
    """Return the projection statistic and margins of each phasor in the paper's PMU example."""
    is_voltage = np.char.startswith(published.PMU_METERS, "V")
    second = published.PMU_BLOCK * np.where(is_voltage, 1, -1)[:, None]
    found = compare_methods(linalg.block_diag(published.PMU_BLOCK, second))
    rows = []
    for place, name in enumerate(published.PMU_METERS):
        other = _figure(found.reports["enumerate"].rows[place + len(second)])
        statistic = _figure(found.reports["projection"].rows[place])
        rows.append((name, statistic, *_lemma(found, place), other))
    header = ("Phasor", "Statistic", *_LEMMA, "Enumerate, second block")
    return StudyTable("three-bus-pmu", "Three buses with PMUs (* flagged)", header, tuple(rows))


@dataclass(frozen=True, eq=False)
class FactorSpace:
    """Random rows added to the three-bus matrix as an eighth meter with a gross error."""

    points: Floats
    """The added rows, shape (draws, 2)."""
    biased: Mask
    """Whether the error moved the LAV estimate, shape (draws,)."""
    flagged: Mask
    """Whether the lemma calls the row a leverage point, shape (draws,)."""
    boundary: Floats
    """The corners, in order, of the region in which the lemma calls an eighth row safe."""

    def table(self) -> StudyTable:
        """Return the counts of rows by the lemma's prediction and by what LAV did."""
        rows = tuple(
            (name, str((side & ~self.biased).sum()), str((side & self.biased).sum()))
            for name, side in (("safe", ~self.flagged), ("leverage point", self.flagged))
        )
        header = ("The lemma says", "LAV rejected the error", "LAV was biased")
        return StudyTable("factor-space", f"{len(self.points):,} random eighth rows", header, rows)


def factor_space(draws: int, seed: int) -> FactorSpace:
    """Test the lemma against LAV on random eighth rows.

    Args:
        draws: The number of random rows.
        seed: Seeds the rows and the true states.
    Returns:
        The rows, with the lemma's prediction and LAV's outcome for each.
    Raises:
        RunError: The linear program found no optimum.
    """
    rng, h = np.random.default_rng(seed), published.THREE_BUS
    points = rng.normal(0, np.sqrt(published.RANDOM_ROW_VARIANCE), (draws, 2))
    truth = rng.standard_normal(2 * draws)
    # The draws share no state, so one linear program solves them all.
    matrix = sparse.csr_array(sparse.block_diag([np.vstack([h, point]) for point in points]))
    readings = matrix @ truth
    readings[len(h) :: len(h) + 1] += published.GROSS_ERROR_PU
    state = solve_linprog(matrix, readings, np.ones(len(readings)), np.ones(len(truth), bool))
    if state is None:
        raise RunError("the linear program of the factor space found no optimum")
    biased = abs(state - truth).reshape(draws, 2).max(axis=1) > MOVED_PU

    directions = normals(h[:, None]).T
    flagged = (abs(h @ directions).sum(axis=0) <= abs(points @ directions)).any(axis=1)
    return FactorSpace(points, biased, np.asarray(flagged), _boundary(h))


def _boundary(h: Floats) -> Floats:
    """Return the corners of the safe region: all sums of w_i h_i with |w_i| < 1.

    The polygon's edges are the rows times 2 and -2, sorted by angle.
    """
    edges = 2 * np.vstack([h, -h])
    corners: Floats = edges[np.argsort(np.arctan2(*edges.T[::-1]))].cumsum(axis=0)
    centred: Floats = corners - (corners.max(axis=0) + corners.min(axis=0)) / 2
    return centred


_LEMMA = ("Enumerate", "Exact", "Gross error")


def _lemma(found: Comparison, place: int) -> tuple[str, ...]:
    margins = (_figure(found.reports[method].rows[place]) for method in ("enumerate", "exact"))
    return *margins, effect(found.trials[place])


def _figure(row: Row) -> str:
    figure = row.margin if isinstance(row, MarginRow) else row.statistic
    return f"{figure:.3f}{' *' if row.leverage else ''}"


def _beside(ours: float, theirs: float) -> str:
    return _short(ours) + (f" [{theirs:g}]" if abs(ours - theirs) > PRINTED_PRECISION else "")


def _short(number: float) -> str:
    return f"{round(number, 3) + 0.0:g}"
