"""Waits that once left a worker outside its group. Tests shorten them; `make faults` does not.

Each gives the outside client's tally, and the seconds from the wait's end until results were live.
"""

import time

from support.brokers import RESULTS, Client
from support.pmu_case import ARGUMENTS
from support.secured_kafka import worker_rights
from support.traffic import Traffic
from support.workers import Worker

SHORT_TIMERS = """
from aiokafka import AIOKafkaConsumer
from lavstream.worker.transport import faust_source
AIOKafkaConsumer.__init__.__kwdefaults__["max_poll_interval_ms"] = 2000
faust_source.HAND_OVER_SECONDS = 1
"""
"""Left alone, aiokafka now leaves its group after two seconds with no poll, not five minutes."""


def standby(kafka, seconds, prelude=""):
    """Two workers share one partition for so long. Then the one that has it stops."""
    with Client(kafka.address) as client:
        client.create("snapshots")
        with (
            Worker(client, *ARGUMENTS, prelude=prelude) as one,
            Worker(client, *ARGUMENTS, prelude=prelude) as other,
        ):
            for worker in one, other:
                worker.wait_until_ready()
            with Traffic(client, rate=2) as traffic:
                traffic.wait_for_results()
                time.sleep(seconds)
                idle, active = sorted((one, other), key=lambda w: w.metric("snapshots_total"))
                assert idle.get("/healthz")[0] == 200
                started = time.monotonic()
                assert active.stop() == 0
                traffic.wait_for_results()
                waited = time.monotonic() - started
                return traffic.tally(), [waited]


def refusal(kafka, seconds, prelude=""):
    """The worker may not write estimates for so long."""
    with Client(kafka.address) as client:
        for name in ("snapshots", *RESULTS):
            client.create(name)
        login = kafka.add_user(client.prefix)
        for right in worker_rights(client):
            kafka.allow(client.prefix, *right)
        writing = client.prefix, "WRITE", "TOPIC", client.topic("estimates")
        kafka.allow(client.prefix, "DESCRIBE", *writing[2:])
        options = {"variables": login, "broker": kafka.secure, "prelude": prelude}
        with Worker(client, *ARGUMENTS, **options) as worker:
            worker.wait_until_ready()
            with Traffic(client, rate=1) as traffic:
                traffic.wait_for_results()
                kafka.forbid(*writing)
                worker.wait_for_refusal(f"cannot deliver to {writing[3]}", "right to Write")
                time.sleep(seconds)
                assert worker.get("/healthz")[0] == 200
                worker.wait_for(lambda: worker.metric("consumer_lag") > 0, "lag")
                started = time.monotonic()
                kafka.allow(*writing)
                traffic.wait_for_results()
                waited = time.monotonic() - started
                return traffic.tally(), [waited]
