import asyncio
import os
import subprocess
import sys
from dataclasses import replace

import pytest

from lavgrid import Estimator, Meters, read_meters, read_network, read_snapshots
from lavgrid.health import Health
from lavstream import health
from lavstream.health import LiveHealth
from lavstream.worker.metrics import Metrics
from support.brokers import PATIENCE_SECONDS
from support.commands import CASES

FEEDER = CASES / "faults" / "feeder"


@pytest.fixture(scope="module")
def feeder():
    """The meters, and estimates in which Q1 reads 20 sigmas high."""
    meters = read_meters(FEEDER / "meters.csv", read_network(FEEDER / "grid.m"))
    estimator = Estimator(meters.network, meters, solver="interior")
    return meters, [*map(estimator.estimate, read_snapshots(FEEDER / "one-error.jsonl"))]


def reports_of(*batches):
    """Feeds a tracker each batch of meters and results, and waits for its report."""

    async def main():
        reports = asyncio.Queue()
        live = LiveHealth(lambda grid, report: reports.put_nowait(report))
        running, found = asyncio.create_task(live.run()), []
        for meters, results in batches:
            for result in results:
                live.add(result, meters)
            found.append(await asyncio.wait_for(reports.get(), PATIENCE_SECONDS))
        running.cancel()
        return found

    return asyncio.run(main())


def test_a_stream_that_stops_gets_its_last_report_and_a_reload_starts_afresh(feeder, monkeypatch):
    monkeypatch.setattr(health, "LEAST_REST_SECONDS", 1e6)
    monkeypatch.setattr(health, "QUIET_SECONDS", 0.0)
    monkeypatch.setattr(health, "QUIET_GAPS", 0.0)
    meters, results = feeder
    reloaded = Meters(meters.network, meters)
    reports = reports_of((meters, results[:10]), (meters, results[10:]), (reloaded, results[:12]))
    assert [report.frames for report in reports] == [10, 40, 12]
    assert all("meter Q1" in [fault.name for fault in report.faults] for report in reports)


def test_an_estimate_that_cannot_be_added_is_logged_and_costs_nothing_else(feeder, caplog):
    meters, results = feeder
    [report] = reports_of((meters, [replace(results[0], residuals=None), *results[1:12]]))
    assert report.frames == 11
    assert "could not be added to its health" in caplog.text


def test_a_large_grids_report_comes_from_a_child_process_and_is_the_same(feeder, monkeypatch):
    meters, results = feeder
    [here] = reports_of((meters, results[:10]))
    monkeypatch.setattr(health, "MOST_METERS_IN_A_THREAD", 0)
    monkeypatch.setattr(Health, "report", None)
    [there] = reports_of((meters, results[:10]))
    assert there.faults
    assert [(f.name, f.summary) for f in there.faults] == [(f.name, f.summary) for f in here.faults]


def test_the_gauges_count_a_tie_once_and_not_what_is_out_of_use(feeder):
    [report], metrics = reports_of(feeder), Metrics(["g"])

    def faults(report):
        metrics.judged("g", report)
        [gauge] = [m for m in metrics.registry.collect() if m.name == "lavstream_lasting_faults"]
        return {sample.labels["finding"]: sample.value for sample in gauge.samples if sample.value}

    assert len(report.faults) > 1
    assert faults(report) == {"bias": 1}
    unused = tuple(replace(meter, in_use=meter.id != "Q1") for meter in report.meters)
    assert faults(replace(report, meters=unused)) == {}
    assert faults(replace(report, meters=())) == {"network": 1}
    assert faults(replace(report, meters=(), network=(), wholesale="all")) == {"wholesale": 1}


def test_a_grid_that_is_too_large_is_not_followed_and_the_log_says_so_once(
    feeder, monkeypatch, caplog
):
    meters, results = feeder
    monkeypatch.setattr(health, "MOST_METERS", len(meters) - 1)
    monkeypatch.setattr(Health, "add", lambda *_: pytest.fail("it was followed"))
    live = LiveHealth()
    for result in results[:3]:
        live.add(result, meters)
    [message] = caplog.messages
    assert "not followed live" in message


def test_the_child_process_ends_when_its_worker_is_gone():
    command = [sys.executable, "-m", "lavstream.health", str(os.getpid() + 1)]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as child:  # It would wait for its input.
        assert child.wait(PATIENCE_SECONDS) == 1
