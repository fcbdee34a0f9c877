"""What a browser is sent. This is the heavy part, and it runs in one thread of its own."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from msgspec import Struct

from lavgrid.numerics.arrays import Floats
from lavstream.messages import encode
from lavstream.monitor.api.detail import Trends, describe
from lavstream.monitor.api.element_tables import Tables
from lavstream.monitor.diagram.display_data import Site
from lavstream.monitor.diagram.layout import lay_out
from lavstream.monitor.state.alarms import Finding, doubts, verdict, violations
from lavstream.monitor.state.board import Glance
from lavstream.monitor.state.derived_values import Circuits, Picture
from lavstream.monitor.state.frames import Frame
from lavstream.monitor.state.wording import sentence

TABLES = ("meters", "branches", "buses")

SHARED_SECONDS = 0.3
"""Browsers that ask within this time of each other, or wait together, share the work on a frame."""

GRIDS_KEPT = 4
RATE_SAMPLES = 4


class Query(Struct, frozen=True):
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
    glance: Glance
    tables: Tables | None


class Views:
    def __init__(self) -> None:
        self._circuits = Circuits()
        self._trends = Trends(self._circuits)
        self._shown: dict[str, _Shown] = {}
        self._diagrams: WeakKeyDictionary[Site, bytes] = WeakKeyDictionary()

    def state(
        self,
        query: Query,
        chosen: Glance | None,
        grids: Sequence[Glance],
        trouble: str | None,
        asked: float,
    ) -> bytes:
        """`asked` is when the browser did, on the monotonic clock."""
        now = datetime.now(UTC)
        verdicts = {each.grid: verdict(each, doubts(each, trouble, now)) for each in grids}
        if chosen is None:
            text = sentence(trouble or "no worker is publishing results")
            return encode({"grids": [], "verdict": Finding("alarm", "No estimate yet", text)})
        shown = self._show(chosen, asked)
        glance, tables = shown.glance, shown.tables
        found = doubts(glance, trouble, now)
        verdicts[glance.grid] = verdict(glance, found)
        state = {
            "grids": [{"name": name, "verdict": verdicts[name]} for name in sorted(verdicts)],
            "grid": glance.grid,
            "verdict": verdicts[glance.grid],
            "findings": [*found, *(violations(tables.picture) if tables else ())],
            "notices": list(_notices(glance, tables)),
            "stream": _stream(glance),
            "events": glance.events,
            "diagram": (site := tables.picture.site if tables else glance.site) and site.version,
        }
        return encode(state | (self._of_frame(query, glance, tables) if tables else {}))

    def diagram(self, site: Site) -> bytes:
        if site not in self._diagrams:
            self._diagrams[site] = encode(_diagram(site))
        return self._diagrams[site]

    def _show(self, glance: Glance, asked: float) -> _Shown:
        last, now = self._shown.pop(glance.grid, None), time.monotonic()
        if last is None or asked - last.made > SHARED_SECONDS:
            tables, frame = last.tables if last else None, glance.frame
            if frame is not None and (last is None or _basis(last.glance) != _basis(glance)):
                picture = Picture(frame, glance.site, self._circuits)
                tables = Tables(picture, frame.flags, glance.report)
            last = _Shown(now, glance, tables)
        self._shown[glance.grid] = last
        if len(self._shown) > GRIDS_KEPT:
            del self._shown[next(iter(self._shown))]
        return last

    def _of_frame(self, query: Query, glance: Glance, tables: Tables) -> dict[str, Any]:
        picture, flows = tables.picture, tables.picture.flows
        table = tables.named(query.table)
        detail = None
        if query.chosen_table in TABLES:
            kind, samples = query.chosen_table, [point.sample for point in glance.points]
            if (row := tables.named(kind).index.get(query.chosen)) is not None:
                detail = describe(tables, kind, row) | self._trends.of(samples, picture, kind, row)
        low, high = picture.vm_limits
        return {
            "marks": {
                mark: np.flatnonzero(has).tolist()
                for name in TABLES
                for mark, has in tables.named(name).marks.items()
            },
            "counts": {name: len(tables.named(name).names) for name in TABLES},
            "vm_pu": _rounded(picture.vm_pu, 4),
            "profile": None if picture.site else _profile(picture.buses, low, high),
            "p_mw": flows and _rounded(flows.p_from_mw, 1),
            "loading_percent": flows and _rounded(flows.loading_percent, 0),
            "table": table.page(query.text, query.mark, query.sort, query.descending, query.start),
            "detail": detail,
        }


def _basis(glance: Glance) -> tuple[object, ...]:
    return glance.frame, glance.report, glance.site


def _rounded(values: Floats, decimals: int) -> Any:
    return values.round(decimals).tolist()


def _profile(buses: Sequence[str], low: Floats, high: Floats) -> dict[str, Any]:
    return {"buses": buses, "vm_min_pu": low.tolist(), "vm_max_pu": high.tolist()}


def _notices(glance: Glance, tables: Tables | None) -> Iterator[str]:
    if glance.site is None:
        yield "The monitor was not given this grid's files, so there is no diagram."
    elif tables is not None and tables.picture.site is None:
        yield "The estimate does not fit the network file, so there is no diagram."
    elif tables is not None and tables.picture.readings is None:
        yield "This estimate's snapshot is not at hand, so readings and flows may be lacking."


def _stream(glance: Glance) -> dict[str, Any]:
    frame: Frame | None = glance.frame
    points = glance.points
    rates = [
        (after.results - before.results) / (after.sample.arrival - before.sample.arrival)
        for before, after in pairwise(points)
    ]
    rate = float(np.median(rates[-RATE_SAMPLES:])) if rates else None
    return {
        "status": frame and frame.estimate.status,
        "time": frame and frame.time,
        "age": glance.age,
        "stalled": glance.stalled,
        "analysis": frame and frame.flags.analysis,
        "rate": {"now": 0.0 if glance.stalled else rate, "trend": rates},
        "latency": {"now": frame and frame.latency, "trend": [p.sample.latency for p in points]},
        "lag": {"now": glance.lag, "trend": [point.lag for point in points]},
        "bad": {"now": frame and len(frame.flags.bad), "trend": [point.bad for point in points]},
    }


def _diagram(site: Site) -> dict[str, Any]:
    network, meters = site.network, site.meters
    buses, branches = network.buses, network.branches
    x, y = lay_out(network, site.coordinates).T
    steps = buses.base_kv[branches.from_bus] != buses.base_kv[branches.to_bus]
    return {
        "version": site.version,
        **_profile(buses.ids, site.limits.vm_min_pu, site.limits.vm_max_pu),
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
        "meters": meters.ids,
        "meter_bus": meters.bus.tolist(),
        "meter_branch": meters.branch.tolist(),
    }
