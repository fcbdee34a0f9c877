"""The paper's appendix: three buses, on which projection statistics and the lemma part ways."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from lavgrid.methods import Comparison, compare_methods
from lavgrid.methods.enumeration import normals
from lavgrid.methods.reports import MarginRow, Row, StatisticRow
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.solvers.linprog import solve_linprog
from lavstream.errors import RunError
from lavstream.paper import published
from lavstream.paper.tables import Table, effect

PRINTED_PRECISION = 0.006
"""The paper gives some figures to two decimals only."""

MOVED_PU = 1e-6
"""Readings are free of noise, so a right estimate is off by round-off alone."""


def projection_table() -> Table:
    found = compare_methods(published.THREE_BUS)
    rows = []
    for place, row in enumerate(found.reports["projection"].rows):
        assert isinstance(row, StatisticRow)
        theirs = published.PROJECTION_STATISTICS[place], published.PROJECTION_CUTOFFS[place]
        ours = _figure(row), theirs[0], f"{row.cutoff:.3f}", theirs[1]
        rows.append((row.id, *ours, *_lemma(found, place)))
    header = ("Row", "Statistic", "Printed", "Cutoff", "Printed cutoff", *_LEMMA)
    title = "Three buses: projection statistics (* flagged)"
    return Table("three-bus-projection", title, header, tuple(rows))


def sides_table() -> Table:
    """The lemma's two sides. Where the paper differs, once its columns are swapped, it is shown."""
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
    return Table("three-bus-sides", title, header, tuple(rows))


def pmu_table() -> Table:
    is_voltage = np.char.startswith(published.PMU_METERS, "V")
    second = published.PMU_BLOCK * np.where(is_voltage, 1, -1)[:, None]
    found = compare_methods(linalg.block_diag(published.PMU_BLOCK, second))
    rows = []
    for place, name in enumerate(published.PMU_METERS):
        other = _figure(found.reports["enumerate"].rows[place + len(second)])
        statistic = _figure(found.reports["projection"].rows[place])
        rows.append((name, statistic, *_lemma(found, place), other))
    header = ("Phasor", "Statistic", *_LEMMA, "Enumerate, second block")
    return Table("three-bus-pmu", "Three buses with PMUs (* flagged)", header, tuple(rows))


@dataclass(frozen=True, eq=False)
class FactorSpace:
    """Random eighth rows, each tried with a gross error."""

    points: Floats
    biased: Mask
    """By running LAV."""
    flagged: Mask
    """By the lemma."""
    boundary: Floats
    """The corners, in order, of the region in which the lemma calls an eighth row safe."""

    def table(self) -> Table:
        rows = tuple(
            (name, str((side & ~self.biased).sum()), str((side & self.biased).sum()))
            for name, side in (("safe", ~self.flagged), ("leverage point", self.flagged))
        )
        header = ("The lemma says", "LAV rejected the error", "LAV was biased")
        return Table("factor-space", f"{len(self.points):,} random eighth rows", header, rows)


def factor_space(draws: int, seed: int) -> FactorSpace:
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
    """A row is safe within the sums of w_i h_i with |w_i| < 1. The polygon's edges are the
    doubled rows, both ways round, in the order of their angles."""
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
