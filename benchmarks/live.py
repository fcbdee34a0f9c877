"""What the benchmarks of a running worker share: its input, and the outside client that times it.

They start brokers and workers as the tests do, so `tests` must be on PYTHONPATH.
"""

import re
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import count, islice
from pathlib import Path
from threading import Event, Thread

import numpy as np
import psutil
from confluent_kafka import OFFSET_BEGINNING, Consumer, Producer, TopicPartition
from msgspec import Raw
from msgspec.json import decode, encode

from frames import USUAL, case_meters, case_path, frames
from lavgrid import Snapshot
from lavgrid.formats.binary_message import join_message, split_message
from lavgrid.formats.meters import write_meters
from lavgrid.formats.snapshots.binary_codec import BinaryEncoder
from lavgrid.measurement.meter_order import MeterOrder
from lavgrid.measurement.snapshot import Packed
from support.workers import Worker

_ID = re.compile(rb'"id":(\d+)')
_SOLVE = re.compile(rb'"solve_seconds":([-+.e\d]+)')


FRAMES = 60
"""Made beforehand, since a power flow for each would take the cores from the worker."""


class Source:
    """A MATPOWER case with every meter of one kind, and its stream of frames in each form.

    The frames are played forwards and backwards in turn, so that each differs from the one before
    as it does in `frames`: in its load, its noise, and a share `turnover` of its bad meters.
    """

    def __init__(self, case, placement, turnover=USUAL):
        self.path, self.meters = case_path(case), case_meters(case, placement)
        stream = frames(self.meters, turnover)
        self._snapshots = [frame.snapshot for frame in islice(stream, 1, 1 + FRAMES)]

    def payload(self, number):
        """The compact form in JSON, with six decimals."""
        values = self._lists[_place(number)]
        return encode(self._head(number) | {"meter_order": self.meters.order, "values": values})

    def by_id(self, number):
        """Plain JSON, as the feeds write it by default."""
        return encode(self._head(number) | {"values": self._objects[_place(number)]})

    def binary(self, number):
        head = self._head(number) | {"meter_order": self.meters.order, "values": []}
        return join_message(encode(head), self._sections[_place(number)])

    def _head(self, number):
        return {"grid": "default", "time": time.time(), "id": number}

    @cached_property
    def _lists(self):
        return [Raw(encode(each.packed.numbers.round(6).tolist())) for each in self._snapshots]

    @cached_property
    def _objects(self):
        order = MeterOrder(self.meters)
        rounded = (Packed(order.fingerprint, s.packed.numbers.round(6)) for s in self._snapshots)
        return [Raw(encode(order.unpack(Snapshot({}, packed=each)).values)) for each in rounded]

    @cached_property
    def _sections(self):
        encoder = BinaryEncoder(self.meters)
        return [split_message(encoder.encode(each))[1] for each in self._snapshots]

    @contextmanager
    def launched(self, client, *options, **how):
        """A worker that may still be starting. `how` goes to `Worker`."""
        with tempfile.TemporaryDirectory() as folder:
            write_meters(self.meters, meters := Path(folder, "meters.csv"))
            with Worker(client, self.path, meters, *options, quiet=True, **how) as worker:
                yield worker

    @contextmanager
    def worker(self, client, *options, **how):
        with self.launched(client, *options, **how) as worker:
            worker.wait_until_ready()
            yield worker


def _place(number):
    return abs(number % (2 * FRAMES - 2) - (FRAMES - 1))


@dataclass(frozen=True)
class Run:
    sent: int
    seconds: float
    latencies: np.ndarray
    """From the send to the estimate's arrival, in the order of arrival."""
    solves: np.ndarray
    not_ok: int
    arrivals: np.ndarray
    """By `time.perf_counter`."""

    @property
    def rate(self):
        """Estimates a second, from the first one's arrival to the last's."""
        return (len(self.arrivals) - 1) / (self.arrivals[-1] - self.arrivals[0])

    def milliseconds(self, percentile):
        return 1000 * np.percentile(self.latencies, percentile)


