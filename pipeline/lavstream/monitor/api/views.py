"""Builds what a browser is sent. This is the costly part, and it has its own thread."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from cachetools import LRUCache

from lavgrid._service import Floats
from lavstream.messages import encode
from lavstream.monitor.api import export
from lavstream.monitor.api.detail import describe, trend
from lavstream.monitor.api.element_tables import ElementTables
from lavstream.monitor.api.health import health_rows, health_tab
from lavstream.monitor.api.query import Query
from lavstream.monitor.api.timeline import PERIOD_FRAMES, Timeline, find_timeline
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.diagram.layout import lay_out
from lavstream.monitor.history.archive import ArchiveError
from lavstream.monitor.history.recorder import Recorder
from lavstream.monitor.state import alarms
from lavstream.monitor.state.alarms import Alarm
from lavstream.monitor.state.events import MOST_EVENTS, Event
from lavstream.monitor.state.frames import from_microseconds, to_microseconds
from lavstream.monitor.state.grid_state import GridSummary
from lavstream.monitor.state.values import COLUMNS, derive_values, vm_limits
from lavstream.monitor.state.wording import sentence

SHARED_SECONDS = 0.3
"""Browsers that ask within this time of each other, or wait together, share the work on a frame."""

GRIDS_KEPT = 4
RATE_SAMPLES = 4


@dataclass(frozen=True)
class _Latest:
    made: float
    summary: GridSummary
    tables: ElementTables | None


class Views:
    """Builds the answers to the routes under /api, and caches what browsers can share.

    Args:
        recorder: The history.
    """

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._archive = recorder, recorder.archive
        self._latest: LRUCache[str, _Latest] = LRUCache(GRIDS_KEPT)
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
        if chosen is None:
            text = sentence(not_ready_reason or "no worker is publishing results")
            return encode({"grids": [], "verdict": Alarm("alarm", "No estimate yet", text)})
        now, latest = datetime.now(UTC), self._share(chosen, asked)
        summary, of_archive = latest.summary, self._recorder.alarms()
        summaries = {each.grid: each for each in (*grids, summary)}
        found = {
            name: alarms.estimate_alarms(each, not_ready_reason, now, of_archive)
            for name, each in summaries.items()
        }
        headlines = {name: alarms.headline(each, found[name]) for name, each in summaries.items()}
        state = {
            "grids": [{"name": name, "verdict": headlines[name]} for name in sorted(headlines)],
            "grid": summary.grid,
            "verdict": headlines[summary.grid],
            "stream": _stream(summary),
            "health": health_tab(chosen.health) if query.health and chosen.health else None,
            "lasting": alarms.lasting_alarm(chosen.health),
            "formats": export.FORMATS,
            "archived": bool(self._archive.path),
        }
        try:
            line = self._timeline(query, summary)
            return encode(state | self._at(line, query, latest, chosen, found[summary.grid]))
        except ArchiveError as error:
            line = Timeline(notice=f"The history cannot be read: {error}.")
            return encode(state | self._at(line, query, latest, chosen, found[summary.grid]))

    def diagram(self, display: DisplayData) -> bytes:
        """Build the answer to /api/diagram, as JSON. The first call lays the network out."""
        if display not in self._diagrams:
            self._diagrams[display] = encode(_diagram(display))
        return self._diagrams[display]

    def export(self, query: Query, summary: GridSummary) -> bytes:
        """Build the file that /api/export sends.

        Raises:
            ArchiveError: The history cannot be read.
        """
        line = self._timeline(query, summary)
        rows: export.Rows
        if query.export == "health":
            rows = health_rows(summary.health)
        elif query.export == "events":
            rows = export.event_rows(self._events(summary, (-(2**62), 2**62), export.MOST_ROWS))
        elif query.export == "trend" and query.chosen_table in COLUMNS and line.period:
            element = query.chosen_table, query.chosen
            points = self._archive.trend(summary.grid, *element, line.period, export.MOST_ROWS)
            rows = export.trend_rows(*element, *points)
        elif query.export == "table" and (
            tables := _past_tables(line, summary) or self._share(summary, np.inf).tables
        ):
            rows = export.table_rows(tables, query)
        else:
            rows = []
        return export.write(rows, query.format)

    def _share(self, summary: GridSummary, asked: float) -> _Latest:
        last, now = self._latest.get(summary.grid), time.monotonic()
        if last is None or asked - last.made > SHARED_SECONDS:
            tables, frame = last.tables if last else None, summary.frame
            if frame is not None and (last is None or _basis(last.summary) != _basis(summary)):
                values = derive_values(frame, summary.display)
                tables = ElementTables.of(frame, values, summary.display, summary.report)
            last = _Latest(now, summary, tables)
        self._latest[summary.grid] = last
        return last

    def _timeline(self, query: Query, summary: GridSummary) -> Timeline:
        latest = summary.frame.time if summary.frame else None
        return find_timeline(self._archive, summary.grid, query, latest)

    def _at(
        self, line: Timeline, query: Query, latest: _Latest, fresh: GridSummary, found: list[Alarm]
    ) -> dict[str, Any]:
        """The part of the state that depends on the time that is asked for."""
        summary, past = latest.summary, None
        tables = _past_tables(line, summary) or latest.tables
        if tables and line.past:
            frame = tables.frame
            found = alarms.frame_alarms(frame, tables.display)
            past = {"time": frame.time, "verdict": alarms.frame_headline(frame, found)}
        display = tables.display if tables else summary.display
        state = {
            "past": past,
            "period": line.period and [*map(from_microseconds, line.period)],
            "findings": [*found, *(alarms.limit_alarms(tables.frame) if tables else ())],
            "notices": [*filter(None, [line.notice]), *_notices(summary, tables)],
            "events": self._events(fresh, line.period if past else None, MOST_EVENTS),
            "diagram": display and display.version,
        }
        if tables is None:
            return state
        return state | _of_frame(query, tables) | {"detail": self._detail(line, query, tables)}

    def _events(
        self, summary: GridSummary, period: tuple[int, int] | None, most: int
    ) -> list[Event]:
        """The event list, and then those events of a period that only the archive still has."""
        listed = {event.id for event in summary.events}
        older = self._archive.events(summary.grid, *period, most) if period else ()
        return [*summary.events, *(event for event in older if event.id not in listed)]

    def _detail(self, line: Timeline, query: Query, tables: ElementTables) -> dict[str, Any] | None:
        kind, name, frame = query.chosen_table, query.chosen, tables.frame
        if kind not in COLUMNS or (row := tables.named(kind).index.get(name)) is None:
            return None
        times, numbers = [to_microseconds(frame.time)], tables.numbers(kind)[row : row + 1]
        if line.period:
            grid = frame.estimate.grid
            kept, of_kept = self._archive.trend(grid, kind, name, line.period, PERIOD_FRAMES)
            ordered, first = np.unique([*times, *kept], return_index=True)
            times, numbers = ordered.tolist(), np.vstack([numbers, of_kept])[first]
        return describe(tables, kind, row) | trend(tables, kind, row, times, numbers)


def _past_tables(line: Timeline, summary: GridSummary) -> ElementTables | None:
    if line.past is None:
        return None
    frame, latest = line.past.frame, summary.frame
    report = summary.report if latest and latest.flags.topology == frame.flags.topology else None
    return ElementTables.of(frame, line.past.values, summary.display, report)


def _of_frame(query: Query, tables: ElementTables) -> dict[str, Any]:
    values, table = tables.values, tables.named(query.table)
    buses = values.names.buses
    return {
        "marks": {
            mark: np.flatnonzero(has).tolist()
            for name in COLUMNS
            for mark, has in tables.named(name).marks.items()
        },
        "vm_pu": _rounded(values["vm_pu"], 4),
        "vm_sd_pu": _rounded(values["vm_sd_pu"], 4),
        "profile": None if tables.display else _profile(buses, *vm_limits(None, len(buses))),
        "p_mw": _rounded(values["p_from_mw"], 1),
        "loading_percent": _rounded(values["loading_percent"], 0),
        "table": table.page(query.text, query.mark, query.sort, query.descending, query.start),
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
    elif tables is not None and tables.display is None:
        yield "The estimate does not fit the network and meters files, so there is no diagram."
    elif tables is not None and np.isnan(tables.values["measured"]).all():
        yield "This estimate has no readings at hand, and its flows may be lacking."


def _stream(summary: GridSummary) -> dict[str, Any]:
    frame, points = summary.frame, summary.points
    rates = [(b.results - a.results) / (b.arrival - a.arrival) for a, b in pairwise(points)]
    rate = float(np.median(rates[-RATE_SAMPLES:])) if rates else None
    latency = {"now": frame and frame.latency, "trend": [point.latency for point in points]}
    stopped = summary.stalled or summary.replay == "ended"
    return {
        "status": frame and frame.estimate.status,
        "quality": frame and frame.estimate.quality,
        "time": frame and frame.time,
        "age": summary.age,
        "stalled": summary.stalled,
        "replay": summary.replay,
        "rate": {"now": 0.0 if stopped else rate, "trend": rates},
        "latency": {"now": None, "trend": []} if summary.replay else latency,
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
