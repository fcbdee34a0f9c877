"""The page's HTTP routes, and the limit on the CPU time that browsers may use."""

import asyncio
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.resources import files
from pathlib import PurePath

import msgspec
import numpy as np
from aiohttp import web

from lavstream.monitor.api.views import Query, Views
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
    """

    def __init__(self, overview: Overview, not_ready_reason: Callable[[], str | None]) -> None:
        self._overview, self._not_ready_reason, self._views = overview, not_ready_reason, Views()
        self._thread = ThreadPoolExecutor(1, "page")
        self._turn, self._waiting, self._rested = asyncio.Lock(), 0, 0.0

    def routes(self) -> list[web.RouteDef]:
        """The routes of the static files, /api/state and /api/diagram."""
        routes = [web.get("/api/state", self._state), web.get("/api/diagram", self._diagram)]
        for file in (files("lavstream.monitor") / "static").iterdir():
            if kind := _TYPES.get(PurePath(file.name).suffix):
                path = "/" if file.name == "index.html" else f"/static/{file.name}"
                routes.append(web.get(path, partial(_static, file.read_bytes(), kind)))
        return routes

    async def _state(self, request: web.Request) -> web.Response:
        try:
            query = msgspec.convert(dict(request.query), Query, strict=False)
        except msgspec.ValidationError as error:
            raise web.HTTPBadRequest(text=f"{error}\n", headers=HEADERS) from None

        asked = time.monotonic()

        def work() -> Callable[[], bytes]:
            states, now = self._overview.states, self._overview.clock()
            grid_state = states.get(query.grid) or next(iter(states.values()), None)
            grids = [each.summary(now, whole=False) for each in states.values()]
            chosen = grid_state.summary(now) if grid_state else None
            return partial(self._views.state, query, chosen, grids, self._not_ready_reason(), asked)

        return await self._answer(work)

    async def _diagram(self, request: web.Request) -> web.Response:
        grid_state = self._overview.states.get(request.query.get("grid", ""))
        if grid_state is None or (display := grid_state.summary(0.0, whole=False).display) is None:
            raise web.HTTPNotFound(text="no such grid has a diagram\n", headers=HEADERS)
        return await self._answer(lambda: partial(self._views.diagram, display))

    async def _answer(self, prepare: Callable[[], Callable[[], bytes]]) -> web.Response:
        """Answer requests in turn: `prepare` runs on the loop, and its result in the thread."""
        if self._waiting >= MOST_WAITING:
            raise web.HTTPServiceUnavailable(text="too many browsers\n", headers=HEADERS)
        self._waiting += 1
        try:
            async with self._turn:
                await asyncio.sleep(max(0.0, self._rested - time.monotonic()))
                loop = asyncio.get_running_loop()
                body = await loop.run_in_executor(self._thread, self._timed, prepare())
        finally:
            self._waiting -= 1
        return _response(body, "application/json")

    def _timed(self, work: Callable[[], bytes]) -> bytes:
        started = time.thread_time()
        try:
            with np.errstate(all="ignore"):  # What overflows is shown as unknown.
                return work()
        finally:
            rest = (time.thread_time() - started) * (1 / DUTY - 1)
            self._rested = time.monotonic() + min(rest, LONGEST_REST_SECONDS)


async def _static(body: bytes, kind: str, _: web.Request) -> web.Response:
    return _response(body, kind)


def _response(body: bytes, kind: str) -> web.Response:
    return web.Response(body=body, content_type=kind, charset="utf-8", headers=HEADERS)
