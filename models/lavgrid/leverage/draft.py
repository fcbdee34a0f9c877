"""A plan while it is being made: each meter's weight and level, with hashes of them."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import numpy as np

from lavgrid.leverage.margins import Margins
from lavgrid.leverage.memo import Memo, Reads
from lavgrid.leverage.weighted_jacobian import (
    CRITICAL_MARGIN,
    LEVERAGE_MARGIN,
    Hashes,
    mix,
    sums_by_row,
)
from lavgrid.numerics.arrays import Floats, Indices, Mask, entries_of

TARGETS = (1.0113, 1.0713)
"""The margins that a plan aims for. The higher allows for the few per cent by which margins under
load differ from those at flat start, and tight groups may allow only the lower. The odd digits
avoid the simple ratios that margins often equal."""

EDGES = np.array([CRITICAL_MARGIN, 2 - LEVERAGE_MARGIN, LEVERAGE_MARGIN, *TARGETS])
"""A meter's level is the number of these that its margin exceeds."""

TIED, OUTVOTED, TOP = 2, 3, len(EDGES)
"""The level of a margin of exactly 1, the lowest level of a safe meter, and the highest level."""

_T = TypeVar("_T")


class Change(NamedTuple):
    """New weights and levels for a few meters, and what that adds to a draft's hashes."""

    meters: Indices
    weights: Floats
    levels: Indices
    places: Indices
    increments: Hashes


class Draft:
    """The state on which each local decision of a plan is taken.

    Args:
        margins: The margins of the weighted Jacobian.
        active: Whether each meter takes part.
        levels: Each meter's level with all of those at full weight.
        free: The columns that are solved for.
        memo: The decisions of earlier drafts for the same meters.
    Attributes:
        weights: The factor on each meter's 1/sigma.
        levels: For each meter, the level that the plan is to keep it at.
        first_levels: The `levels` that were given.
    """

    def __init__(
        self, margins: Margins, active: Mask, levels: Indices, free: Mask, memo: Memo
    ) -> None:
        self.margins, self.jacobian, self._memo = margins, margins.jacobian, memo
        self.active, self.free = active, free
        self.weights: Floats = active.astype(float)
        self.first_levels, self.levels = levels, levels.copy()
        own, by_column = self._hashes(slice(None), self.weights, levels), self.jacobian.by_column
        entries = (own * active).take(self.jacobian.row_meter, 1).take(by_column.indices, 1)
        columns = [sums_by_row(by_column, each) + free for each in entries]
        self._end_to_end = np.hstack([own, columns]).ravel()
        self._state = self._end_to_end.reshape(2, -1)
        self._in_full, self._in_outline = self._state

    def recall(
        self,
        question: Hashable,
        meter: int,
        decide: Callable[[int, Reads], _T],
        of_weights: bool = True,
    ) -> _T:
        """What `decide` says of a meter. It is called only if what it last read has changed.

        Without `of_weights` it must read no level, and of a weight only whether it is 0 or 1.
        """
        hashes = self._in_full if of_weights else self._in_outline
        return self._memo.answer(question, meter, hashes, decide)

    def neighbours(self, columns: Indices) -> Indices:
        """The meters that take part and depend on some columns, in rising order."""
        meters = self.jacobian.meters_on(columns)
        return meters[self.active[meters]]

    @contextmanager
    def trial(self) -> Iterator[dict[int, float]]:
        """Undo changes to `weights` at the end. Whoever makes one notes the old weight here."""
        before: dict[int, float] = {}
        try:
            yield before
        finally:
            self.weights[[*before]] = [*before.values()]

    def change(self, meters: Indices, weights: Floats, levels: Indices) -> Change:
        """Describe a change to the draft as it is now."""
        jacobian, rows = self.jacobian, self.jacobian.rows_of(meters)
        own = self._hashes(meters, weights, levels) - self._state[:, meters]
        stored, sizes = entries_of(jacobian.matrix, rows)
        columns, place = np.unique(jacobian.matrix.indices[stored], return_inverse=True)
        sums = np.zeros((len(columns), 2), np.uint64)
        np.add.at(sums, place, own.T.repeat(jacobian.row_counts[meters], 0).repeat(sizes, 0))
        places = np.concatenate([meters, len(jacobian) + columns])
        places = np.concatenate([places, places + len(self._in_full)])
        return Change(meters, weights, levels, places, np.hstack([own, sums.T]).ravel())

    def apply(self, change: Change) -> Change:
        """Make a change, and return the one that undoes it."""
        meters, weights, levels, places, increments = change
        undoing = Change(meters, self.weights[meters], self.levels[meters], places, -increments)
        self.weights[meters], self.levels[meters] = weights, levels
        self._end_to_end[places] += increments
        return undoing

    def _hashes(self, meters: Indices | slice, weights: Floats, levels: Indices) -> Hashes:
        """Of each meter in full, and in outline: shape (2, meters)."""
        say = self.active[meters] + (weights > 0).astype(np.uint64) + (weights == 1)
        outline = mix(self.jacobian.meter_hashes[meters] + say)
        both = (levels + (TOP + 1) * self.first_levels[meters]).astype(np.uint64)
        return np.array([mix(mix(outline + both) ^ weights.view(np.uint64)), outline])