class Stopwatch:
    """Sends snapshots, and notes when each one's estimate comes back."""

    def __init__(self, client, partitions=1):
        options = {"bootstrap.servers": client.broker, "message.max.bytes": 1 << 26, "log_level": 0}
        self._producer, self._topic = (
            Producer(options | {"linger.ms": 0}),
            client.topic("snapshots"),
        )
        topic = client.topic("estimates")
        cluster = self._producer.list_topics(topic)
        listed = cluster.topics[topic].partitions
        # The embedded broker holds an empty fetch for all of its time.
        wait = 1 if cluster.cluster_id.startswith("mockCluster") else 500
        self._consumer = Consumer(options | {"group.id": "outside", "fetch.wait.max.ms": wait})
        self._consumer.assign([TopicPartition(topic, p, OFFSET_BEGINNING) for p in listed])
        self._partitions, self._numbers, self._ending = partitions, count(), Event()
        self._sent_at, self._answers, self.last = {}, [], b""
        self._answered = Event()
        self._listener = Thread(target=self._listen)

    def __enter__(self):
        self._listener.start()
        return self

    def __exit__(self, *_):
        self._ending.set()
        self._listener.join()
        self._consumer.close()

    def run(self, payload, seconds, rate=None, window=None, patience=5.0):
        """Keep `window` unanswered; or with a rate, keep that and end if the window fills."""
        self._sent_at, self._answers = {}, []
        started, sent = time.perf_counter(), 0
        while (now := time.perf_counter() - started) < seconds:
            if window and len(self._sent_at) >= window:
                if rate:
                    break
                self._answered.wait(0.1)
                self._answered.clear()
                continue
            number = next(self._numbers)
            value = payload(number)
            time.sleep(max(0, started + sent / rate - time.perf_counter()) if rate else 0)
            self._sent_at[number] = time.perf_counter()
            self._producer.produce(self._topic, value, partition=number % self._partitions)
            self._producer.poll(0)
            sent += 1
        deadline = time.perf_counter() + patience
        while self._sent_at and time.perf_counter() < deadline:
            time.sleep(0.005)
        latencies, solves, ok, arrivals = np.array(self._answers).reshape(-1, 4).T
        return Run(sent, now, latencies, solves, int((ok == 0).sum()), arrivals)

    def newest(self):
        """The time of the snapshot whose estimate came last."""
        return datetime.fromisoformat(decode(self.last)["time"])

    def _listen(self):
        while not self._ending.is_set():
            if (message := self._consumer.poll(0.1)) is None or message.error():
                continue
            now, self.last = time.perf_counter(), message.value()
            head = self.last[:400]
            if sent_at := self._sent_at.get(number := int(_ID.search(head)[1])):
                solve = float(_SOLVE.search(self.last)[1])
                self._answers.append((now - sent_at, solve, b'"status":"ok"' in head, now))
                self._sent_at.pop(number, None)
                self._answered.set()


def settle(worker, stopwatch, source):
    """Get the first analysis out of the way, or its recall from `--cache-dir`."""
    stopwatch.run(source.payload, 1e-3, rate=1, patience=120)
    while worker.metric("leverage_analyses_due") or worker.metric("analysis_pending"):
        time.sleep(0.5)
        if not worker.metric("leverage_analyses_due"):
            stopwatch.run(source.payload, 1e-3, rate=1, patience=120)
    stopwatch.run(source.payload, 2, window=2, patience=120)


def cpu_seconds(worker):
    return sum(psutil.Process(worker.process.pid).cpu_times()[:2])


def megabytes(worker):
    """Resident memory, with that of its analysis process."""
    process = psutil.Process(worker.process.pid)
    return sum(each.memory_info().rss for each in [process, *process.children()]) / 2**20
