"""The results of many snapshots, and the table with a row for each."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any, overload

from lavgrid.dataframes import Tables, stacked_frames, to_frame
from lavgrid.results import Result, columns_of


class Results(Sequence[Result]):
    """The results of many snapshots, in order. `Estimator.estimate_many` makes them."""

    def __init__(self, results: Iterable[Result], labels: Any = None) -> None:
        self._results, self._labels = tuple(results), labels

    def __repr__(self) -> str:
        counts = Counter(each.estimate.quality or each.estimate.status for each in self)
        return f"<Results: {', '.join(f'{n} {word}' for word, n in counts.items()) or 'none'}>"

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, place: int) -> Result: ...
    @overload
    def __getitem__(self, place: slice) -> "Results": ...
    def __getitem__(self, place: int | slice) -> "Result | Results":
        if isinstance(place, slice):
            labels = None if self._labels is None else self._labels[place]
            return Results(self._results[place], labels)
        return self._results[place]

    def tables(self) -> Tables:
        """Give all the results as DataFrames.

        Returns:
            `snapshots`, with a row for each result; and the tables of `Result.tables`, with one
            more level in the index. That level is the time, or the index of the DataFrame that
            was estimated.

        Raises:
            ImportError: pandas is not installed.
        """
        rows = [summary_of(result) for result in self]
        summary = to_frame({name: [row[name] for row in rows] for name in SUMMARY})
        if self._labels is not None:
            summary = summary.set_axis(self._labels)
        parts = [columns_of(result) for result in self]
        return Tables(snapshots=summary, **stacked_frames(parts, summary.index))


SUMMARY = {
    "time": datetime,
    "grid": str,
    "id": str,
    "status": str,
    "quality": str,
    "reasons": str,
    "chi_square": float,
    "degrees_of_freedom": float,
    "bad": str,
    "open": str,
}
"""The columns of a table with a row for each snapshot, and their types."""


def summary_of(result: Result) -> dict[str, Any]:
    """A result's row in that table."""
    estimate = result.estimate
    cells = (
        result.time,
        result.grid,
        "" if result.id is None else str(result.id),
        estimate.status,
        estimate.quality or "",
        " ".join(estimate.reasons),
        math.nan if estimate.chi_square is None else estimate.chi_square,
        math.nan if estimate.degrees_of_freedom is None else estimate.degrees_of_freedom,
        " ".join(bad.id for bad in result.flags.bad),
        " ".join(result.configuration.switching.open),
    )
    return dict(zip(SUMMARY, cells, strict=True))
