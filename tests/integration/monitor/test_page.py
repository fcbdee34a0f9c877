"""The page in Chromium, from a real worker and from `lavstream monitor`."""

import json
import re
import signal
import sqlite3
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime
from http.client import HTTPException
from threading import Event, Thread

import pytest
from confluent_kafka import Producer
from playwright.sync_api import expect

from lavgrid import Estimator, read_meters, read_network
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import METERS
from lavstream.messages import KafkaSource, encode, estimate_message, flags_message
from support.brokers import PATIENCE_SECONDS, Client, any_broker
from support.commands import CASES
from support.pages import AMBER, until, visiting
from support.workers import Monitor, Worker

HOSTILE = "<script>alert(1)</script><img src=x>"
TOKEN = "open-sesame"


class Field(Thread):
    """Sends up to ten frames a second for each grid, with what `happenings` holds; None stalls.

    It waits for the worker, which on a busy machine would otherwise fall behind for good.
    """

    def __init__(self, client, worker, meters, grids):
        super().__init__(daemon=True)
        self.happenings, self.ended = {}, Event()
        self._client, self._worker, self._grids, self._sent = client, worker, grids, 0
        scenario = Scenario(noise=0, load_swing=0)
        self._simulator = Simulator(read_meters(meters, read_network("ieee14")), scenario)

    def run(self):
        while not self.ended.wait(0.1):
            if (happenings := self.happenings) is not None and self._keeps_up():
                self._sent += len(self._grids)
                snapshot = self._simulator.step(**happenings).snapshot
                for partition, grid in enumerate(self._grids):
                    stamped = replace(snapshot, grid=grid, time=datetime.now(UTC))
                    self._client.send(encode_snapshot(stamped), grid, partition)

    def _keeps_up(self):
        with suppress(OSError, HTTPException, AssertionError):  # One test kills the worker.
            return self._sent - self._worker.metric("snapshots_total") <= len(self._grids)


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
        field = Field(client, worker, meters, ["north", "south"])
        field.start()
        yield client, worker, monitor, field
        field.ended.set()
        field.join()


def test_the_monitor_follows_a_node_breaker_model_and_keeps_an_archive(browser, tmp_path):
    folder, archive = CASES / "node-breaker", tmp_path / "monitor.sqlite"
    files = folder / "grid.xiidm", folder / "meters-by-equipment.csv"
    meters = read_meters(files[1], read_network(files[0], node_breaker=True))
    estimator = Estimator(meters.network, meters)
    simulator = Simulator(meters, Scenario(noise=0, load_swing=0))

    def publish(*opened):
        snapshot = replace(simulator.step(open=opened).snapshot, time=datetime.now(UTC))
        result, source = estimator.estimate(snapshot), client.send(encode_snapshot(snapshot))
        for topic, message in (("estimates", estimate_message), ("flags", flags_message)):
            client.send(encode(message(result, KafkaSource(**source))), to=topic)
        return snapshot.values["P_L1"]

    with any_broker() as broker, Client(broker) as client:
        flow = publish()
        with Monitor(client, *files, "--node-breaker", "--archive", archive) as monitor:
            monitor.wait_until_ready()
            with visiting(browser, monitor) as (page, faults):
                row = page.locator("#rows tr", has_text="L1")
                page.get_by_role("button", name="Branches").click()
                expect(row).to_contain_text(f"L1{flow:.1f}")
                flow = publish("A_CB_L2")
                expect(row).to_contain_text(f"L1{flow:.1f}")
                page.get_by_role("button", name="Switch A_CB_L2 opened").click()
                expect(page.locator("#detail-title")).to_have_text("Branch L2")
                expect(page.locator("#reasons")).to_contain_text("Open.")
                expect(page.locator("#notice")).to_be_hidden()
                assert faults == []
            assert monitor.stop() == 0
    with closing(sqlite3.connect(archive)) as sql:
        assert sql.execute("SELECT count(*) FROM frames").fetchone() == (2,)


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
        expect(first).to_contain_text(re.compile(r"123\.2 MW\s*73\.2 MW\s*50\.0.*distrust"))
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
        expect(events).to_contain_text(re.compile(r"bad\s*\d{4}-\d\d-\d\d [\d:]{8}, goes on"))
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
        expect(events).to_contain_text(re.compile(r"bad\s*[\d: -]+, until"))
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
