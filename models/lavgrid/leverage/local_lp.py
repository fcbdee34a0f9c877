"""Bounds on one margin, from linear programs over its neighbourhood in H.

Take a set C of columns that includes the target's. The rows that lie wholly in C give a *support*,
and so a lower bound. All rows that touch C, restricted to C, give a *direction* within C, and so an
upper bound. If the second program uses rows that reach outside C, their columns are added to C. The
bounds meet at the latest when C holds every column.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from lavgrid.leverage.highs import TOLERANCE, Program
from lavgrid.leverage.memo import Reads
from lavgrid.leverage.weighted_jacobian import WeightedJacobian, distinct
from lavgrid.numerics.arrays import Floats, Indices, entries_of

SLACK = 1.6
"""A support is sought for this many times the margin needed, so that it still suffices after some
of its rows have lost weight."""

SMALL_PROGRAM_ROWS = 300
LARGE_SLACK = 1.15
"""The slack on more than SMALL_PROGRAM_ROWS rows, where more would cost more pivots than it
saves."""

BARE_SLACK = 1.05
"""The slack when rows that reach outside C may be used. It is small, so that C grows little."""

LEAST_ASKED = 1e-3
"""However low the threshold, t is sought up to this, well above the solver's tolerance."""

GUIDED_ROUNDS = 3
"""After this many rounds C grows by all its neighbours, since the deciding rows may be far away."""

GROWTH = 2
"""C grows at least by this factor in a round. On a feeder, its neighbours add only a bus or two."""

NEGLIGIBLE = 1e-13
"""The share of a certificate's largest entry below which an entry is round-off."""


@dataclass
class MarginBounds:
    """Bounds on one target's margin, and the certificates that prove them."""

    lower: float
    upper: float
    support: tuple[Indices, Floats] | None = None
    """Rows, and the multiples of them that add up to the target."""
    direction: tuple[Indices, Floats] | None = None
    """Columns, and how far each moves."""
    unproven: Indices | None = None
    """The columns of the program that gave the bounds, if round-off spoilt its certificate."""

    def tell(self, jacobian: WeightedJacobian, reads: Reads) -> None:
        """Add to `reads` all that the new bounds rest on."""
        if self.support:
            reads.meters.append(jacobian.row_meter[self.support[0]])
        if self.direction:
            reads.columns.append(self.direction[0])
        if self.unproven is not None:
            reads.columns.append(self.unproven)


def bound_margin(
    jacobian: WeightedJacobian,
    weights: Floats,
    target: int,
    edges: Floats,
    found: MarginBounds,
    hint: Indices | None,
) -> MarginBounds:
    """Tighten the bounds on a target's margin until no threshold lies between them.

    Args:
        jacobian: The weighted Jacobian.
        weights: A further factor on each meter's rows, of shape (meters,).
        target: The index of the target, a row of `jacobian.targets`.
        edges: The thresholds, in rising order.
        found: The bounds known so far. It is updated in place.
        hint: The rows of an earlier support of this target, whose columns C starts with.
    Returns:
        `found`.
    """
    entries = slice(*jacobian.targets.indptr[target : target + 2])
    own_columns, own_entries = jacobian.targets.indices[entries], jacobian.targets.data[entries]
    columns: Indices = np.sort(own_columns)
    if hint is not None:
        columns = _grown(jacobian, weights, columns, hint, 0)
    for round_number in count():
        local = _LocalProgram(jacobian, weights, target, columns, own_columns, own_entries)
        slack = SLACK if len(local.touching) <= SMALL_PROGRAM_ROWS else LARGE_SLACK
        wanted = slack * _edge_below(edges, found.upper)
        local.try_support(found, max(wanted, min(found.upper, 1.0) / 2))
        if found.lower > (edge := _edge_below(edges, found.upper)):
            break
        reached, needed_outside = local.try_direction(found, BARE_SLACK * edge)
        if found.lower > (edge := _edge_below(edges, found.upper)):
            break
        if not len(needed_outside):
            # Nothing outside C was needed, so this holds to the solver's precision, even though
            # round-off kept its certificate from passing the check.
            found.lower, found.unproven = reached, columns
            found.upper = reached if reached <= edge else found.upper
            break
        rows = needed_outside if round_number < GUIDED_ROUNDS else local.touching
        columns = _grown(jacobian, weights, columns, rows, GROWTH * len(columns))
    return found


