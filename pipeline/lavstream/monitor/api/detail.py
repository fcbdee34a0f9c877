"""The detail panel of one meter, branch or bus: where it is, why it is flagged, and its trend."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from lavgrid._service import NO_BRANCH
from lavstream.monitor.api.element_tables import ElementTables
from lavstream.monitor.api.paging import figure
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.derived_values import DerivedValues
from lavstream.monitor.state.frames import Sample
from lavstream.monitor.state.wording import sentence, some

TREND_SECONDS = 0.05
"""The work on past samples for one request. A long trend fills from its end, over several."""

_KINDS = {
    "vm": "Voltage magnitude",
    "va": "Voltage angle",
    "p": "Active power",
    "q": "Reactive power",
    "im": "Current magnitude",
    "v_phasor": "Voltage phasor",
    "i_phasor": "Current phasor",
}
_MEANINGS = {
    "bad": "Its reading is further from the estimate than noise explains.",
    "ambiguous": "One meter of its group is bad, and the readings cannot say which.",
    "jumped": "Its reading has jumped, and the other meters cannot check it.",
    "missing": "It has no usable reading in this snapshot.",
    "critical": "No other meter checks it, so an error in it cannot be seen.",
    "exposed": "A gross error in it can still bias the estimate.",
    "dropped": "LAV leaves it out. A refined estimate still uses it if it is sound.",
    "leverage": "At full weight, one gross error in it would pull the estimate along.",
    "suspect": "The opposite status would explain the readings better.",
    "overloaded": "It carries more than its rating.",
    "open": "It is open, at one end or both.",
    "unobservable": "The meters that report do not determine its voltage.",
    "doubtful": "The estimate here may be wrong beyond its error bars.",
    "low": "Its voltage is below its limit, by more than noise explains.",
    "high": "Its voltage is above its limit, by more than noise explains.",
    "dead": "It has no voltage.",
}
_SERIES = {"meters": ("Reading", "Estimate"), "branches": ("From end",), "buses": ("Voltage",)}


@dataclass(frozen=True)
class _SampleSeries:
    names: dict[str, tuple[str, ...]]
    series: dict[str, NDArray[np.float32]]
    """For each table, a row for each of its series."""


class Trends:
    """Computes each sample's series once, and caches them for as long as the sample is kept."""

    def __init__(self) -> None:
        self._series: WeakKeyDictionary[Sample, _SampleSeries] = WeakKeyDictionary()

    def of(
        self, samples: Sequence[Sample], now: DerivedValues, table: str, row: int
    ) -> dict[str, Any]:
        last, deadline = _series_of(now), time.monotonic() + TREND_SECONDS
        points = [(now.sample.arrival, last)]
        for sample in reversed(samples):
            if sample.arrival >= now.sample.arrival:
                continue
            if (series := self._series.get(sample)) is None:
                if time.monotonic() > deadline and len(points) > 1:
                    break
                series = self._series[sample] = _series_of(DerivedValues(sample, now.display))
            points.append((sample.arrival, series))
        names = last.names.get(table)
        points = [(t, d) for t, d in reversed(points) if names and d.names.get(table) == names]
        return {
            "seconds": [round(arrival - now.sample.arrival, 2) for arrival, _ in points],
            "series": [
                {"label": label, "values": [float(d.series[table][k, row]) for _, d in points]}
                for k, label in enumerate(_SERIES[table])
            ],
        }


def _series_of(derived: DerivedValues) -> _SampleSeries:
    names, series = {"buses": derived.buses}, {"buses": [derived.vm_pu]}
    if (flows := derived.flows) is not None:
        names["branches"], series["branches"] = flows.branches, [flows.p_from_mw]
    if derived.display is not None and (residuals := derived.residuals) is not None:
        names["meters"] = derived.display.meters.ids
        series["meters"] = [residuals.measured[:, 0], residuals.estimated[:, 0]]
    with np.errstate(over="ignore"):
        return _SampleSeries(
            names, {table: np.array(rows, np.float32) for table, rows in series.items()}
        )


def describe(tables: ElementTables, table_name: str, row: int) -> dict[str, Any]:
    table, display = tables.named(table_name), tables.derived.display
    unit = {"branches": "MW", "buses": "pu"}.get(table_name) or tables.unit(row)
    return {
        "table": table_name,
        "name": table.names[row],
        "place": _place(display, table_name, row) if display else "",
        "unit": unit,
        "figures": [(column.label, column.text(row)) for column in table.columns],
        "marks": [(mark, _MEANINGS[mark]) for mark in table.marks_of(row)],
        "notes": list(_meter_notes(tables, row)) if table_name == "meters" else [],
    }


def _place(display: DisplayData, table: str, row: int) -> str:
    network, limits = display.network, display.limits
    ids, branches = network.buses.ids, network.branches
    if table == "buses":
        base_kv, names = network.buses.base_kv[row], network.buses.names
        band = f"Limits {limits.vm_min_pu[row]:g} to {limits.vm_max_pu[row]:g} pu"
        return ", ".join(filter(None, [*names[row : row + 1], base_kv and f"{base_kv:g} kV", band]))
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


def _meter_notes(tables: ElementTables, row: int) -> Iterator[str]:
    name = tables.meter_ids[row]
    for group in tables.flags.ambiguous:
        if name in group:
            yield f"The others of its group: {some([other for other in group if other != name])}."
    if (verdict := tables.verdicts.get(name)) is None:
        yield "The leverage report of this configuration is not at hand."
    elif verdict.reason:
        yield sentence(verdict.reason)
    if (factor := tables.flags.downweighted.get(name)) is not None:
        yield f"In LAV it counts with {factor:.2g} of its weight."
