"""A worker process, driven through a broker by another Kafka client."""

import os
import shutil
import signal
import subprocess

import numpy as np
import pytest
from prometheus_client import generate_latest

from lavstream.worker.metrics import Metrics
from lavstream.worker.transport.snapshot_reader import POLL_RECORDS
from support.brokers import wait_for
from support.pmu_case import ARGUMENTS, EXPECTED, INTACT, METERS, SNAPSHOTS, SWITCHED
from support.workers import Worker, living_processes


def test_thirty_snapshots_over_two_topologies_and_one_broken_message(client):
    cases = [0] * 9 + [1] + [2] * 10 + [3] * 10
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert worker.get("/healthz")[0] == 200
        assert worker.metric("snapshots_total") == worker.metric("leverage_analyses_total") == 0

        sources = []
        for number, case in enumerate(cases):
            sources.append(client.send(SNAPSHOTS[case] | {"id": number}))
            if number == 14:
                broken = client.send(b'{"grid": "ieee14", "values": ')
            if number in (0, 10):
                client.read("leverage", 1 if number == 0 else 2)
        estimates, flags = client.read("estimates", 30), client.read("flags", 30)

        worker.wait_for_metric("snapshots_total", 30, grid="ieee14", outcome="ok")
        worker.wait_for_metric("leverage_analyses_due", 0)
        assert worker.metric("snapshots_total", grid="ieee14", outcome="rejected") == 1
        assert worker.metric("leverage_analyses_total", grid="ieee14") == 2
        assert worker.metric("latency_seconds_count") == worker.metric("solve_seconds_count") == 30
        assert worker.metric("leverage_meters") == len(flags[-1]["leverage"])
        assert worker.metric("consumer_lag") == 0
        assert worker.stop() == 0
        (warning,) = (line for line in worker.log.splitlines() if " warning " in line)
        assert "a snapshot was rejected: the snapshot is not JSON" in warning

    for results in client.read("estimates"), client.read("flags"):
        assert [result["source"] for result in results] == sources
        assert [result["id"] for result in results] == list(range(30))
        assert {(result["schema"], result["grid"]) for result in results} == {(1, "ieee14")}
    assert set(client.keys["estimates"] + client.keys["flags"]) == {b"ieee14"}
    for case, estimate, flag in zip(cases, estimates, flags, strict=True):
        np.testing.assert_allclose(estimate["vm_pu"], EXPECTED[case]["vm_pu"], rtol=0, atol=1e-6)
        np.testing.assert_allclose(estimate["va_deg"], EXPECTED[case]["va_deg"], rtol=0, atol=1e-6)
        assert [bad["id"] for bad in flag["bad"]] == EXPECTED[case]["bad"]

    # Only the first snapshot of each topology comes before its analysis; going back is a hit.
    assert [n for n, flag in enumerate(flags) if flag["analysis"] == "pending"] == [0, 10]
    reports = client.read("leverage")
    assert [report["open"] for report in reports] == [[], ["2-4"]]
    assert [flag["topology"] for flag in flags] == [reports[c == 2]["topology"] for c in cases]
    (rejection,) = client.read("rejected", 1)
    assert rejection["source"] == broken
    assert rejection["payload"] == '{"grid": "ieee14", "values": '
    assert "JSON" in rejection["reason"]
    assert client.committed(f"{client.prefix}.ieee14") == 31


def test_several_grids_bad_input_and_a_report_due_at_sigterm(client, tmp_path):
    shutil.copy(METERS, tmp_path / "pmus.csv")
    grid = 'network = "ieee14"\nmeters = "pmus.csv"\n'
    config = tmp_path / "worker.toml"
    config.write_text(f'group = "unused"\n[grids.north]\n{grid}[grids.south]\n{grid}')
    group = f"{client.prefix}.chosen"
    with Worker(client, "--config", config, variables={"LAVSTREAM_GROUP": group}) as worker:
        worker.wait_until_ready()
        unusable = [
            (None, None, None),
            (b"", "south", "south"),
            (b"\xff\xfe\x00", b"\xff", None),
            (b"[" * 100_000, None, None),
            (b"[1]", None, None),
            ({"grid": "north", "values": 5}, "south", "north"),
            (INTACT | {"grid": "south", "open": ["1-99"]}, None, "south"),
        ]
        grid_at = {client.send(payload, key)["offset"]: name for payload, key, name in unusable}
        client.send(INTACT | {"grid": "west"})
        client.send({"grid": "west", "values": "broken, but not ours"})
        client.send(INTACT | {"grid": "north"}, key=None)
        rejections = client.read("rejected", len(unusable))
        assert {each["source"]["offset"]: each["grid"] for each in rejections} == grid_at
        assert not any("internal" in each["reason"] for each in rejections)
        assert any("1-99" in each["reason"] for each in rejections)
        client.read("leverage", 1)
        assert worker.metric("snapshots_total", outcome="skipped") == 2
        assert "west" not in worker.get("/metrics")[1]
        assert worker.log.count("the grid 'west' are skipped: this worker serves north, south") == 1

        # With the analysts held still, a report is due for certain when SIGTERM comes.
        analysts = worker.children()
        for pid in analysts:
            os.kill(pid, signal.SIGSTOP)
        try:
            client.send(SWITCHED | {"grid": "south"})
            assert {each["analysis"] for each in client.read("flags", 2)} == {"pending"}
            worker.process.terminate()
            worker.wait_for(lambda: worker.get("/readyz") == (503, "stopping\n"), "the drain")
            worker.wait_for(lambda: client.committed(group) == len(unusable) + 4, "the commit")
        finally:
            for pid in analysts:
                os.kill(pid, signal.SIGCONT)
        assert worker.process.wait(60) == 0
    assert {each["grid"] for each in client.read("leverage", 2)} == {"north", "south"}
    assert len(client.read("rejected")) == len(unusable)


def test_a_backlog_is_worked_off_in_order_and_sigterm_repeats_nothing(client):
    sources = [client.send(INTACT) for _ in range(5 * POLL_RECORDS)]
    for wanted in (POLL_RECORDS, len(sources)):
        with Worker(client, *ARGUMENTS) as worker:
            worker.get("/healthz")
            client.read("estimates", wanted)
            assert worker.stop() == 0
    assert [each["source"] for each in client.read("flags", len(sources))] == sources


def test_the_analyst_is_restarted_and_does_not_outlive_its_worker(client):
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        (first,) = worker.children()
        os.kill(first, signal.SIGSTOP)
        try:
            client.send(INTACT)
            client.read("flags", 1)
        finally:
            os.kill(first, signal.SIGKILL)
        client.read("leverage", 1)
        assert worker.metric("leverage_failures_total") == 1
        assert worker.metric("leverage_analyses_total") == 1

        (second,) = worker.children()
        worker.process.kill()
        wait_for(lambda: second not in living_processes(), "the analyst to end")


@pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus's promtool")
def test_promtool_accepts_the_metrics():
    text = generate_latest(Metrics(['a "grid"', "b"]).registry)
    check = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True)
    assert (check.returncode, check.stderr) == (0, b"")
