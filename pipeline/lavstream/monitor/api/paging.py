"""Sorts, filters and pages a table on the server, so that a browser gets only what it shows."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import zip_longest
from typing import Any

import numpy as np

from lavgrid._service import Floats, Indices, Mask

PAGE_ROWS = 50
UNKNOWN = "\N{EN DASH}"
ANY_MARK = "flagged"


def figure(value: float, decimals: int) -> str:
    """A number with thousands separators, or a dash if it is not finite."""
    return f"{value:z,.{decimals}f}" if math.isfinite(value) else UNKNOWN


@dataclass(frozen=True, eq=False)
class Column:
    """A table's column: its label, its sort keys, and a function from a row to its text."""

    label: str
    order: Floats
    """What it is sorted by. NaN comes last in either direction."""
    text: Callable[[int], str]
    numeric: bool = True

    @classmethod
    def of(cls, label: str, values: Floats, decimals: int, sd: Floats | None = None) -> "Column":
        """A column of numbers, each with its standard deviation if that is known."""

        def text(row: int) -> str:
            known = sd is not None and np.isfinite(values[row] + sd[row])
            bar = f" ± {figure(sd[row], decimals)}" if known and sd is not None else ""
            return figure(values[row], decimals) + bar

        return cls(label, values, text)

    @classmethod
    def of_words(cls, label: str, words: Sequence[str]) -> "Column":
        rank = {word: place for place, word in enumerate(sorted({*words}))}
        return cls(label, np.array([rank[w] for w in words], float), words.__getitem__, False)


@dataclass(frozen=True, eq=False)
class PagedTable:
    """The meters, branches or buses of one result, with their marks."""

    label: str
    """What a row is."""
    names: tuple[str, ...]
    columns: Sequence[Column]
    marks: Mapping[str, Mask]
    """The rows that have each mark, the most severe mark first."""
    aliases: Sequence[str] = ()
    """Each row's other name, if the rows have them. A filter finds that too."""

    @cached_property
    def index(self) -> dict[str, int]:
        return index_of(self.names)

    def marks_of(self, row: int) -> list[str]:
        return [mark for mark, has in self.marks.items() if has[row]]

    def select(self, text: str, mark: str, sort: str, descending: bool) -> Indices:
        """The rows that pass a filter, in order. By default the most severe marks come first."""
        count, marks = len(self.names), np.array([*self.marks.values()], bool)
        wanted = (
            marks.any(axis=0) if mark == ANY_MARK else self.marks.get(mark, np.full(count, True))
        )
        if text := text.strip().casefold():
            both = zip_longest(self.names, self.aliases, fillvalue="")
            wanted = wanted & np.array([text in f"{a}\n{b}".casefold() for a, b in both], bool)
        severity = np.where(marks.any(axis=0), marks.argmax(axis=0), len(marks))
        orders = {column.label: column.order for column in self.columns}
        order = _name_order(self.names) if sort == self.label else orders.get(sort, severity)
        rows = np.flatnonzero(wanted)
        return rows[np.argsort(-order[rows] if descending else order[rows], kind="stable")]

    def page(self, text: str, mark: str, sort: str, descending: bool, start: int) -> dict[str, Any]:
        """What the browser draws of the rows that `select` gives, from the row `start` on."""
        rows = self.select(text, mark, sort, descending)
        start = max(0, min(start, (len(rows) - 1) // PAGE_ROWS * PAGE_ROWS))
        return {
            "columns": [(self.label, False), *((c.label, c.numeric) for c in self.columns)],
            "marks": list(self.marks),
            "found": len(rows),
            "start": start,
            "step": PAGE_ROWS,
            "rows": [
                {
                    "name": self.names[row],
                    "cells": [column.text(row) for column in self.columns],
                    "marks": self.marks_of(row),
                }
                for row in rows[start : start + PAGE_ROWS].tolist()
            ],
        }


@lru_cache(maxsize=12)
def index_of(names: tuple[str, ...]) -> dict[str, int]:
    return {name: row for row, name in enumerate(names)}


@lru_cache(maxsize=12)
def _name_order(names: tuple[str, ...]) -> Floats:
    """As people sort: V2 before V10."""
    padded = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), n.casefold()) for n in names]
    return np.argsort(sorted(range(len(names)), key=padded.__getitem__)).astype(float)
