"""Estimates as CSV: one row a snapshot."""

import csv
import io
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

from lavgrid.formats.tabular.cells import guarded
from lavstream.terminal import printable

Outcome: TypeAlias = dict[str, Any]
"""The messages of one snapshot: estimate and flags, or rejected."""

_FACTS = ("time", "grid", "id", "line", "status", "reason", "topology", "objective")
_LISTS = ("bad", "dropped", "exposed", "missing", "unknown", "suspect_branches")


class ResultCsv:
    def __init__(self, buses: Sequence[str]) -> None:
        states = (f"{bus}.{part}" for bus in buses for part in ("vm_pu", "va_deg"))
        self._columns = (*_FACTS, *_LISTS, *states)
        self._started = False

    def row(self, outcome: Outcome) -> bytes:
        """The first comes under the header."""
        cells = map(_cells(outcome).get, self._columns)
        rows = [cells] if self._started else [self._columns, cells]
        self._started, text = True, io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
        return text.getvalue().encode()


def _cells(outcome: Outcome) -> dict[str, object]:
    message = outcome.get("estimate") or outcome["rejected"]
    cells = {name: getattr(message, name, None) for name in _FACTS} | {"line": message.source.line}
    if "rejected" in outcome:
        return cells | {"status": "rejected"}
    for name in _LISTS:
        entries = getattr(outcome["flags"], name)
        cells[name] = " ".join(getattr(entry, "id", entry) for entry in entries)
    for bus, vm, va in zip(message.buses, message.vm_pu, message.va_deg, strict=True):
        cells[f"{bus}.vm_pu"], cells[f"{bus}.va_deg"] = vm, va
    return cells


def _cell(value: object) -> str | float | None:
    if isinstance(value, str):
        return guarded(printable(value))
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return None
