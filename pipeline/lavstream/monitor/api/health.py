"""The health tab: a grid's lasting faults, ranked, with what to do about each."""

from collections.abc import Iterator
from typing import Any

from lavgrid.health import HealthReport, MeterHealth, NetworkFinding
from lavstream.monitor.api.export import Cell
from lavstream.monitor.state.conditions import lasting_subject
from lavstream.monitor.state.wording import capitalised, count, some

MOST_FAULTS = 50


def health_tab(report: HealthReport) -> dict[str, Any]:
    """What the browser draws."""
    faults = report.faults
    unchecked = [meter.id for meter in report.meters if meter.finding == "unchecked"]
    notes = [*filter(None, [report.wholesale]), *report.notes]
    if unchecked and not report.wholesale:
        notes.append(f"Too little checks {count(len(unchecked), 'meter')}: {some(unchecked)}.")
    if len(faults) > MOST_FAULTS:
        notes.append(f"The export has all {len(faults):,} findings.")
    return {
        "frames": report.frames,
        "start": report.start,
        "end": report.end,
        "periods": report.periods,
        "sound": sum(meter.finding == "ok" for meter in report.meters),
        "wholesale": bool(report.wholesale),
        "notes": notes,
        "faults": [
            {
                "name": capitalised(fault.name),
                "kind": _kind(fault),
                "subject": lasting_subject(fault),
                "model": fault.value if isinstance(fault, NetworkFinding) else 0,
                **{name: getattr(fault, name) for name in (*_FIELDS, "trend", "trend_sd")},
            }
            for fault in faults[:MOST_FAULTS]
        ],
    }


_FIELDS = ("rank", "summary", "advice", "ties", "score", "since", "until")


def health_rows(report: HealthReport | None) -> Iterator[list[Cell]]:
    """The findings as a table, with its header."""
    yield ["name", "finding", *_FIELDS]
    for fault in report.faults if report else ():
        cells = (getattr(fault, name) for name in _FIELDS)
        yield [fault.name, _kind(fault), *("; ".join(c) if type(c) is tuple else c for c in cells)]


def _kind(fault: MeterHealth | NetworkFinding) -> str:
    return fault.finding if isinstance(fault, MeterHealth) else fault.parameter
