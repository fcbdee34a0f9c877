"""The HTTP server of a worker, a monitor or a feed: /metrics, /healthz, /readyz, and a page."""

import hmac
import logging
import os
import socket
from base64 import b64decode
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from hashlib import sha256
from ipaddress import ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from lavgrid import Fault, InputError
from lavstream.errors import RunError, cause_of
from lavstream.secrets import read_secret

log = logging.getLogger(__name__)

CLOSE_SECONDS = 1.0

TOKEN, TOKEN_FILE = "LAVSTREAM_HTTP_TOKEN", "LAVSTREAM_HTTP_TOKEN_FILE"
OPEN_PATHS = ("/healthz", "/readyz")
"""Probes carry no credentials."""

HOSTS = "LAVSTREAM_HTTP_HOSTS"
ANY_HOST_PATHS = (*OPEN_PATHS, "/metrics")
"""Prometheus and probes ask under whatever name they know the service by."""

# aiohttp logs a malformed request with the line at fault, which may be the one with the token.
_request_log = logging.getLogger(f"{__name__}.requests")
_request_log.addFilter(lambda record: "aiohttp.http_exceptions" not in str(record.exc_info))


@asynccontextmanager
async def web_server(
    address: tuple[str, int],
    registry: CollectorRegistry,
    not_ready_reason: Callable[[], str | None],
    page: Iterable[web.RouteDef] = (),
    restart_reason: Callable[[], str | None] = lambda: None,
) -> AsyncIterator[None]:
    """Serve HTTP for as long as the context is open.

    Args:
        address: The host and port.
        registry: The metrics for /metrics.
        not_ready_reason: Gives /readyz the reason why the service is not ready, or None if it is.
        page: Further routes.
        restart_reason: Gives /healthz the reason why a restart would help, or None.
    Raises:
        InputError: The token in the environment is malformed.
        RunError: The address cannot be bound.
    """

    async def metrics(request: web.Request) -> web.Response:
        encode, content_type = choose_encoder(request.headers.get("Accept", ""))
        return web.Response(body=encode(registry), headers={"Content-Type": content_type})

    async def healthz(_: web.Request) -> web.Response:
        reason = restart_reason()
        return web.Response(text=f"{reason or 'alive'}\n", status=503 if reason else 200)

    async def readyz(_: web.Request) -> web.Response:
        reason = not_ready_reason()
        return web.Response(text=f"{reason or 'ready'}\n", status=503 if reason else 200)

    token = read_token()
    app = web.Application(middlewares=[_guard(token) if token else _host_guard(address[0])])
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
            raise RunError(f"cannot serve HTTP on {host}:{port}: {cause_of(error)}") from None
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


def _host_guard(served: str) -> Middleware:
    """Without this, a web site could point its own name at us, and have a browser read the page."""
    listed = os.environ.get(HOSTS, "").split(",")
    names = {_host(name) for name in (served, "localhost", socket.gethostname(), *listed)}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        host = _host(request.headers.get("Host", ""))
        if request.path in ANY_HOST_PATHS or host in names or _is_address(host):
            return await handler(request)
        text = f"The page is not served under this name. List it in {HOSTS}, or set a token.\n"
        return web.Response(status=403, text=text)

    return guard


def _host(authority: str) -> str:
    host = authority.strip().lower()
    return host[1:].partition("]")[0] if host[:1] == "[" else host.partition(":")[0].rstrip(".")


def _is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


def _offered(authorization: str) -> bytes:
    scheme, _, credentials = authorization.partition(" ")
    try:
        if scheme.lower() == "basic":
            return b64decode(credentials).partition(b":")[2]
        return credentials.strip().encode() if scheme.lower() == "bearer" else b""
    except ValueError:
        return b""
