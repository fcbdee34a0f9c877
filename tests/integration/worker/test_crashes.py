"""The promise, counted from outside: no snapshot is lost, whatever is done to the processes."""

import json

import pytest
from confluent_kafka import Producer

from support import trials
from support.pmu_case import ARGUMENTS, INTACT
from support.traffic import Traffic
from support.workers import Worker


@pytest.mark.parametrize(
    ("trial", "rounds"),
    [
        (trials.sigkill, 2),
        (trials.failover, 1),
        (trials.broker_restart, 1),
        (trials.connections_cut, 3),
    ],
)
def test_nothing_is_lost(trial, rounds):
    tally, _ = trial(rounds)
    assert tally.sent > 0
    assert (tally.lost, tally.wrong) == (0, 0)


@pytest.mark.parametrize(
    ("trial", "rounds"), [(trials.sigterm, 1), (trials.solve_overruns, 5), (trials.disk_full, 1)]
)
def test_nothing_is_lost_or_repeated(trial, rounds):
    tally, _ = trial(rounds)
    assert tally.sent > 0
    assert (tally.lost, tally.wrong, tally.repeated) == (0, 0, 0)


def test_the_count_shows_a_loss_a_repeat_and_a_wrong_estimate(client):
    with Traffic(client, rate=1e-3) as traffic:  # Only the first snapshot is sent.
        pass
    assert traffic.count().lost == 1

    source = {"partition": 0, "offset": 0}
    estimate = {"source": source, "status": "ok", "vm_pu": [1] * 14, "va_deg": [0] * 14}
    producer = Producer({"bootstrap.servers": client.broker})
    for kind in ("estimates", "estimates", "flags"):
        producer.produce(client.topic(kind), json.dumps(estimate))
    producer.flush()
    client.read("estimates", 2), client.read("flags", 1)
    tally = traffic.count()
    assert (tally.sent, tally.lost, tally.repeated, tally.wrong) == (1, 0, 1, 2)


def test_snapshots_may_come_in_any_of_kafkas_codecs(client):
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        producer = Producer({"bootstrap.servers": client.broker, "compression.type": codec})
        producer.produce(client.topic("snapshots"), json.dumps(INTACT | {"id": codec}), partition=0)
        producer.flush()
    with Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert [estimate["id"] for estimate in client.read("estimates", 4)] == codecs
