"""Formats the results of `lavstream estimate` as CSV, one row for each snapshot."""

import csv
import io
import math
from collections.abc import Sequence

from lavgrid._service import guarded
from lavstream.estimation import Estimated
from lavstream.messages import RejectedMessage
from lavstream.terminal import printable

_FACTS = ("time", "grid", "id", "line", "status", "reason", "topology", "objective")
_LISTS = ("bad", "dropped", "exposed", "missing", "unknown", "suspect_branches")


class ResultCsv:
    """Formats rows, with a magnitude and an angle column for each of the ids in `buses`."""

    def __init__(self, buses: Sequence[str]) -> None:
        states = (f"{bus}.{part}" for bus in buses for part in ("vm_pu", "va_deg"))
        self._columns = (*_FACTS, *_LISTS, *states)
        self._started = False

    def row(self, answer: Estimated | RejectedMessage) -> bytes:
        """One snapshot's row, as UTF-8. The first call puts the header before it."""
        cells = map(_cells(answer).get, self._columns)
        rows = [cells] if self._started else [self._columns, cells]
        self._started, text = True, io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
        return text.getvalue().encode()


def _cells(answer: Estimated | RejectedMessage) -> dict[str, object]:
    message = answer if isinstance(answer, RejectedMessage) else answer.estimate
    cells: dict[str, object] = {name: getattr(message, name, None) for name in _FACTS}
    cells["line"] = getattr(message.source, "line", None)
    if isinstance(answer, RejectedMessage):
        return cells | {"status": "rejected"}
    estimate = answer.estimate
    for name in _LISTS:
        entries = getattr(answer.flags, name)
        cells[name] = " ".join(getattr(entry, "id", entry) for entry in entries)
    for bus, vm, va in zip(estimate.buses, estimate.vm_pu, estimate.va_deg, strict=True):
        cells[f"{bus}.vm_pu"], cells[f"{bus}.va_deg"] = vm, va
    return cells


def _cell(value: object) -> str | float | None:
    if isinstance(value, str):
        return guarded(printable(value))
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return None
