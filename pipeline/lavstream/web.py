"""The HTTP server of a worker, a monitor or a feed: /metrics, /healthz, /readyz, and a page."""

import hmac
import logging
import os
from base64 import b64decode
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from hashlib import sha256

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from lavgrid import Fault, InputError
from lavstream.errors import RunError
from lavstream.secrets import read_secret

log = logging.getLogger(__name__)

CLOSE_SECONDS = 1.0

TOKEN, TOKEN_FILE = "LAVSTREAM_HTTP_TOKEN", "LAVSTREAM_HTTP_TOKEN_FILE"
OPEN_PATHS = ("/healthz", "/readyz")
"""Probes carry no credentials."""

# aiohttp logs a malformed request with the line at fault, which may be the one with the token.
_request_log = logging.getLogger(f"{__name__}.requests")
_request_log.addFilter(lambda record: "aiohttp.http_exceptions" not in str(record.exc_info))


@asynccontextmanager
async def web_server(
    address: tuple[str, int],
    registry: CollectorRegistry,
    not_ready_reason: Callable[[], str | None],
    page: Iterable[web.RouteDef] = (),
) -> AsyncIterator[None]:
    """Serve HTTP for as long as the context is open.

    Args:
        address: The host and port.
        registry: The metrics for /metrics.
        not_ready_reason: Gives /readyz the reason why the service is not ready, or None if it is.
        page: Further routes.
    Raises:
        InputError: The token in the environment is malformed.
        RunError: The address cannot be bound.
    """

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def readyz(_: web.Request) -> web.Response:
        reason = not_ready_reason()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    token = read_token()
    app = web.Application(middlewares=[_guard(token)] if token else [])
    app.add_routes(web.get(f"/{each.__name__}", each) for each in (metrics, healthz, readyz))
    has_page = bool(app.add_routes(page))
    runner = web.AppRunner(
        app, access_log=None, logger=_request_log, shutdown_timeout=CLOSE_SECONDS
    )
    await runner.setup()
    try:
        host, port = address
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise RunError(f"cannot serve HTTP on {host}:{port}: {error.strerror}") from None
        host, port, *_ = runner.addresses[0]
        host = f"[{host}]" if ":" in host else host
        log.info("serving http://%s:%d/%s", host, port, "" if has_page else "metrics")
        yield
    finally:
        await runner.cleanup()


def read_token() -> str | None:
    """Read the HTTP token from the environment.

    Returns:
        The token, or None if none is set.
    Raises:
        InputError: It is empty, or not one line of ASCII. The error never quotes it.
    """
    if (token := read_secret(TOKEN)) is None:
        return None
    if not (token := token.strip()) or not token.isascii() or not token.isprintable():
        cause = "the token must be one line of ASCII, and not empty"
        raise InputError(Fault(cause, TOKEN, os.environ.get(TOKEN_FILE) or None))
    return token


def _guard(token: str) -> Middleware:
    # Digests have one length, so the comparison does not tell the token's either.
    wanted = sha256(token.encode()).digest()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = sha256(_offered(request.headers.get("Authorization", ""))).digest()
        if request.path in OPEN_PATHS or hmac.compare_digest(offered, wanted):
            return await handler(request)
        return web.Response(
            status=401,
            text="Give the token as a Bearer token, or as the password of any user.\n",
            headers={"WWW-Authenticate": 'Basic realm="lavstream"'},
        )

    return guard


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return b64decode(credentials).partition(b":")[2]
        return credentials.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""
