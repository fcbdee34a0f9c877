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
_STATE = ("vm_pu", "va_deg")

_QUALITY = ("quality", "reasons", "chi_square", "degrees_of_freedom")
_DOUBTS = ("ambiguous", "jumped", "doubtful_buses", "pseudo_buses", "assumed_branches", "overruled")
_ERROR_BARS = ("vm_sd_pu", "va_sd_deg")


class ResultCsv:
    """Formats rows, with columns for the voltage and error bars at each of `buses`."""

    def __init__(self, buses: Sequence[str]) -> None:
        states, error_bars = (
            [f"{bus}.{part}" for bus in buses for part in parts] for parts in (_STATE, _ERROR_BARS)
        )
        self._columns = (*_FACTS, *_LISTS, *states, *_QUALITY, *_DOUBTS, *error_bars)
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
    cells: dict[str, object] = {name: getattr(message, name, None) for name in _FACTS + _QUALITY}
    cells["line"] = getattr(message.source, "line", None)
    if isinstance(answer, RejectedMessage):
        return cells | {"status": "rejected"}
    estimate, flags = answer.estimate, answer.flags
    cells["reasons"] = " ".join(estimate.reasons)
    if estimate.status != "ok":
        cells["reason"] = cells["reasons"]
    cells["ambiguous"] = "; ".join(map(" ".join, flags.ambiguous))
    for name in (*_LISTS, *_DOUBTS[1:]):
        cells[name] = " ".join(getattr(entry, "id", entry) for entry in getattr(flags, name))
    for part in _STATE + _ERROR_BARS:
        for bus, value in zip(estimate.buses, getattr(estimate, part), strict=True):
            cells[f"{bus}.{part}"] = value
    return cells


def _cell(value: object) -> str | float | None:
    if isinstance(value, str):
        return guarded(printable(value))
    if isinstance(value, int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return None
