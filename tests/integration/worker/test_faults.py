"""A broker that is absent, restarts or refuses."""

import math
import time

import pytest

from lavstream.worker.transport.faust_source import COMMIT_SECONDS
from support.brokers import Client
from support.long_waits import SHORT_TIMERS
from support.pmu_case import ARGUMENTS, INTACT
from support.workers import Worker


def test_a_worker_waits_for_its_broker_creates_the_topics_and_outlasts_a_restart(own_kafka):
    arguments = (*ARGUMENTS, "--drain-seconds", 0)
    with Client(own_kafka.address) as client, Worker(client, *arguments) as worker:
        assert worker.get("/readyz") == (503, f"waiting for the broker at {own_kafka.address}\n")
        assert worker.get("/healthz")[0] == 200
        assert worker.metric("ready") == 0
        own_kafka.start()
        worker.wait_until_ready()

        assert client.settings("leverage")["cleanup.policy"] == "compact,delete"
        client.send(INTACT)
        client.read("leverage", 1)

        own_kafka.stop()
        worker.wait_for(lambda: "waiting for the broker" in worker.get("/readyz")[1], "not ready")
        assert math.isnan(worker.metric("consumer_lag"))
        assert worker.get("/healthz")[0] == 200
        own_kafka.start()
        worker.wait_until_ready()
        client.send(INTACT | {"id": "later"})
        worker.wait_for(lambda: client.read("estimates", 2)[-1].get("id") == "later", "to go on")

        own_kafka.stop()
        assert worker.stop() == 0


def test_no_offset_is_committed_before_its_results_are_delivered(kafka):
    """The broker takes neither the estimate nor, at first, the rejection that must replace it."""
    with Client(kafka.address) as client:
        for name in ("estimates", "rejected"):
            client.create(name, {"max.message.bytes": "100"})
        group = f"{client.prefix}.ieee14"
        with Worker(client, *ARGUMENTS, "--drain-seconds", 0.5) as worker:
            worker.wait_until_ready()
            client.send(INTACT | {"grid": "another"})
            stuck = client.send(INTACT)
            client.send(INTACT | {"grid": "another"})
            worker.wait_for(lambda: "cannot deliver" in worker.get("/readyz")[1], "the refusal")
            worker.wait_for(lambda: client.committed(group), "the first commit")
            worker.wait_for_metric("consumer_lag", 2)
            time.sleep(2 * COMMIT_SECONDS)
            assert client.committed(group) == stuck["offset"] == 1
            assert worker.stop() == 0
        assert client.committed(group) == 1

        client.configure("rejected", {"max.message.bytes": "100000"})
        with Worker(client, *ARGUMENTS) as worker:
            worker.wait_until_ready()
            (rejection,) = client.read("rejected", 1)
            assert rejection["source"] == stuck
            assert "too large for the topic" in rejection["reason"]
            worker.wait_for(lambda: client.committed(group) == 3, "the partition to go on")


def test_a_rebalance_waits_for_a_slow_solve_and_evicts_nobody(kafka_client, tmp_path):
    client, started = kafka_client, tmp_path / "started"
    slow = f"""
import pathlib, time
from lavstream.worker.processor import SnapshotProcessor
estimate = SnapshotProcessor._estimate
def slowly(*arguments):
    pathlib.Path({str(started)!r}).touch()
    time.sleep(16)  # Longer than a worker's start and a session.
    return estimate(*arguments)
SnapshotProcessor._estimate = slowly
"""
    with Worker(client, *ARGUMENTS, prelude=slow) as first:
        first.wait_until_ready()
        client.send(INTACT)
        first.wait_for(started.exists, "the solve")
        with Worker(client, *ARGUMENTS) as second:
            first.wait_for(lambda: client.committed(f"{client.prefix}.ieee14") == 1, "the commit")
            second.wait_until_ready()
            assert (first.metric("snapshots_total"), second.metric("snapshots_total")) == (1, 0)


def test_a_worker_that_is_refused_in_a_rebalance_leaves_its_snapshot_for_later(kafka_client):
    client = kafka_client
    for name in ("estimates", "rejected"):
        client.create(name, {"max.message.bytes": "100"})
    with Worker(client, *ARGUMENTS, prelude=SHORT_TIMERS) as first:
        first.wait_until_ready()
        source = client.send(INTACT)
        first.wait_for_refusal("cannot deliver")
        with Worker(client, *ARGUMENTS) as second:
            second.wait_for(lambda: "left for the next worker" in first.log, "the hand-over")
            for name in ("estimates", "rejected"):
                client.configure(name, {"max.message.bytes": "100000"})
            second.wait_for(lambda: client.read("estimates") or client.read("rejected"), "a result")
            assert (client.read("estimates") + client.read("rejected"))[0]["source"] == source


STUCK = {
    "none arrives": """
import asyncio
from lavstream.worker.transport import faust_source, snapshot_reader
faust_source.IDLE_SECONDS = 0.1
snapshot_reader.SnapshotReader.poll = lambda _: asyncio.sleep(0.1, [])
""",
    "past its time limit": """
import threading
from lavstream.worker.processor import SnapshotProcessor
SnapshotProcessor._estimate = lambda *_: threading.Event().wait()
""",
}


@pytest.mark.parametrize("cause", STUCK)
def test_a_worker_that_is_stuck_asks_for_a_restart(kafka_client, cause):
    prelude = f"{STUCK[cause]}\nimport lavstream.worker.service as it\nit.STUCK_SECONDS = 1"
    limits = "--threads", 1, "--time-limit", 0.1
    with Worker(kafka_client, *ARGUMENTS, *limits, prelude=prelude) as worker:
        worker.wait_until_ready()
        worker.wait_for(lambda: worker.get("/healthz")[0] == 200, "health")
        kafka_client.send(INTACT)
        worker.wait_for_refusal("stuck", cause, path="/healthz")
        assert worker.metric("consumer_lag") != 0


def test_a_clock_that_is_two_hours_ahead_is_named(kafka_client):
    ahead = "import time\nnow = time.time\ntime.time = lambda: now() + 7200"
    with Worker(kafka_client, *ARGUMENTS, prelude=ahead) as worker:
        worker.wait_until_ready()
        kafka_client.send(INTACT)
        worker.wait_for_refusal("InvalidTimestamp", "clock")


def test_a_verbose_worker_ends_on_sigterm(client):
    with Worker(client, *ARGUMENTS, "--verbose") as worker:
        worker.wait_until_ready()
        assert worker.stop() == 0
