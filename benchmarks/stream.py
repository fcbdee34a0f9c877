"""A worker through a broker: its latency, its highest frame rate, and two workers against one.

PYTHONPATH=tests python benchmarks/stream.py [latency] [rate] [workers] [--seconds N]
"""

import argparse
import asyncio
import multiprocessing
import re
from contextlib import ExitStack, contextmanager

import numpy as np
from aiokafka import AIOKafkaProducer, TopicPartition

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.consumer import Consumer
from lavstream.kafka.embedded import embedded_broker
from lavstream.messages import encode
from live import Source, Stopwatch, megabytes, row, settle, table
from support.apache_kafka import single_broker, started
from support.brokers import Client

INTERIOR = ("--solver", "interior")
SIZES = [
    ("case118", "pmu"),
    ("case1354pegase", "pmu"),
    ("case1354pegase", "scada"),
    ("case2869pegase", "pmu"),
    ("case9241pegase", "pmu"),
]
BEHIND_SECONDS = 0.5
"""A rate is held if the worker is never this far behind, nor more than four frames."""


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


def latency(seconds):
    source, spawn = Source("case118", "pmu"), multiprocessing.get_context("spawn")
    table("Broker", "Solve", "Bare relay", "Worker", "Over their sum", "Worker's p99")
    for name, broker in ("librdkafka", embedded()), ("Apache Kafka", started(single_broker())):
        with broker as client, ExitStack() as stack:
            with source.worker(client, *INTERIOR) as worker:
                stopwatch = stack.enter_context(Stopwatch(client))
                settle(worker, stopwatch, source)
                ours = stopwatch.run(source.payload, seconds / 4, rate=60)
            flags, ready = encode(client.read("flags", 10)[-1]), spawn.Event()
            arguments = Cluster(client.broker, client.prefix), stopwatch.last, flags, ready
            process = spawn.Process(target=relay, args=arguments, daemon=True)
            process.start()
            stack.callback(process.kill)
            ready.wait(60)
            bare = stopwatch.run(source.payload, seconds / 4, rate=60)
        times = 1000 * np.median(ours.solves), bare.milliseconds(50), ours.milliseconds(50)
        ratio, worst = times[2] / sum(times[:2]), f"{ours.milliseconds(99):.1f} ms"
        row(name, *(f"{each:.1f} ms" for each in times), f"{ratio:.2f}", worst)


def rate(seconds, sizes=SIZES):
    table("Case", "Meters", "Rows", "Frames a second", "p50", "p99", "Not `ok`", "Memory")
    for case, placement in sizes:
        source = Source(case, placement)
        with (
            embedded_broker() as broker,
            Client(broker) as client,
            source.worker(client, *INTERIOR) as worker,
            Stopwatch(client) as stopwatch,
        ):
            settle(worker, stopwatch, source)
            flat_out = stopwatch.run(source.payload, 8, window=4)
            trying = flat_out.sent / flat_out.seconds
            while True:
                trying = int(0.9 * trying)
                window = max(5, BEHIND_SECONDS * trying)
                run = stopwatch.run(source.payload, seconds, trying, window)
                if run.seconds >= seconds and len(run.latencies) == run.sent:
                    break
            times = (f"{run.milliseconds(percentile):.0f} ms" for percentile in (50, 99))
            size = f"{len(source.meters.row_meter):,}"
            row(case, placement, size, trying, *times, run.not_ok, f"{megabytes(worker):.0f} MB")


def workers(seconds):
    """On `linprog`, so that the solves and not this broker set the pace."""
    source, rates = Source("case118", "scada"), []
    table("Workers", "Threads each", "Frames a second", "Over the first")
    for number, threads in (1, 1), (2, 1), (1, 2):
        with started(single_broker()) as client, ExitStack() as stack:
            options = ("--threads", threads)
            group = [stack.enter_context(source.worker(client, *options)) for _ in range(number)]
            stopwatch = stack.enter_context(Stopwatch(client, partitions=4))
            while not all(worker.metric("leverage_analyses_total") for worker in group):
                stopwatch.run(source.payload, 3, window=8, patience=60)
            run = stopwatch.run(source.payload, seconds / 4, window=16)
        rates.append(run.sent / run.seconds)
        row(number, threads, f"{rates[-1]:.1f}", f"{rates[-1] / rates[0]:.2f}")


def main():
    parts = {part.__name__: part for part in (latency, rate, workers)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--seconds", type=float, default=60, help="for which a rate is held")
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options.seconds)


if __name__ == "__main__":
    main()
