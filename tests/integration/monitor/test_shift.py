"""An operator's shift in Chromium, on a replayed file: alarms, history, exports and health."""

import csv
import re
import signal
import sqlite3
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from playwright.sync_api import expect

from lavgrid import Meters, read_network
from lavgrid.formats.meters import write_meters
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Simulator
from lavgrid.simulation.placements import place_meters
from support.pages import until, visiting
from support.workers import View

START = datetime(2026, 3, 2, 6, tzinfo=UTC)
MINUTES, DRIFT_FROM, TRIP = 120, 30, 90
TOKEN = "open-sesame"
OPERATOR = {
    "viewport": {"width": 1024, "height": 768},
    "timezone_id": "Asia/Kolkata",
    "http_credentials": {"username": "operator", "password": TOKEN},
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A frame a minute. Pf1-2 drifts, 2-4 trips, and the model has the tap of 5-6 wrong."""
    folder, network = tmp_path_factory.mktemp("shift"), read_network("ieee14")
    meters = place_meters(network, "scada")
    write_meters(meters, folder / "meters.csv")
    ratio = network.branches.ratio.copy()
    ratio[network.find_branch("5-6")] += 0.0125
    true = replace(network, branches=replace(network.branches, ratio=ratio))
    simulator = Simulator(Meters(true, meters))
    with (folder / "shift.jsonl").open("wb") as file:
        for minute in range(MINUTES):
            drift = {"Pf1-2": 0.12 * max(0, minute - DRIFT_FROM)}
            snapshot = simulator.step(open=("2-4",) * (minute >= TRIP), errors=drift).snapshot
            file.write(encode_snapshot(replace(snapshot, time=START + timedelta(minutes=minute))))
            file.write(b"\n")
    return "ieee14", folder / "meters.csv", folder / "shift.jsonl"


@pytest.fixture(scope="module")
def replay(files):
    archive = files[2].with_suffix(".sqlite")
    with View(*files, "--archive", archive, solver="interior", LAVSTREAM_HTTP_TOKEN=TOKEN) as view:
        view.wait_for(lambda: "the snapshots have ended" in view.log, "the end")
        view.wait_for(lambda: select(archive, "SELECT count(*) FROM frames") == MINUTES, "frames")
        yield view
        assert "Traceback" not in view.log


def select(archive, query):
    with closing(sqlite3.connect(archive)) as sql:
        return sql.execute(query).fetchone()[0]


def test_the_operator_goes_back_to_a_trip_and_exports_it(browser, replay):
    with visiting(browser, replay, **OPERATOR) as (page, faults):
        time, row = page.locator("#time"), page.locator("#rows tr", has_text=re.compile("^2-4"))
        expect(page.locator("#verdict-title")).to_have_text("Replay has ended")
        expect(page.locator("#verdict")).to_have_class("warning")
        expect(page.locator("body")).not_to_have_class("stale")
        for part in (
            "#findings li >> nth=0",
            "#events li >> nth=1",
            "#rows tr >> nth=3",
            "#detail",
        ):
            expect(page.locator(part)).to_be_in_viewport(ratio=0.99)

        page.get_by_role("button", name="Branches").click()
        trip = page.locator("#events li", has_text="Branch 2-4 opened")
        trip.get_by_role("button", name="2026-03-02 13:00:00").click()
        expect(time).to_have_value("2026-03-02 13:00:00.000")
        expect(page.locator("#mode")).to_have_text("History")
        expect(page.locator("#detail-title")).to_have_text("Branch 2-4")
        expect(row).to_contain_text("open")
        page.get_by_role("button", name="Previous frame").click()
        expect(time).to_have_value("2026-03-02 12:59:00.000")
        expect(row).to_contain_text(re.compile(r"2-4\s*5\d\.\d ±0\.\d"))  # PYPOWER gives 56.1 MW.

        page.get_by_role("button", name="Export the table").click()
        with page.expect_download() as download:
            page.get_by_role("link", name="CSV").click()
        with download.value.path().open(encoding="utf-8-sig") as file:
            (line,) = (each for each in csv.DictReader(file) if each["branch"] == "2-4")
        assert datetime.fromisoformat(line["time"]) == START + timedelta(minutes=TRIP - 1)
        assert float(line["p_from_mw"]) == pytest.approx(56.1, abs=4)

        page.get_by_role("button", name="Local time, UTC+5:30").click()
        expect(time).to_have_value("2026-03-02 07:29:00.000")
        time.fill("6:10")
        time.press("Enter")
        expect(time).to_have_value("2026-03-02 06:10:00.000")
        page.locator("#slider").fill("500")
        expect(time).to_have_value("2026-03-02 06:59:00.000")
        page.get_by_role("button", name="Latest").click()
        expect(time).to_have_value("2026-03-02 07:59:00.000")

        page.get_by_role("button", name="Legend").click()
        expect(page.get_by_role("dialog")).to_contain_text(re.compile("Critical.*Exposed"))
        assert faults == []


def test_the_health_tab_names_a_drifting_meter_and_a_wrong_tap(browser, replay):
    with visiting(browser, replay, **OPERATOR) as (page, faults):
        page.get_by_role("button", name="see Health").click()
        expect(page.locator("#health-summary")).to_contain_text(f"{MINUTES} frames")
        expect(page.locator("#findings")).to_contain_text("2 lasting faults")
        drift, tap = (page.locator("#faults li", has_text=name) for name in ("Pf1-2", "5-6"))
        expect(page.locator("#faults li")).to_have_count(2)
        expect(drift.locator(".kind")).to_have_text("drift")
        expect(tap.locator(".kind")).to_have_text("wrong tap")
        numbers = map(float, re.findall(r"0\.9\d+", tap.inner_text()))
        assert pytest.approx(0.932 + 0.0125, abs=0.002) in list(numbers)
        expect(page.locator("#events")).to_contain_text("Lasting fault: ratio of branch 5-6")
        drift.get_by_role("button").click()
        expect(page.locator("#detail-title")).to_have_text("Meter Pf1-2")
        assert faults == []


@contextmanager
def another_site():
    class Blank(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.send_header("Content-Type", "text/html")
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Blank) as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/"
        server.shutdown()


def test_the_operator_can_acknowledge_and_another_sites_page_cannot(browser, replay):
    with visiting(browser, replay, **OPERATOR) as (page, _), another_site() as site:

        def acknowledged():
            events = page.request.get(f"{page.url}api/state").json()["events"]
            return {event["id"]: bool(event["acknowledged"]) for event in events}

        other = page.context.new_page()
        other.goto(site)
        other.evaluate(
            """([address, events]) => Promise.allSettled(["cors", "no-cors"].map((mode) =>
                fetch(address, {
                    mode, method: "POST", credentials: "include",
                    headers: { "Content-Type": "application/json" },
                    body: JSON.stringify({ grid: "default", events }),
                })))""",
            [f"{page.url}api/acknowledge", list(acknowledged())],
        )
        assert not any(acknowledged().values())

        page.bring_to_front()
        page.get_by_role("button", name="Acknowledge this event").first.click()
        expect(page.locator("#events li").first).to_contain_text("acknowledged")
        assert sum(acknowledged().values()) == 1
        page.locator("#acknowledge").click()
        expect(page.locator("#acknowledge")).to_be_hidden()


def test_the_archive_is_whole_after_a_kill_and_the_next_run_shows_it(browser, files, tmp_path):
    archive = tmp_path / "history.sqlite"
    with View(*files, "--archive", archive) as view:
        view.wait_for_estimates()
        view.wait_for(lambda: select(archive, "SELECT count(*) FROM frames") > 2, "frames")
        view.process.send_signal(signal.SIGKILL)
        view.process.wait()
    with View(*files[:2], "--grid", "default", "--archive", archive) as view:
        view.wait_until_ready()
        assert select(archive, "PRAGMA integrity_check") == "ok"
        with visiting(browser, view, timezone_id="UTC") as (page, faults):
            until(page, page.locator("#time").input_value)
            page.locator("#time").fill("2026-03-02 06:02")
            page.locator("#time").press("Enter")
            expect(page.locator("#mode")).to_have_text("History")
            expect(page.locator("#time")).to_have_value("2026-03-02 06:02:00.000")
            expect(page.locator("#events")).to_contain_text("watched until")
            assert faults == []
