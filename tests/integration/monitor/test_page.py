"""The page in Chromium, from a real worker and from `lavstream monitor`."""

import json
import re
import signal
import time
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from threading import Event, Thread

import pytest
from confluent_kafka import Producer
from playwright.sync_api import expect

from lavgrid import read_meters, read_network
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import METERS
from support.brokers import PATIENCE_SECONDS, Client, any_broker
from support.workers import Monitor, Worker

HOSTILE = "<script>alert(1)</script><img src=x>"
TOKEN = "open-sesame"

AMBER = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    return data.filter((red, k) => k % 4 == 0 && red > 230 && data[k + 2] < 30).length;
}"""


class Field(Thread):
    """Sends ten frames a second for each grid, with whatever `happenings` holds; None stalls."""

    def __init__(self, client, meters, grids):
        super().__init__(daemon=True)
        self.happenings, self.ended = {}, Event()
        self._client, self._grids = client, grids
        scenario = Scenario(noise=0, load_swing=0)
        self._simulator = Simulator(read_meters(meters, read_network("ieee14")), scenario)

    def run(self):
        while not self.ended.wait(0.1):
            if (happenings := self.happenings) is not None:
                snapshot = self._simulator.step(**happenings).snapshot
                for partition, grid in enumerate(self._grids):
                    stamped = replace(snapshot, grid=grid, time=datetime.now(UTC))
                    self._client.send(encode_snapshot(stamped), grid, partition)


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """A worker for two grids, their field, and a monitor that has the files of one."""
    folder = tmp_path_factory.mktemp("plant")
    meters = folder / "meters.csv"
    meters.write_text(METERS.read_text().replace("Pf2-3,", f"{HOSTILE},"))
    (folder / "places.csv").write_bytes(METERS.with_name("coordinates.csv").read_bytes())
    files = 'network = "ieee14"\nmeters = "meters.csv"\n'
    config = folder / "worker.toml"
    config.write_text(
        f'[grids.north]\n{files}coordinates = "places.csv"\n[grids.south]\n{files}flows = true\n'
    )
    token = {"LAVSTREAM_HTTP_TOKEN": TOKEN}
    with (
        any_broker() as broker,
        Client(broker) as client,
        Monitor(client, "--config", config, "--grid", "north", variables=token) as monitor,
        Worker(client, "--config", config) as worker,
    ):
        worker.wait_until_ready()
        field = Field(client, meters, ["north", "south"])
        field.start()
        yield client, worker, monitor, field
        field.ended.set()
        field.join()


@contextmanager
def visiting(browser, server, **options):
    """The page, and a list of all that should not happen on it."""
    address = re.search(r"http://127\.0\.0\.1:\d+/", server.log)[0]
    with browser.new_context(viewport={"width": 1280, "height": 800}, **options) as context:
        page, faults = context.new_page(), []
        page.set_default_timeout(1000 * PATIENCE_SECONDS)
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda ask: ask.url.startswith(address) or faults.append(ask.url))
        page.goto(address)
        yield page, faults


def until(page, condition):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not (value := condition()):
        assert time.monotonic() < deadline
        page.wait_for_timeout(50)
    return value


def test_the_monitor_shows_all_grids_and_outlives_broken_messages(browser, plant):
    client, _, monitor, field = plant
    monitor.wait_until_ready()
    assert monitor.get("/")[0] == 401
    login = {"username": "operator", "password": TOKEN}
    with visiting(browser, monitor, http_credentials=login) as (page, faults):
        expect(page.locator("#grids button")).to_have_text(["north", "south"])
        expect(page.locator("#verdict-title")).to_have_text("Estimate is good")

        estimate = client.read("estimates", 1)[0]
        wrong = [{"vm_pu": [1.0]}, {"schema": 2}, {"buses": 7}, {"source": None}]
        junk = [
            b"",
            b"\xff",
            b"[" * 9999,
            b"{}",
            *(json.dumps(estimate | w).encode() for w in wrong),
        ]
        producer = Producer({"bootstrap.servers": client.broker})
        for topic in ("estimates", "flags", "leverage", "rejected"):
            for value in (None, *junk):
                producer.produce(client.topic(topic), value, "north")
        producer.flush(PATIENCE_SECONDS)
        counted = f"lavstream_monitor_broken_total {4 * len(junk)}.0"
        until(page, lambda: counted in page.request.get(f"{page.url}metrics").text())

        field.happenings = {"errors": {HOSTILE: 50}}
        expect(page.locator("#verdict-title")).to_have_text(f"Bad data: {HOSTILE}")
        first = page.locator("#rows tr").first
        expect(first).to_contain_text(re.compile(r"123\.2 MW\s*73\.2 MW\s*50\.0.*use"))
        expect(page.locator("#latency")).to_have_text(re.compile(r"\d m?s"))

        # It lacks this grid's files. The worker sends the flows, and PYPOWER gives 156.88 MW.
        page.get_by_role("button", name="south").click()
        expect(page.locator("#notice")).to_contain_text("not given this grid's files")
        expect(first).to_contain_text(HOSTILE)
        page.get_by_role("button", name="Branches").click()
        expect(first).to_contain_text(re.compile(r"1-2\s*156\.9"))
        assert faults == []
    assert monitor.stop() == 0
    assert TOKEN not in monitor.log
    assert "Traceback" not in monitor.log


def test_the_keyboard_reaches_everything(browser, plant):
    _, worker, _, field = plant
    field.happenings = {}
    with visiting(browser, worker, color_scheme="dark") as (page, faults):
        keyboard, title, diagram = (
            page.keyboard,
            page.locator("#detail-title"),
            page.locator("#diagram"),
        )

        def tab_to(selector):
            for _ in range(60):
                keyboard.press("Tab")
                if page.locator(selector).and_(page.locator(":focus")).count():
                    return
            pytest.fail(f"Tab does not reach {selector}")

        def picture():
            return diagram.evaluate("canvas => canvas.toDataURL()")

        expect(page.locator("#verdict-title")).to_have_text("Estimate is good")
        expect(page.locator("html")).to_have_attribute("data-theme", "dark")
        tab_to("#theme")
        keyboard.press("Enter")
        expect(page.locator("html")).to_have_attribute("data-theme", "light")

        until(page, lambda: diagram.evaluate(AMBER))
        tab_to("#diagram")
        pictures = [picture()]
        for key in ("+", "ArrowLeft"):
            keyboard.press(key)
            pictures.append(until(page, lambda: (now := picture()) not in pictures and now))
        keyboard.press("0")
        until(page, lambda: picture() == pictures[0])

        keyboard.press("/")
        keyboard.type("9")
        keyboard.press("Enter")
        expect(title).to_have_text("Bus 9")

        tab_to("#filter")
        keyboard.type("Pi")
        expect(page.locator("#range")).to_have_text(re.compile(r"^1.\d of \d$"))
        tab_to("#columns :text-is('Reading')")
        keyboard.press("Enter")
        expect(page.locator("#rows th").first).to_have_text("Pi3")
        tab_to("#rows button")
        keyboard.press("ArrowDown")
        keyboard.press("Enter")
        expect(title).to_have_text("Meter Pi4")
        expect(page.locator("#reasons")).to_contain_text("Exposed.")
        expect(page.locator(":focus")).to_have_text("Pi4")
        assert faults == []


def test_a_gross_error_a_switching_a_stall_and_a_lost_connection(browser, plant):
    _, worker, _, field = plant
    field.happenings = {}
    with visiting(browser, worker) as (page, faults):
        verdict, events = page.locator("#verdict-title"), page.locator("#events")
        diagram, body = page.locator("#diagram"), page.locator("body")
        expect(verdict).to_have_text("Estimate is good")
        amber = until(page, lambda: diagram.evaluate(AMBER))

        field.happenings = {"errors": {HOSTILE: -50}}
        expect(verdict).to_have_text(f"Bad data: {HOSTILE}")
        expect(events.get_by_text(re.compile(r"bad since \d\d:\d\d:\d\d"))).to_have_count(1)
        until(page, lambda: diagram.evaluate(AMBER) > amber)
        events.get_by_role("button", name=HOSTILE).first.click()
        expect(page.locator("#detail-title")).to_have_text(f"Meter {HOSTILE}")
        expect(page.locator("#reasons")).to_contain_text("Bad.")
        expect(page.get_by_role("img", name="Trend. Now: Reading 23.2 MW")).to_be_visible()
        page.fill("#search", "<script")
        expect(page.locator("#matches")).to_have_text(f"Meter {HOSTILE}")
        assert page.locator("body script, img").count() == 0

        field.happenings = {"open": ("2-4",)}
        expect(events).to_contain_text(re.compile(r"Branch 2-4 opened: \w+ new leverage point"))
        expect(events).to_contain_text("bad until")
        page.get_by_role("button", name="1 open").click()
        expect(page.locator("#rows tr")).to_have_text([re.compile(r"2-4(\s*0\.0){4}.*open")])

        field.happenings = None
        expect(verdict).to_contain_text("Stalled: no estimate for")
        expect(body).to_have_class("stale")
        field.happenings = {}
        expect(verdict).to_have_text("Estimate is good")
        expect(events).to_contain_text("No estimate for")
        expect(body).not_to_have_class("stale")
        assert faults == []

        worker.process.send_signal(signal.SIGKILL)
        expect(verdict).to_have_text("Connection lost")
        expect(body).to_have_class("stale")
        expect(page.locator("#estimate")).to_have_text("stale")
        assert [fault for fault in faults if "net::ERR_" not in fault] == []


def test_the_monitor_waits_for_its_broker_and_outlives_it(own_kafka):
    def says(status, text):
        def answer():
            code, body = monitor.get("/readyz")
            return code == status and text in body

        monitor.wait_for(answer, text)

    with own_kafka as broker:
        client = Client(broker.address)
        with Monitor(client, variables={}) as monitor:
            says(503, "waiting for the broker")
            broker.start()
            says(503, "waiting for the topics")
            for name in ("estimates", "flags"):
                client.create(name)
            says(200, "ready")
            made = client.admin.list_topics(timeout=PATIENCE_SECONDS).topics
            assert sum(name.startswith(client.prefix) for name in made) == 2
            broker.stop()
            says(503, "waiting for the broker")
            assert "Waiting for the broker" in monitor.get("/api/state")[1]
            broker.start()
            says(200, "ready")
            assert monitor.stop() == 0
