"""The promise, counted from outside: no snapshot is lost, whatever is done to the processes."""

import json

import pytest
from confluent_kafka import Producer

from support import long_waits, trials
from support.apache_kafka import ThreeBrokers
from support.brokers import Client
from support.pmu_case import ARGUMENTS, INTACT
from support.traffic import Traffic
from support.workers import Worker


@pytest.fixture
def three_brokers(needs_java):
    with ThreeBrokers() as cluster:
        yield cluster


def check(outcome, repeats=True):
    tally, _ = outcome
    assert tally.sent > 0
    assert (tally.lost, tally.wrong) == (0, 0)
    assert repeats or not tally.repeated


@pytest.mark.parametrize("trial", [trials.sigkill, trials.failover, trials.results_refused])
def test_nothing_is_lost(kafka, trial):
    check(trial(kafka, 1))


@pytest.mark.parametrize(
    ("trial", "rounds"), [(trials.sigterm, 1), (trials.solve_overruns, 5), (trials.disk_full, 1)]
)
def test_nothing_is_lost_or_repeated(kafka, trial, rounds):
    check(trial(kafka, rounds), repeats=False)


@pytest.mark.parametrize("wait", [long_waits.standby, long_waits.refusal])
def test_a_worker_that_has_long_not_polled_goes_on(kafka, wait):
    check(wait(kafka, 6, long_waits.SHORT_TIMERS))


def test_three_brokers_hold_three_replicas_even_if_one_was_down_at_first(three_brokers):
    three_brokers.brokers[3].stop()
    with Client(three_brokers.address) as client, Worker(client, *ARGUMENTS) as worker:
        worker.wait_until_ready()
        assert {len(each.replicas) for each in client.layout("estimates").values()} == {3}

        client.configure("estimates", {"min.insync.replicas": "3"})
        source = client.send(INTACT)
        worker.wait_for_refusal("NotEnoughReplicas", "min.insync.replicas")
        three_brokers.brokers[3].start()
        assert client.read("estimates", 1)[0]["source"] == source
    check(trials.leader_killed(three_brokers, 1))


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
