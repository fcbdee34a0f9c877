"""The HTTP port: its token, and what browsers can cost."""

import asyncio
import json
import logging
import re
import threading
import time
from base64 import b64encode
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager

import aiohttp
import pytest
from prometheus_client import CollectorRegistry

from lavgrid import InputError
from lavstream.monitor.api import routes as page
from lavstream.web import TOKEN, TOKEN_FILE, read_token, web_server
from support.brokers import PATIENCE_SECONDS

SECRET = "s3:cret/token"


@pytest.fixture
def visit(desk, caplog):
    """Runs `scene(get, port)` against the page's server, on a loop of its own."""
    caplog.set_level(logging.DEBUG)

    @asynccontextmanager
    async def served():
        routes = page.Page(desk.overview, lambda: None, desk.recorder).routes()
        async with web_server(("127.0.0.1", 0), CollectorRegistry(), lambda: None, routes):
            yield int(re.findall(r"127\.0\.0\.1:(\d+)", caplog.text)[-1])

    async def main(scene):
        async with served() as port, aiohttp.ClientSession(f"http://127.0.0.1:{port}") as session:

            async def get(path, authorization=None):
                headers = {"Authorization": authorization} if authorization else {}
                async with session.get(path, headers=headers) as response:
                    assert SECRET not in await response.text()
                    return response

            await scene(get, port)

    with ThreadPoolExecutor(1) as thread:
        yield lambda scene: thread.submit(asyncio.run, main(scene)).result()


def basic(pair):
    return f"Basic {b64encode(pair.encode()).decode()}"


@pytest.mark.parametrize("variable", [TOKEN, TOKEN_FILE])
def test_the_token_guards_all_but_the_probes(visit, monkeypatch, tmp_path, caplog, variable):
    (file := tmp_path / "token").write_text(f"{SECRET}\r\n", "utf-8-sig")
    monkeypatch.setenv(variable, SECRET if variable == TOKEN else str(file))

    async def scene(get, port):
        wrong = (None, "Bearer", f"Bearer {SECRET}x", SECRET, basic(SECRET), "Basic é", "Basic a")
        for path in (
            "/",
            "/metrics",
            "/api/state",
            "/api/export?grid=g",
            "/api/diagram?grid=g",
            "/static/main.js",
        ):
            for authorization in wrong:
                response = await get(path, authorization)
                assert (response.status, response.headers["WWW-Authenticate"][:5]) == (401, "Basic")
            for authorization in (f"bearer {SECRET}", basic(f"anyone:{SECRET}")):
                assert (await get(path, authorization)).status == 200
        assert [(await get(path)).status for path in ("/healthz", "/readyz")] == [200, 200]

        # A client that has a stray character in its token file.
        consumer, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(f"GET / HTTP/1.1\r\nAuthorization: Bearer {SECRET}\x01\r\n\r\n".encode())
        assert b" 400 " in await consumer.readline()
        writer.close()

    visit(scene)
    assert SECRET not in caplog.text


@pytest.mark.parametrize("content", [None, " \n", f"{SECRET}\nmore", f"{SECRET}é"])
def test_a_token_file_that_cannot_serve_does_not_leave_the_port_open(
    monkeypatch, tmp_path, content
):
    monkeypatch.setenv(TOKEN_FILE, str(file := tmp_path / "token"))
    if content:
        file.write_text(content, "utf-8")
    with pytest.raises(InputError, match=re.escape(str(file))) as raised:
        read_token()
    assert SECRET not in str(raised.value)


def test_wrong_requests_get_a_status_and_all_answers_the_policy(visit, desk):
    desk.send(desk.solve())
    desk.written()

    async def scene(get, _):
        expected = {
            "/": 200,
            "/api/state?grid=?": 200,
            "/api/state?start=x": 400,
            "/api/state?at=noon": 400,
            "/api/state?at=0001-01-01T00:00:00%2B14:00&seek=before": 200,
            "/api/state?at=2026-01-01T00:00:00Z&end=9999-12-31T23:59:59-12:00&span=60": 200,
            "/api/diagram": 404,
            "/api/export?grid=g&table=%0D%0A%22": 200,
            "/api/export?grid=g&export=trend": 200,
            "/api/export?grid=g&export=files": 400,
            "/api/export": 404,
        }
        for path, status in expected.items():
            response = await get(path)
            assert response.status == status
            assert response.headers["Content-Security-Policy"].startswith("default-src 'none'")

    visit(scene)


def test_only_the_page_itself_can_acknowledge_and_it_needs_the_token(visit, desk, monkeypatch):
    monkeypatch.setenv(TOKEN, SECRET)
    desk.send(desk.solve(errors={"Pf2-3": 50}), 5)
    body = json.dumps({"grid": "g", "events": [desk.state()["events"][0]["id"], "unknown"]})
    own = {"Authorization": basic(f"me:{SECRET}"), "Content-Type": "application/json"}

    async def scene(get, port):
        async def post(data, headers):
            address = f"http://127.0.0.1:{port}/api/acknowledge"
            async with aiohttp.request("POST", address, data=data, headers=headers) as response:
                return response.status

        for changed, status in [
            ({"Authorization": basic("me:wrong")}, 401),
            ({"Content-Type": "text/plain"}, 403),
            ({"Content-Type": "text/plain; application/json"}, 403),
            ({"Content-Type": "application/x-www-form-urlencoded"}, 403),
            ({"Sec-Fetch-Site": "cross-site"}, 403),
            ({"Sec-Fetch-Site": "same-site"}, 403),
        ]:
            assert await post(body, own | changed) == status
        for junk in (b"", b"\xff", b"[" * 9999, b'{"grid": "g"}', b'{"grid": "g", "events": [1]}'):
            assert await post(junk, own) == 400
        assert await post(body.replace('"g"', '"h"'), own) == 404
        assert (await get("/api/acknowledge", own["Authorization"])).status == 405
        assert desk.state()["events"][0]["acknowledged"] is None
        assert await post(body, own) == 200

    visit(scene)
    assert desk.state()["events"][0]["acknowledged"] is not None


def test_browsers_wait_for_one_thread_and_the_loop_does_not(visit, desk, monkeypatch):
    solved, release, turns = desk.solve(), threading.Event(), []

    def slow_state(*_):
        turns.append(time.monotonic())
        assert release.wait(PATIENCE_SECONDS)
        until = time.thread_time() + 0.01
        while time.thread_time() < until:
            pass
        return b"{}"

    monkeypatch.setattr(page.Views, "state", slow_state)
    monkeypatch.setattr(page, "MOST_WAITING", 3)

    async def scene(get, _):
        asking = [asyncio.create_task(get("/api/state")) for _ in range(4)]
        (refused,), waiting = await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
        desk.send(solved, 100)
        assert (refused.result().status, (await get("/metrics")).status) == (503, 200)
        assert len(turns) <= 1
        release.set()
        assert [each.status for each in await asyncio.gather(*waiting)] == [200] * 3

    visit(scene)
    assert turns[2] - turns[1] > 0.09
