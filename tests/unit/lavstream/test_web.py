"""Under which names the page is served."""

import asyncio

import aiohttp
import pytest
from aiohttp import web
from prometheus_client import CollectorRegistry

from lavstream.web import HOSTS, TOKEN, web_server
from support.brokers import free_port


def status(host, path="/", **headers):
    async def page(_):
        return web.Response()

    async def main():
        port, routes = free_port(), [web.get("/", page)]
        async with (
            web_server(("127.0.0.1", port), CollectorRegistry(), lambda: None, routes),
            aiohttp.ClientSession(headers={"Host": host, **headers}) as session,
            session.get(f"http://127.0.0.1:{port}{path}") as response,
        ):
            return response.status

    return asyncio.run(main())


@pytest.mark.parametrize("host", ["localhost:1", "127.0.0.1", "[::1]:9480", "Grid.example.:443"])
def test_addresses_and_listed_names_get_the_page(host, monkeypatch):
    monkeypatch.setenv(HOSTS, "other.example, grid.example")
    assert status(host) == 200


@pytest.mark.parametrize("host", ["foreign.example", "localhost.example", "127.0.0.1.example:80"])
def test_a_foreign_name_gets_only_probes_and_metrics_unless_it_has_the_token(host, monkeypatch):
    assert status(host) == 403
    assert {status(host, path) for path in ("/healthz", "/readyz", "/metrics")} == {200}
    monkeypatch.setenv(TOKEN, "secret")
    assert status(host, Authorization="Bearer secret") == 200
