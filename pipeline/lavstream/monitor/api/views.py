"""Builds the JSON that a browser is sent. This is the costly part, and it has its own thread."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import LRUCache
from msgspec import Struct

from lavgrid._service import Floats
from lavstream.messages import encode
from lavstream.monitor.api.detail import Trends, describe
from lavstream.monitor.api.element_tables import ElementTables
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.diagram.layout import lay_out
from lavstream.monitor.state.alarms import Alarm, estimate_alarms, headline, limit_alarms
from lavstream.monitor.state.derived_values import DerivedValues
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.grid_state import GridSummary
from lavstream.monitor.state.wording import sentence

TABLES = ("meters", "branches", "buses")

SHARED_SECONDS = 0.3
"""Browsers that ask within this time of each other, or wait together, share the work on a frame."""

GRIDS_KEPT = 4
RATE_SAMPLES = 4


class Query(Struct, frozen=True):
    """What a browser asks for: a grid, a page of one table, and an element to show in detail."""

    grid: str = ""
    table: str = "meters"
    text: str = ""
    mark: str = ""
    sort: str = ""
    descending: bool = False
    start: int = 0
    chosen_table: str = ""
    chosen: str = ""


@dataclass(frozen=True)
class _Shown:
    made: float
    summary: GridSummary
    tables: ElementTables | None


class Views:
    """Builds the answers to /api/state and /api/diagram, and caches what browsers can share."""

    def __init__(self) -> None:
        self._trends = Trends()
        self._shown: LRUCache[str, _Shown] = LRUCache(GRIDS_KEPT)
        self._diagrams: WeakKeyDictionary[DisplayData, bytes] = WeakKeyDictionary()

    def state(
        self,
        query: Query,
        chosen: GridSummary | None,
        grids: Sequence[GridSummary],
        not_ready_reason: str | None,
        asked: float,
    ) -> bytes:
        """Build the answer to /api/state, as JSON.

        Args:
            query: What the browser asks for.
            chosen: The grid to show, or None if there is none yet.
            grids: All grids, for their headlines.
            not_ready_reason: Why the service is not ready, or None if it is.
            asked: When the browser asked, in seconds on the monotonic clock.
        """
        now = datetime.now(UTC)
        headlines = {
            each.grid: headline(each, estimate_alarms(each, not_ready_reason, now))
            for each in grids
        }
        if chosen is None:
            text = sentence(not_ready_reason or "no worker is publishing results")
            return encode({"grids": [], "verdict": Alarm("alarm", "No estimate yet", text)})
        shown = self._show(chosen, asked)
        summary, tables = shown.summary, shown.tables
        found = estimate_alarms(summary, not_ready_reason, now)
        headlines[summary.grid] = headline(summary, found)
        state = {
            "grids": [{"name": name, "verdict": headlines[name]} for name in sorted(headlines)],
            "grid": summary.grid,
            "verdict": headlines[summary.grid],
            "findings": [*found, *(limit_alarms(tables.derived) if tables else ())],
            "notices": list(_notices(summary, tables)),
            "stream": _stream(summary),
            "events": summary.events,
            "diagram": (display := tables.derived.display if tables else summary.display)
            and display.version,
        }
        return encode(state | (self._of_frame(query, summary, tables) if tables else {}))

    def diagram(self, display: DisplayData) -> bytes:
        """Build the answer to /api/diagram, as JSON. The first call lays the network out."""
        if display not in self._diagrams:
            self._diagrams[display] = encode(_diagram(display))
        return self._diagrams[display]

    def _show(self, summary: GridSummary, asked: float) -> _Shown:
        last, now = self._shown.get(summary.grid), time.monotonic()
        if last is None or asked - last.made > SHARED_SECONDS:
            tables, frame = last.tables if last else None, summary.frame
            if frame is not None and (last is None or _basis(last.summary) != _basis(summary)):
                derived = DerivedValues(frame, summary.display)
                tables = ElementTables(derived, frame.flags, summary.report)
            last = _Shown(now, summary, tables)
        self._shown[summary.grid] = last
        return last

    def _of_frame(
        self, query: Query, summary: GridSummary, tables: ElementTables
    ) -> dict[str, Any]:
        derived, flows = tables.derived, tables.derived.flows
        table = tables.named(query.table)
        detail = None
        if query.chosen_table in TABLES:
            kind, samples = query.chosen_table, [point.sample for point in summary.points]
            if (row := tables.named(kind).index.get(query.chosen)) is not None:
                detail = describe(tables, kind, row) | self._trends.of(samples, derived, kind, row)
        low, high = derived.vm_limits
        return {
            "marks": {
                mark: np.flatnonzero(has).tolist()
                for name in TABLES
                for mark, has in tables.named(name).marks.items()
            },
            "counts": {name: len(tables.named(name).names) for name in TABLES},
            "vm_pu": _rounded(derived.vm_pu, 4),
            "profile": None if derived.display else _profile(derived.buses, low, high),
            "p_mw": flows and _rounded(flows.p_from_mw, 1),
            "loading_percent": flows and _rounded(flows.loading_percent, 0),
            "table": table.page(query.text, query.mark, query.sort, query.descending, query.start),
            "detail": detail,
        }


def _basis(summary: GridSummary) -> tuple[object, ...]:
    return summary.frame, summary.report, summary.display


def _rounded(values: Floats, decimals: int) -> Any:
    return values.round(decimals).tolist()


def _profile(buses: Sequence[str], low: Floats, high: Floats) -> dict[str, Any]:
    return {"buses": buses, "vm_min_pu": low.tolist(), "vm_max_pu": high.tolist()}


def _notices(summary: GridSummary, tables: ElementTables | None) -> Iterator[str]:
    if summary.display is None:
        yield "The monitor was not given this grid's files, so there is no diagram."
    elif tables is not None and tables.derived.display is None:
        yield "The estimate does not fit the network file, so there is no diagram."
    elif tables is not None and tables.derived.residuals is None:
        yield "This estimate's snapshot is not at hand, so readings and flows may be lacking."


def _stream(summary: GridSummary) -> dict[str, Any]:
    frame: ResultFrame | None = summary.frame
    points = summary.points
    rates = [
        (after.results - before.results) / (after.sample.arrival - before.sample.arrival)
        for before, after in pairwise(points)
    ]
    rate = float(np.median(rates[-RATE_SAMPLES:])) if rates else None
    return {
        "status": frame and frame.estimate.status,
        "quality": frame and frame.estimate.quality,
        "time": frame and frame.time,
        "age": summary.age,
        "stalled": summary.stalled,
        "analysis": frame and frame.flags.analysis,
        "rate": {"now": 0.0 if summary.stalled else rate, "trend": rates},
        "latency": {"now": frame and frame.latency, "trend": [p.sample.latency for p in points]},
        "lag": {"now": summary.lag, "trend": [point.lag for point in points]},
        "bad": {"now": frame and len(frame.flags.bad), "trend": [point.bad for point in points]},
    }


def _diagram(display: DisplayData) -> dict[str, Any]:
    network, meters = display.network, display.meters
    buses, branches = network.buses, network.branches
    x, y = lay_out(network, display.coordinates).T
    steps = buses.base_kv[branches.from_bus] != buses.base_kv[branches.to_bus]
    return {
        "version": display.version,
        **_profile(buses.ids, display.limits.vm_min_pu, display.limits.vm_max_pu),
        "bus_names": buses.names,
        "base_kv": buses.base_kv.tolist(),
        "x": _rounded(x, 3),
        "y": _rounded(y, 3),
        "generators": np.unique(network.generators.bus).tolist(),
        "branches": network.branch_names,
        "from": branches.from_bus.tolist(),
        "to": branches.to_bus.tolist(),
        "transformers": np.flatnonzero(
            steps | (branches.ratio != 1) | (branches.shift != 0)
        ).tolist(),
        "ties": network.substations.ties.T.tolist() if network.substations else [],
        "meters": meters.ids,
        "meter_bus": meters.bus.tolist(),
        "meter_branch": meters.branch.tolist(),
    }
