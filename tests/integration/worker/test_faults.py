"""A broker that is absent, restarts or refuses."""

import time

from confluent_kafka.admin import ConfigResource

from lavstream.worker.transport.faust_source import COMMIT_SECONDS
from support.brokers import PATIENCE_SECONDS, Client
from support.pmu_case import ARGUMENTS, INTACT
from support.workers import Worker


def test_a_worker_waits_for_its_broker_creates_the_topics_and_outlasts_a_restart(noida):
    arguments = (*ARGUMENTS, "--drain-seconds", 0)
    with Client(noida.address) as client, Worker(client, *arguments) as worker:
        assert worker.get("/readyz") == (503, f"waiting for the broker at {noida.address}\n")
        assert worker.get("/healthz")[0] == 200
        assert worker.metric("ready") == 0
        noida.start()
        worker.wait_until_ready()

        leverage = ConfigResource("topic", client.topic("leverage"))
        (answer,) = client.admin.describe_configs([leverage]).values()
        assert answer.result(PATIENCE_SECONDS)["cleanup.policy"].value == "compact"
        client.send(INTACT)
        client.read("leverage", 1)

        noida.stop()
        worker.wait_for(lambda: "waiting for the broker" in worker.get("/readyz")[1], "not ready")
        noida.start()
        worker.wait_until_ready()
        client.send(INTACT | {"id": "later"})
        worker.wait_for(lambda: client.read("estimates", 2)[-1].get("id") == "later", "to go on")

        noida.stop()
        assert worker.stop() == 0


def test_no_offset_is_committed_before_its_results_are_delivered(noida):
    """The broker takes neither the estimate nor, at first, the rejection that must replace it."""
    noida.start()
    with Client(noida.address) as client:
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

        for deletion in client.admin.delete_topics([client.topic("rejected")]).values():
            deletion.result(PATIENCE_SECONDS)
        with Worker(client, *ARGUMENTS) as worker:
            worker.wait_until_ready()
            (rejection,) = client.read("rejected", 1)
            assert rejection["source"] == stuck
            assert "too large for the topic" in rejection["reason"]
            worker.wait_for(lambda: client.committed(group) == 3, "the partition to go on")
