"""The page's HTTP routes, and the limit on the CPU time that browsers may use."""

import asyncio
import re
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from functools import partial
from importlib.resources import files
from pathlib import PurePath

import msgspec
import numpy as np
from aiohttp import web

from lavgrid._service import how_to_install
from lavstream.monitor.api.export import FORMATS, TYPES
from lavstream.monitor.api.query import Acknowledgement, Query
from lavstream.monitor.api.views import Views
from lavstream.monitor.history.archive import ArchiveError
from lavstream.monitor.history.recorder import Recorder
from lavstream.monitor.state.grid_state import GridState
from lavstream.monitor.state.overview import Overview

DUTY = 0.1
"""The share of one core that all browsers together can take."""

LONGEST_REST_SECONDS = 2.0
"""The longest pause after a request. Laying out a large grid must not block the page for long."""

MOST_WAITING = 32

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


class Page:
    """Serves the page. A browser asks for the state once it has drawn the last, so none queue up.

    Args:
        overview: The state of all grids.
        not_ready_reason: Gives the reason why the service is not ready, or None if it is.
        recorder: The overview's history.
    """

    def __init__(
        self, overview: Overview, not_ready_reason: Callable[[], str | None], recorder: Recorder
    ) -> None:
        self._overview, self._not_ready_reason = overview, not_ready_reason
        self._recorder, self._views = recorder, Views(recorder)
        self._thread = ThreadPoolExecutor(1, "page")
        self._turn, self._waiting, self._rested = asyncio.Lock(), 0, 0.0

    def routes(self) -> list[web.RouteDef]:
        """The routes of the static files, and those under /api."""
        routes = [
            web.get("/api/state", self._state),
            web.get("/api/diagram", self._diagram),
            web.get("/api/export", self._export),
            web.post("/api/acknowledge", self._acknowledge),
        ]
        for file in (files("lavstream.monitor") / "static").iterdir():
            if kind := _TYPES.get(PurePath(file.name).suffix):
                path = "/" if file.name == "index.html" else f"/static/{file.name}"
                routes.append(web.get(path, partial(_static, file.read_bytes(), kind)))
        return routes

    async def _state(self, request: web.Request) -> web.Response:
        query, asked = _query_of(request), time.monotonic()

        def work() -> Callable[[], bytes]:
            states, now = self._overview.states, self._overview.clock()
            grid_state = states.get(query.grid) or next(iter(states.values()), None)
            grids = [each.summary(now, whole=False) for each in states.values()]
            chosen = grid_state.summary(now) if grid_state else None
            return partial(self._views.state, query, chosen, grids, self._not_ready_reason(), asked)

        return _response(await self._in_turn(work), "application/json")

    async def _diagram(self, request: web.Request) -> web.Response:
        grid_state = self._grid(request.query.get("grid", ""))
        if (display := grid_state.summary(0.0, whole=False).display) is None:
            raise web.HTTPNotFound(text="this grid has no diagram\n", headers=HEADERS)
        body = await self._in_turn(lambda: partial(self._views.diagram, display))
        return _response(body, "application/json")

    async def _export(self, request: web.Request) -> web.Response:
        query = _query_of(request)
        summary = self._grid(query.grid).summary(self._overview.clock())
        if query.format not in FORMATS:
            text = f"a workbook needs openpyxl: {how_to_install('formats')}\n"
            raise web.HTTPNotImplemented(text=text, headers=HEADERS)
        try:
            body = await self._in_turn(lambda: partial(self._views.export, query, summary))
        except ArchiveError as error:
            text = f"the history cannot be read: {error}\n"
            raise web.HTTPServiceUnavailable(text=text, headers=HEADERS) from None
        what = {"table": query.table, "trend": query.chosen}.get(query.export, query.export)
        name = re.sub(r"[^\w-]+", "_", f"{query.grid}-{what}"[:100], flags=re.ASCII)
        disposition = {"Content-Disposition": f'attachment; filename="{name}.{query.format}"'}
        kind = TYPES[query.format]
        return web.Response(body=body, content_type=kind, headers=HEADERS | disposition)

    async def _acknowledge(self, request: web.Request) -> web.Response:
        # A browser would add the token to another site's request. But it sends JSON for another
        # site only with our consent, which we never give, and newer ones also say who asks.
        own = request.headers.get("Sec-Fetch-Site", "same-origin") == "same-origin"
        if not own or request.content_type != "application/json":
            raise web.HTTPForbidden(text="only the page itself may send this\n", headers=HEADERS)
        try:
            asked = msgspec.json.decode(await request.read(), type=Acknowledgement)
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            raise web.HTTPBadRequest(text=f"{error}\n", headers=HEADERS) from None
        now = datetime.now(UTC)
        unlisted = self._grid(asked.grid).acknowledge({*asked.events}, now)
        self._recorder.acknowledge(asked.grid, unlisted, now)
        return _response(b"{}", "application/json")

    def _grid(self, name: str) -> GridState:
        if (grid_state := self._overview.states.get(name)) is None:
            raise web.HTTPNotFound(text="there is no such grid\n", headers=HEADERS)
        return grid_state

    async def _in_turn(self, prepare: Callable[[], Callable[[], bytes]]) -> bytes:
        """Answer requests in turn: `prepare` runs on the loop, and its result in the thread."""
        if self._waiting >= MOST_WAITING:
            raise web.HTTPServiceUnavailable(text="too many browsers\n", headers=HEADERS)
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(0.0, self._rested - time.monotonic()))
                loop = asyncio.get_running_loop()
                return await loop.run_in_executor(self._thread, self._timed, prepare())
        finally:
            self._waiting -= 1

    def _timed(self, work: Callable[[], bytes]) -> bytes:
        started = time.thread_time()
        try:
            with np.errstate(all="ignore"):  # What overflows is shown as unknown.
                return work()
        finally:
            rest = (time.thread_time() - started) * (1 / DUTY - 1)
            self._rested = time.monotonic() + min(rest, LONGEST_REST_SECONDS)


def _query_of(request: web.Request) -> Query:
    try:
        return msgspec.convert(dict(request.query), Query, strict=False)
    except msgspec.ValidationError as error:
        raise web.HTTPBadRequest(text=f"{error}\n", headers=HEADERS) from None


async def _static(body: bytes, kind: str, _: web.Request) -> web.Response:
    return _response(body, kind)


def _response(body: bytes, kind: str) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)
