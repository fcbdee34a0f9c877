"""Bounding one margin from its own neighbourhood.

Take a set C of columns that holds the target's. The rows that lie wholly in C give a *support*,
and so a lower bound. All rows that touch C, cut down to C, give a *direction* within C, and so an
upper bound. Where the second leans on rows that reach out of C, C takes in their columns. The
bounds meet at the latest when C is everything.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from lavgrid.leverage.highs import TOLERANCE, Program
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, entries_of

SLACK = 1.6
"""A support is asked for this much more than the question needs, so that it answers the next
one too, when some of its rows have lost weight."""

SMALL_PATCH = 300
LARGE_SLACK = 1.15
"""On more rows than that, slack costs more pivots than it saves later."""

BARE_SLACK = 1.05
"""Rows that reach out of C are asked for little more than is needed, so that few are called in."""

LEAST_ASKED = 1e-3
"""However low the edge, t is sought up to this, well clear of the solver's tolerance."""

GUIDED_ROUNDS = 3
"""After these, C grows by all its neighbours: what is not settled nearby may lie far away."""

NEGLIGIBLE = 1e-13
"""The share of a certificate's largest entry below which an entry is round-off."""


@dataclass
class Finding:
    """Bounds on one target's margin, and the certificates that prove them."""

    lower: float
    upper: float
    support: tuple[Indices, Floats] | None = None
    """Rows, and the multiples of them that add up to the target."""
    direction: tuple[Indices, Floats] | None = None
    """Columns, and how far each moves."""


def bound_margin(
    rows: WeightedJacobian,
    capacity: Floats,
    target: int,
    edges: Floats,
    found: Finding,
    hint: Indices | None,
) -> Finding:
    """Tighten the bounds that were `found` for a target until no edge lies between them.

    `capacity` is each row's weight, infinite for an exact constraint. `hint` holds rows that
    once supported the target, and so shows where to look.
    """
    entries = slice(*rows.targets.indptr[target : target + 2])
    own_columns, own_entries = rows.targets.indices[entries], rows.targets.data[entries]
    columns, grown = np.sort(own_columns), hint
    for round_number in count():
        if grown is not None:
            columns = np.union1d(columns, rows.matrix.indices[entries_of(rows.matrix, grown)[0]])
        patch = _Patch(rows, capacity, target, columns, own_columns, own_entries)
        slack = SLACK if len(patch.touching) <= SMALL_PATCH else LARGE_SLACK
        patch.try_support(found, slack * _edge_below(edges, found.upper))
        if found.lower > (edge := _edge_below(edges, found.upper)):
            break
        reached, leaning = patch.try_direction(found, BARE_SLACK * edge)
        if found.lower > (edge := _edge_below(edges, found.upper)):
            break
        if not len(leaning):
            # Nothing outside C was needed, so this holds to the solver's precision, even though
            # round-off has cost it a certificate.
            found.lower = reached
            found.upper = reached if reached <= edge else found.upper
            break
        grown = leaning if round_number < GUIDED_ROUNDS else patch.touching
    return found


def _edge_below(edges: Floats, upper: float) -> float:
    """The highest edge that the margin may still exceed."""
    below = int(edges.searchsorted(upper))
    return float(edges[below - 1]) if below else -np.inf


class _Patch:
    """max t with sum y_i h_i = t h on the columns C, and |y_i| within the row's capacity.

    Each y is the difference of two parts that start at zero, which keeps supports sparse.
    """

    def __init__(
        self,
        rows: WeightedJacobian,
        capacity: Floats,
        target: int,
        columns: Indices,
        own_columns: Indices,
        own_entries: Floats,
    ) -> None:
        stored, sizes = entries_of(rows.by_column, columns)
        row = rows.by_column.indices[stored]
        keep = ((capacity[row] > 0) & (rows.row_meter[row] != rows.row_meter[target])).nonzero()[0]
        keep = keep[row[keep].argsort(kind="stable")]
        row, place = row[keep], np.arange(len(columns)).repeat(sizes)[keep]
        is_start = np.ones(len(row) + 1, bool)
        is_start[1:-1] = row[1:] != row[:-1]
        starts = is_start.nonzero()[0]
        self._sizes = starts[1:] - starts[:-1]
        self.touching = touching = row[starts[:-1]]
        self._sticks_out = (
            self._sizes < rows.matrix.indptr[touching + 1] - rows.matrix.indptr[touching]
        )
        self._columns = columns
        self._length = float(abs(own_entries).max())
        self._lengths = rows.lengths[touching]
        self._weight = capacity[target]
        self._capacity = capacity[touching] * self._lengths / (self._weight * self._length)

        self._entries = entries = rows.by_column.data[stored[keep]] / rows.lengths[row]
        self._place = place
        self._own_place, self._own = columns.searchsorted(own_columns), own_entries / self._length
        cost = np.zeros(2 * len(touching) + 1)
        cost[-1] = -1.0
        self._program = Program(
            np.concatenate([starts[:-1], starts + len(row), [2 * len(row) + len(own_entries)]]),
            np.concatenate([place, place, self._own_place]),
            np.concatenate([entries, -entries, -self._own]),
            len(columns),
            cost,
        )

    def try_support(self, found: Finding, enough: float) -> None:
        if not self._sticks_out.all():
            t, y, _ = self._solve(np.where(self._sticks_out, 0.0, self._capacity), enough)
            self._keep_support(found, t, y)

    def try_direction(self, found: Finding, enough: float) -> tuple[float, Indices]:
        """Returns the t that was reached, and the rows reaching out of C that it leaned on."""
        t, y, v = self._solve(self._capacity, enough)
        own = abs(self._own @ v[self._own_place])
        if t < max(enough, LEAST_ASKED) * (1 - TOLERANCE) and own > 0:
            v = np.where(abs(v) > NEGLIGIBLE * abs(v).max(), v / own, 0.0)
            if t < found.upper:
                found.upper, found.direction = t, (self._columns[v != 0], v[v != 0])
        leaning = self.touching[self._sticks_out & (y != 0)]
        if not len(leaning):
            self._keep_support(found, t, y)
        return t, leaning

    def _solve(self, capacity: Floats, enough: float) -> tuple[float, Floats, Floats]:
        upper = np.concatenate([capacity, capacity, [max(enough, LEAST_ASKED)]])
        solution, v = self._program.solve(np.zeros(len(upper)), upper)
        y = solution[: len(capacity)] - solution[len(capacity) : -1]
        y[(abs(y) <= NEGLIGIBLE * abs(y).max(initial=0.0)) | (capacity == 0)] = 0.0
        return max(float(solution[-1]), 0.0), y, v

    def _keep_support(self, found: Finding, t: float, y: Floats) -> None:
        if t <= max(found.lower, 10 * TOLERANCE) or not y.any():
            return
        y = y / t
        total = np.bincount(self._place, self._entries * y.repeat(self._sizes), len(self._columns))
        total[self._own_place] = total[self._own_place] - self._own
        if abs(total).max() <= TOLERANCE * max(1.0, abs(y).max() * 1e-3):
            used = y != 0
            found.lower = t
            found.support = self.touching[used], (y * self._length / self._lengths)[used]
