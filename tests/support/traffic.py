"""Steady snapshots from an outside client, and the count of what came of them."""

import json
import logging
import math
import time
from collections import Counter
from dataclasses import dataclass
from itertools import count
from threading import Event, Thread

import numpy as np
from confluent_kafka import Producer

from support.brokers import PATIENCE_SECONDS, wait_for
from support.pmu_case import EXPECTED, SNAPSHOTS

BROKEN_EVERY = 10


@dataclass(frozen=True)
class Tally:
    sent: int
    lost: int
    """Snapshots that have neither an estimate with its flags nor a rejection."""
    repeated: int
    wrong: int
    """Estimates that are not the snapshot's true state, and good snapshots that were rejected."""


def place(source):
    return source["partition"], source["offset"]


class Traffic:
    """Sends the IEEE 14 PMU cases in turn, and some broken messages, while the block lasts."""

    def __init__(self, client, rate=5, partitions=1):
        self._client, self._rate, self._partitions = client, rate, partitions
        self._case_at, self._ending = {}, Event()
        self._thread = Thread(target=self._send, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._thread.join()

    def wait_for_results(self, partitions=None):
        """Wait until a snapshot sent after this call is estimated, in each of these partitions."""
        now, wanted = time.time(), set(partitions or range(self._partitions))

        seen = len(self._client.read("estimates"))

        def live():
            estimates = self._client.read("estimates")[seen:]
            return wanted <= {e["source"]["partition"] for e in estimates if float(e["id"]) > now}

        wait_for(live, "results")

    def tally(self, excuse=None):
        """Stop sending, and count once all is answered. `excuse` starts a fair rejection."""
        self.__exit__()
        fewest = math.inf
        while (tally := self.count(excuse)).lost:
            if tally.lost < fewest:  # A backlog is no loss while it shrinks.
                fewest, deadline = tally.lost, time.monotonic() + PATIENCE_SECONDS
            elif time.monotonic() > deadline:
                break
            time.sleep(0.2)
        return tally

    def count(self, excuse=None):
        kinds = [self._client.read(kind) for kind in ("estimates", "flags", "rejected")]
        estimates, flags, rejected = (Counter(place(m["source"]) for m in each) for each in kinds)
        sent = self._case_at
        excused = {
            place(m["source"]) for m in kinds[2] if excuse and m["reason"].startswith(excuse)
        }
        return Tally(
            sent=len(sent),
            lost=sum(not (rejected[at] or (estimates[at] and flags[at])) for at in sent),
            repeated=sum(max(estimates[at], flags[at], rejected[at], 1) - 1 for at in sent),
            wrong=sum(not self._is_true(estimate) for estimate in kinds[0])
            + sum(sent.get(at) is not None for at in rejected.keys() - excused),
        )

    def _is_true(self, estimate):
        if (case := self._case_at.get(place(estimate["source"]))) is None:
            return place(estimate["source"]) not in self._case_at  # Our own retry, unconfirmed.
        return estimate["status"] == "ok" and all(
            np.allclose(estimate[part], EXPECTED[case][part], rtol=0, atol=1e-6)
            for part in ("vm_pu", "va_deg")
        )

    def _send(self):
        quiet = {"logger": logging.getLogger(__name__), "reconnect.backoff.max.ms": 200}
        quiet |= {"enable.idempotence": True}
        producer = Producer({"bootstrap.servers": self._client.broker, **quiet})
        started = time.monotonic()
        for number in count():
            if number and self._ending.wait(started + number / self._rate - time.monotonic()):
                break
            # Cases 0, 2 and 3 come out true with or without their plan.
            case = None if number % BROKEN_EVERY == 3 else (0, 2, 3)[number // 7 % 3]
            now = {"time": time.time(), "id": repr(time.time())}
            payload = b"{broken" if case is None else json.dumps(SNAPSHOTS[case] | now)

            def confirmed(error, message, case=case):
                if error is None:
                    self._case_at[message.partition(), message.offset()] = case

            topic, partition = self._client.topic("snapshots"), number % self._partitions
            producer.produce(topic, payload, partition=partition, on_delivery=confirmed)
            producer.poll(0)
        producer.flush(PATIENCE_SECONDS)
