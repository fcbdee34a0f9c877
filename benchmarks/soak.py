"""A worker's memory and latency over ten minutes, and under a feed that it cannot keep up with.

PYTHONPATH=tests python benchmarks/soak.py [soak] [overload]
"""

import sys
import tempfile
import time
from dataclasses import replace

from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator
from lavstream.kafka.embedded import embedded_broker
from live import GROSS_SHARE, Source, Stopwatch, megabytes, row, settle, table
from support.brokers import Client, Noida

MINUTES, RATE = 10, 30


def soak():
    """A random branch trips every 10 s. For half of each minute, 1% of meters drop out."""
    source = Source("case118", "scada")
    scenario = Scenario(gross_share=GROSS_SHARE, outages=("random",), switch_every=5 * RATE)
    whole = Simulator(source.meters, scenario, rate=RATE)
    lossy = Simulator(source.meters, replace(scenario, missing_share=0.01), seed=1, rate=RATE)

    def payload(number):
        simulator = lossy if number // (30 * RATE) % 2 else whole
        return encode_snapshot(replace(simulator.step().snapshot, id=number))

    table("Minute", "Sent", "Estimated", "p50", "p99", "Analyses so far", "Memory")
    with (
        embedded_broker() as broker,
        Client(broker) as client,
        source.worker(client, "--solver", "interior") as worker,
        Stopwatch(client) as stopwatch,
    ):
        settle(worker, stopwatch, source)
        for minute in range(1, MINUTES + 1):
            run = stopwatch.run(payload, 60, RATE)
            times = (f"{run.milliseconds(percentile):.0f} ms" for percentile in (50, 99))
            analyses, memory = worker.metric("leverage_analyses_total"), megabytes(worker)
            row(minute, run.sent, len(run.latencies), *times, int(analyses), f"{memory:.0f} MB")


def overload():
    """Three times what `linprog` can solve."""
    source = Source("case118", "scada")
    table("`max_age`", "Seconds", "Lag", "Stale", "Age of the newest estimate", "Memory")
    for max_age in (0, 1):
        with tempfile.TemporaryDirectory() as folder, Noida(folder) as broker:
            broker.start()
            with (
                Client(broker.address) as client,
                source.worker(client, "--max-age", max_age) as worker,
                Stopwatch(client) as stopwatch,
            ):
                settle(worker, stopwatch, source)
                flat_out = stopwatch.run(source.payload, 5, window=4)
                for seconds in (20, 40, 60):
                    rate = 3 * flat_out.sent / flat_out.seconds
                    stopwatch.run(source.payload, 20, rate, patience=0)
                    age = time.time() - stopwatch.newest().timestamp()
                    lag = worker.metric("consumer_lag")
                    stale = worker.metric("snapshots_total", outcome="stale")
                    figures = int(lag), int(stale), f"{age:.1f} s", f"{megabytes(worker):.0f} MB"
                    row(max_age or "off", seconds, *figures)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("soak", "overload"):
        {"soak": soak, "overload": overload}[name]()
