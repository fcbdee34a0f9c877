"""Faults done to real processes under traffic. Tests run each once or twice; `make faults` often.

Each takes a running Apache Kafka and a number of rounds. It gives the outside client's tally, and
the seconds from each fault until results were live. The traffic never pauses.
"""

import os
import random
import resource
import signal
import tempfile
import time
from contextlib import ExitStack, contextmanager
from itertools import cycle
from pathlib import Path

from support.brokers import Client, wait_for
from support.pmu_case import ARGUMENTS, INTACT
from support.traffic import Traffic
from support.workers import Worker

LONGEST_PAUSE_SECONDS = 1.5
"""Longer than the time between commits, so that a fault may come at any point of the cycle."""

PARTITIONS = 4


@contextmanager
def _timed(seconds):
    started = time.monotonic()
    yield
    seconds.append(time.monotonic() - started)


def _pauses(rounds):
    rng = random.Random(0)
    for _ in range(rounds):
        time.sleep(rng.uniform(0, LONGEST_PAUSE_SECONDS))
        yield


@contextmanager
def _running(kafka, *options):
    with Client(kafka.address) as client, Worker(client, *ARGUMENTS, *options) as worker:
        worker.wait_until_ready()
        with Traffic(client, partitions=PARTITIONS) as traffic:
            yield client, worker, traffic


def _replace_worker(kafka, rounds, end):
    with _running(kafka) as (client, worker, traffic), ExitStack() as stack:
        seconds = []
        client.read("estimates", 1)
        for _ in _pauses(rounds):
            with _timed(seconds):
                end(worker)
                worker = stack.enter_context(Worker(client, *ARGUMENTS))
                # The next fault may meet the backlog.
                worker.wait_for(lambda w=worker: w.metric("snapshots_total"), "a result")
        return traffic.tally(), seconds


def sigkill(kafka, rounds):
    return _replace_worker(kafka, rounds, lambda worker: worker.process.kill())


def sigterm(kafka, rounds):
    def stop(worker):
        assert worker.stop() == 0

    return _replace_worker(kafka, rounds, stop)


def failover(kafka, rounds):
    with _running(kafka) as (client, first, traffic), ExitStack() as stack:
        pair, seconds = [first], []
        for _ in _pauses(rounds):
            pair.append(stack.enter_context(Worker(client, *ARGUMENTS)))
            for worker in pair[::-1]:
                done = worker.metric("snapshots_total")
                worker.wait_for(lambda w=worker, n=done: w.metric("snapshots_total") > n, "a share")
            with _timed(seconds):
                pair.pop(0).process.kill()
                traffic.wait_for_results()
        return traffic.tally(), seconds


def _wait_until_in_step(client):
    def in_step():
        topics = client.admin.list_topics(timeout=30).topics.values()
        return all(len(each.isrs) == 3 for topic in topics for each in topic.partitions.values())

    wait_for(in_step, "all replicas to be in step")


def _restart_brokers(kafka, rounds, end):
    """`end` takes the outside client, ends one broker, and returns it."""
    with _running(kafka) as (client, _, traffic):
        seconds = []
        for _ in _pauses(rounds):
            with _timed(seconds):
                broker = end(client)
                traffic.wait_for_results()
            broker.start()
            _wait_until_in_step(client)
        return traffic.tally(), seconds


def leader_killed(kafka, rounds):
    """SIGKILL for the leader of a partition of the snapshots, the estimates or the flags."""
    names = cycle(("snapshots", "estimates", "flags"))

    def kill(client):
        leader = kafka.brokers[random.choice([*client.layout(next(names)).values()]).leader]
        leader.kill()
        return leader

    return _restart_brokers(kafka, rounds, kill)


def rolling_restart(kafka, rounds):
    """A round is one broker."""
    brokers = cycle(kafka.brokers.values())

    def stop(_):
        (broker := next(brokers)).stop()
        return broker

    return _restart_brokers(kafka, rounds, stop)


def too_few_replicas(kafka, rounds):
    """Two brokers of three stop. The time counts from their start."""
    with _running(kafka) as (client, worker, traffic):
        seconds, brokers = [], cycle(kafka.brokers.values())
        for _ in _pauses(rounds):
            for broker in (down := [next(brokers), next(brokers)]):
                broker.stop()
            time.sleep(10)  # The fault lasts for longer than a session.
            assert worker.get("/healthz")[0] == 200
            with _timed(seconds):
                for broker in down:
                    broker.launch()
                traffic.wait_for_results()
            _wait_until_in_step(client)
        return traffic.tally(), seconds


def results_refused(kafka, rounds):
    """The estimates' topic takes no message. A round is a snapshot."""
    with _running(kafka) as (client, worker, traffic):
        client.configure("estimates", {"max.message.bytes": "100"})
        _wait_for_rejections(worker, client, "a result of", rounds)
        return traffic.tally(excuse="a result of"), []


def solve_overruns(kafka, rounds):
    """No solve fits in the time limit. A round is a snapshot."""
    with _running(kafka, "--time-limit", 1e-4) as (client, worker, traffic):
        _wait_for_rejections(worker, client, "no estimate within", rounds)
        return traffic.tally(excuse="no estimate within"), []


def analysis_killed(kafka, rounds):
    with _running(kafka) as (client, worker, traffic):
        reports = len(client.read("leverage", 2))
        for number in range(1, rounds + 1):
            worker.wait_for_metric("leverage_analyses_due", 0)
            (analyst,) = worker.children()
            os.kill(analyst, signal.SIGSTOP)
            try:
                client.send(INTACT | {"id": "0", "invalid": [list(INTACT["values"])[number]]})
                worker.wait_for(lambda: worker.metric("leverage_analyses_due"), "an analysis")
            finally:
                os.kill(analyst, signal.SIGKILL)
            client.read("leverage", reports + number)
        assert worker.metric("leverage_failures_total") == rounds
        return traffic.tally(), []


def disk_full(kafka, rounds):
    """The kernel refuses every write past a file's first kilobytes. A round is a worker."""
    with tempfile.TemporaryDirectory() as folder, Client(kafka.address) as client:
        client.create("snapshots")
        with Traffic(client) as traffic:
            for number in range(1, rounds + 1):
                with Worker(client, *ARGUMENTS, "--cache-dir", folder) as worker:
                    resource.prlimit(worker.process.pid, resource.RLIMIT_FSIZE, (4000, 4000))
                    worker.wait_for(lambda w=worker: "File too large" in w.log, "the warning")
                    traffic.wait_for_results()
                    if number == rounds:
                        tally = traffic.tally()
                    assert worker.stop() == 0
        assert not [path for path in Path(folder).rglob("*") if path.is_file()]
        return tally, []


def _wait_for_rejections(worker, client, start, count):
    def enough():
        return sum(each["reason"].startswith(start) for each in client.read("rejected")) >= count

    worker.wait_for(enough, f"{count} rejections")
