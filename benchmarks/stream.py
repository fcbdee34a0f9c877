"""A worker through Apache Kafka: against the release's, against a bare relay, and two against one.

PYTHONPATH=tests python benchmarks/stream.py [release] [latency] [workers] [--seconds N]
"""

import argparse
import asyncio
import multiprocessing
import re
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
from aiokafka import AIOKafkaProducer, TopicPartition

from frames import ALL_FRESH
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.consumer import Consumer
from lavstream.kafka.embedded import embedded_broker
from lavstream.kafka.topics import MESSAGE_SETTINGS
from lavstream.messages import encode
from live import Run, Source, Stopwatch, cpu_seconds, megabytes, settle
from release import environment
from support.apache_kafka import single_broker, started
from support.brokers import RESULTS, Client, wait_for
from support.workers import Worker
from tables import row, table

INTERIOR = ("--solver", "interior")

WANTED_RATES = {"case2869pegase": 60, "case9241pegase": 30}
"""Frames a second, with a PMU at every bus."""

WINDOW = 6
"""Flat out, this many snapshots are unanswered: enough to keep every thread of a worker busy."""

ROUNDS = 2
PACED_SHARE = 0.7
"""Latency is measured at the wanted rate, or at this share of a worker's own if that is less."""


@dataclass
class Racer:
    """One worker on topics of its own, with the form in which it gets its snapshots."""

    name: str
    worker: Worker
    stopwatch: Stopwatch
    payload: Callable[[int], bytes]
    runs: list[Run] = field(default_factory=list)
    cpu_seconds: float = 0.0

    def flat_out(self, seconds):
        before = cpu_seconds(self.worker)
        self.runs.append(self.stopwatch.run(self.payload, seconds, window=WINDOW, patience=60))
        self.cpu_seconds += cpu_seconds(self.worker) - before

    @property
    def rate(self):
        return np.mean([run.rate for run in self.runs])


def racers(stack, broker, source, options):
    """The release's worker and ours with each form, all past their first analysis.

    The first two start side by side. The third takes the second's plan from a folder.
    """

    def launched(*arguments, **how):
        client = stack.enter_context(Client(broker))
        for topic in ("snapshots", *RESULTS):
            client.create(topic, MESSAGE_SETTINGS)
        worker = stack.enter_context(source.launched(client, *arguments, **how))
        return worker, stack.enter_context(Stopwatch(client))

    def settled(worker, stopwatch):
        # The release compiles its solver before it opens its port.
        wait_for(lambda: "http://" in worker.log or worker.process.poll(), lambda: worker.log, 8)
        worker.wait_until_ready()
        settle(worker, stopwatch, source)
        return worker, stopwatch

    plans = stack.enter_context(tempfile.TemporaryDirectory())
    ours = "--solver", options.solver, "--threads", options.threads, "--cache-dir", plans
    old = launched(*INTERIOR, variables={"PYTHONPATH": environment()["PYTHONPATH"]})
    with ThreadPoolExecutor(1) as beside:
        old = beside.submit(settled, *old)
        with_json = settled(*launched(*ours))
        with_binary = settled(*launched(*ours, "--binary"))
    json = source.by_id if options.by_id else source.payload
    return [
        Racer("The release, JSON", *old.result(), json),
        Racer("JSON", *with_json, json),
        Racer("Binary", *with_binary, source.binary),
    ]


def without_lav(worker):
    skipped = re.findall(r"^lavstream_lav_skipped_total\S* (\S+)", worker.get("/metrics")[1], re.M)
    return sum(map(float, skipped)) / worker.metric("snapshots_total")


def release(options):
    """The workers take turns, so that a change in the machine's load falls on all alike."""
    table(
        *("Case", "Worker", "Frames a second", "Over the release", "CPU a frame"),
        *("Paced at", "p50", "p99", "Not `ok`", "Without LAV", "Memory"),
    )
    with started(single_broker()) as client:
        for case in options.cases:
            with ExitStack() as stack:
                entered = racers(stack, client.broker, Source(case, "pmu"), options)
                for racer in entered * ROUNDS:
                    racer.flat_out(options.seconds / ROUNDS)
                for racer in entered:
                    pace = min(WANTED_RATES.get(case, 60), PACED_SHARE * racer.rate)
                    paced = racer.stopwatch.run(racer.payload, options.seconds, pace, patience=60)
                    frames, runs = sum(run.sent for run in racer.runs), [*racer.runs, paced]
                    row(
                        *(case, racer.name, f"{racer.rate:.1f}"),
                        f"{racer.rate / entered[0].rate:.1f}",
                        *(f"{1000 * racer.cpu_seconds / frames:.1f} ms", f"{pace:.1f}"),
                        *(f"{paced.milliseconds(percentile):.0f} ms" for percentile in (50, 99)),
                        sum(run.not_ok + run.sent - len(run.latencies) for run in runs),
                        f"{without_lav(racer.worker):.0%}",
                        f"{megabytes(racer.worker):.0f} MB",
                    )


