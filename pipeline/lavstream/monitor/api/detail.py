"""The detail panel of one meter, branch or bus: where it is, why it is flagged, and its trend."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from lavgrid._service import NO_BRANCH, Floats
from lavstream.monitor.api.element_tables import ElementTables
from lavstream.monitor.api.paging import figure
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.values import COLUMNS, vm_limits
from lavstream.monitor.state.wording import capitalised, sentence, some

_KINDS = {
    "vm": "Voltage magnitude",
    "va": "Voltage angle",
    "p": "Active power",
    "q": "Reactive power",
    "im": "Current magnitude",
    "v_phasor": "Voltage phasor",
    "i_phasor": "Current phasor",
}
_SERIES = {
    "meters": (("Reading", "measured", None), ("Estimate", "estimated", None)),
    "branches": (("From end", "p_from_mw", "p_from_sd_mw"),),
    "buses": (("Voltage", "vm_pu", "vm_sd_pu"),),
}
"""Each line of a trend: its label, its column, and the column of its standard deviation."""


def trend(
    tables: ElementTables, table: str, row: int, times: Sequence[int], numbers: Floats
) -> dict[str, Any]:
    """An element's trend. `times` are microseconds, and `numbers` has shape (times, COLUMNS)."""
    column = dict(zip(COLUMNS[table], numbers.round(6).T.tolist(), strict=True))
    limits = vm_limits(tables.display, len(tables.values.names.buses)) if table == "buses" else ()
    return {
        "milliseconds": [when / 1000 for when in times],
        "series": [
            {"label": label, "values": column[values], "sd": column[sd] if sd else None}
            for label, values, sd in _SERIES[table]
        ],
        "limits": [each[row] for each in limits],
    }


def describe(tables: ElementTables, table_name: str, row: int) -> dict[str, Any]:
    table, display = tables.named(table_name), tables.display
    unit = {"branches": "MW", "buses": "pu"}.get(table_name) or tables.unit(row)
    return {
        "table": table_name,
        "name": table.names[row],
        "place": _place(display, table_name, row) if display else "",
        "unit": unit,
        "figures": [(column.label, column.text(row)) for column in table.columns],
        "marks": table.marks_of(row),
        "notes": list(_notes(tables, table_name, row)),
    }


def _place(display: DisplayData, table: str, row: int) -> str:
    network, limits = display.network, display.limits
    ids, branches = network.buses.ids, network.branches
    if table == "buses":
        base_kv, names = network.buses.base_kv[row], network.buses.names
        band = f"limits {limits.vm_min_pu[row]:g} to {limits.vm_max_pu[row]:g} pu"
        parts = *names[row : row + 1], base_kv > 0 and f"{base_kv:g} kV", band
        return capitalised(", ".join(filter(None, parts)))
    if table == "branches":
        ends = f"From bus {ids[branches.from_bus[row]]} to bus {ids[branches.to_bus[row]]}"
        rating = limits.rating_mva[row]
        return f"{ends}, rated {figure(rating, 0)} MVA" if rating > 0 else f"{ends}, not rated"
    meter, branch = display.meters[row], display.meters.branch[row]
    into = "" if branch == NO_BRANCH else f" into branch {network.branch_names[branch]}"
    sigma = f"sigma\xa0{meter.sigma:g}\xa0{display.units[row]}" if meter.sigma else "exact"
    if meter.equipment is not None:
        side = f", side {meter.side}" if meter.side else ""
        return f"{_KINDS[meter.kind]} of {meter.equipment}{side}, {sigma}"
    return f"{_KINDS[meter.kind]}{into} at bus {meter.bus}, {sigma}"


def _notes(tables: ElementTables, table: str, row: int) -> Iterator[str]:
    if table == "meters":
        yield from _meter_notes(tables, row)
    elif table == "branches":
        flow, sd = tables.numbers(table)[row, :2]
        if math.isfinite(flow) and math.isnan(sd):
            yield "Flows have error bars only if the worker runs with --flows."


def _meter_notes(tables: ElementTables, row: int) -> Iterator[str]:
    name = tables.meter_ids[row]
    for group in tables.flags.ambiguous:
        if name in group:
            yield f"The others of its group: {some([other for other in group if other != name])}."
    if (verdict := tables.verdicts.get(name)) is None:
        yield "The leverage report of this configuration is not at hand."
    elif verdict.reason and all(bad.id != name for bad in tables.flags.bad):
        yield sentence(verdict.reason)
    if (factor := tables.flags.downweighted.get(name)) is not None:
        yield f"In LAV it counts with {factor:.2g} of its weight."