def _grown(
    jacobian: WeightedJacobian, weights: Floats, columns: Indices, rows: Indices, least: float
) -> Indices:
    """Add the columns of some rows, and go on from those that are new until there are enough."""
    matrix, by_column = jacobian.matrix, jacobian.by_column
    inside = np.zeros(matrix.shape[1], bool)
    inside[columns], found, size = True, [columns], len(columns)
    while True:
        reached = matrix.indices[entries_of(matrix, rows)[0]]
        found.append(new := distinct(reached[~inside[reached]]))
        inside[new], size = True, size + len(new)
        if size >= least or not len(new):
            return np.sort(np.concatenate(found))
        rows = by_column.indices[entries_of(by_column, new)[0]]
        rows = rows[weights[jacobian.row_meter[rows]] > 0]


def _edge_below(edges: Floats, upper: float) -> float:
    """The highest threshold that the margin may still exceed."""
    below = int(edges.searchsorted(upper))
    return float(edges[below - 1]) if below else -np.inf


class _LocalProgram:
    """max t with sum y_i h_i = t h on the columns C, and |y_i| within the row's capacity.

    Each y is the difference of two parts that start at zero, which keeps supports sparse.
    """

    def __init__(
        self,
        jacobian: WeightedJacobian,
        weights: Floats,
        target: int,
        columns: Indices,
        own_columns: Indices,
        own_entries: Floats,
    ) -> None:
        stored, sizes = entries_of(jacobian.by_column, columns)
        row = jacobian.by_column.indices[stored]
        meter = jacobian.row_meter[row]
        keep = ((weights[meter] > 0) & (meter != jacobian.row_meter[target])).nonzero()[0]
        keep = keep[row[keep].argsort(kind="stable")]
        row, place = row[keep], np.arange(len(columns)).repeat(sizes)[keep]
        is_start = np.ones(len(row) + 1, bool)
        is_start[1:-1] = row[1:] != row[:-1]
        starts = is_start.nonzero()[0]
        self._sizes = starts[1:] - starts[:-1]
        self.touching = touching = row[starts[:-1]]
        self._reaches_outside = (
            self._sizes < jacobian.matrix.indptr[touching + 1] - jacobian.matrix.indptr[touching]
        )
        self._columns = columns
        self._length = float(abs(own_entries).max())
        self._lengths = jacobian.lengths[touching]
        own_size = weights[jacobian.row_meter[target]] * self._length
        self._capacity = jacobian.capacity(weights, touching) * self._lengths / own_size

        self._entries = entries = jacobian.by_column.data[stored[keep]] / jacobian.lengths[row]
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

    def try_support(self, found: MarginBounds, enough: float) -> None:
        if not self._reaches_outside.all():
            t, y, _ = self._solve(np.where(self._reaches_outside, 0.0, self._capacity), enough)
            self._keep_support(found, t, y)

    def try_direction(self, found: MarginBounds, enough: float) -> tuple[float, Indices]:
        """Return the t that was reached, and the rows it used that reach outside C."""
        t, y, v = self._solve(self._capacity, enough)
        own = abs(self._own @ v[self._own_place])
        if t < max(enough, LEAST_ASKED) * (1 - TOLERANCE) and own > 0:
            v = np.where(abs(v) > NEGLIGIBLE * abs(v).max(), v / own, 0.0)
            if t < found.upper:
                found.upper, found.direction = t, (self._columns[v != 0], v[v != 0])
        needed_outside = self.touching[self._reaches_outside & (y != 0)]
        if not len(needed_outside):
            self._keep_support(found, t, y)
        return t, needed_outside

    def _solve(self, capacity: Floats, enough: float) -> tuple[float, Floats, Floats]:
        upper = np.concatenate([capacity, capacity, [max(enough, LEAST_ASKED)]])
        solution, v = self._program.solve(np.zeros(len(upper)), upper)
        y = solution[: len(capacity)] - solution[len(capacity) : -1]
        y[(abs(y) <= NEGLIGIBLE * abs(y).max(initial=0.0)) | (capacity == 0)] = 0.0
        return max(float(solution[-1]), 0.0), y, v

    def _keep_support(self, found: MarginBounds, t: float, y: Floats) -> None:
        if t <= max(found.lower, 10 * TOLERANCE) or not y.any():
            return
        y = y / t
        total = np.bincount(self._place, self._entries * y.repeat(self._sizes), len(self._columns))
        total[self._own_place] = total[self._own_place] - self._own
        if abs(total).max() <= TOLERANCE * max(1.0, abs(y).max() * 1e-3):
            used = y != 0
            found.lower = t
            found.support = self.touching[used], (y * self._length / self._lengths)[used]