def relay(cluster, estimate, flags, ready):
    """The least that a worker could do: answer each snapshot with results that it has ready."""
    before, after = re.split(rb'(?<="id":)\d+', estimate, maxsplit=1)

    async def main():
        topics, plain = cluster.topics, cluster.producer_options() | {"compression_type": None}
        async with (
            Consumer(cluster) as consumer,
            AIOKafkaProducer(**plain) as producer,
        ):
            consumer.assign([partition := TopicPartition(topics.snapshots, 0)])
            await consumer.seek_to_end(partition)
            ready.set()
            async for record in consumer:
                number = re.search(rb'"id":(\d+)', record.value)[1]
                await asyncio.gather(
                    producer.send_and_wait(topics.estimates, before + number + after, b"default"),
                    producer.send_and_wait(topics.flags, flags, b"default"),
                )

    asyncio.run(main())


@contextmanager
def embedded():
    with embedded_broker() as address, Client(address) as client:
        yield client


def latency(options):
    source, spawn = Source("case118", "pmu"), multiprocessing.get_context("spawn")
    table("Broker", "Solve", "Bare relay", "Worker", "Over their sum", "Worker's p99")
    for name, broker in ("librdkafka", embedded()), ("Apache Kafka", started(single_broker())):
        with broker as client, ExitStack() as stack:
            with source.worker(client, *INTERIOR) as worker:
                stopwatch = stack.enter_context(Stopwatch(client))
                settle(worker, stopwatch, source)
                ours = stopwatch.run(source.payload, options.seconds, rate=60)
            flags, ready = encode(client.read("flags", 10)[-1]), spawn.Event()
            arguments = Cluster(client.broker, client.prefix), stopwatch.last, flags, ready
            process = spawn.Process(target=relay, args=arguments, daemon=True)
            process.start()
            stack.callback(process.kill)
            ready.wait(60)
            bare = stopwatch.run(source.payload, options.seconds, rate=60)
        times = 1000 * np.median(ours.solves), bare.milliseconds(50), ours.milliseconds(50)
        ratio, worst = times[2] / sum(times[:2]), f"{ours.milliseconds(99):.1f} ms"
        row(name, *(f"{each:.1f} ms" for each in times), f"{ratio:.2f}", worst)


def workers(options):
    """On `linprog`, so that the solves and not this broker set the pace."""
    source, rates = Source("case118", "scada", ALL_FRESH), []
    table("Workers", "Threads each", "Frames a second", "Over the first")
    for number, threads in (1, 1), (2, 1), (1, 2):
        with started(single_broker()) as client, ExitStack() as stack:
            threaded = ("--threads", threads)
            group = [stack.enter_context(source.worker(client, *threaded)) for _ in range(number)]
            stopwatch = stack.enter_context(Stopwatch(client, partitions=4))
            while not all(worker.metric("leverage_analyses_total") for worker in group):
                stopwatch.run(source.payload, 3, window=8, patience=60)
            run = stopwatch.run(source.payload, options.seconds, window=16)
        rates.append(run.sent / run.seconds)
        row(number, threads, f"{rates[-1]:.1f}", f"{rates[-1] / rates[0]:.2f}")


def main():
    parts = {part.__name__: part for part in (release, latency, workers)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seconds", type=float, help="of each measurement; 8 for release, else 15")
    parser.add_argument("--cases", nargs="+", default=list(WANTED_RATES), help="for release")
    parser.add_argument("--solver", default="fast", help="ours, for release")
    parser.add_argument("--threads", type=int, default=0, help="ours, for release")
    parser.add_argument("--by-id", action="store_true", help="plain JSON, not the compact form")
    options = parser.parse_args()
    given = options.seconds
    for name in options.parts or parts:
        options.seconds = given or (8 if name == "release" else 15)
        parts[name](options)


if __name__ == "__main__":
    main()
