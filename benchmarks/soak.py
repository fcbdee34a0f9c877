"""A worker on Apache Kafka: its memory and latency over half an hour, and under too fast a feed.

PYTHONPATH=tests python benchmarks/soak.py [soak] [overload] [--minutes N] [--rate N]
"""

import argparse
import os
import re
import time
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from threading import Event, Thread

import numpy as np

from frames import ALL_FRESH, BAD_SHARE
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator
from live import Source, Stopwatch, megabytes, settle
from support.apache_kafka import single_broker, started
from tables import row, table

SPIKE = 5
"""A latency of more than this many medians."""

LOG_COLLECTIONS = """
import gc, os, time
def note(phase, _, began=[0]):
    if phase == "start":
        began[0] = time.thread_time()
    elif (seconds := time.thread_time() - began[0]) > 0.005:
        os.write(2, b"collected in %f\\n" % seconds)
gc.callbacks.append(note)
"""


def scheduled(pid):
    """The seconds for which a process's threads have run, and have waited for a core."""
    totals = np.zeros(2)
    for path in Path(f"/proc/{pid}/task").glob("*/schedstat"):
        with suppress(OSError):
            totals += np.array(path.read_text().split()[:2], float) / 1e9
    return totals


def machine_seconds():
    """The seconds for which the cores have been busy or taken by the host."""
    user, nice, system, _, _, irq, soft, steal = Path("/proc/stat").read_text().split()[1:9]
    return sum(map(int, (user, nice, system, irq, soft, steal))) / os.sysconf("SC_CLK_TCK")


@contextmanager
def sampled(worker, broker):
    """Each second: the time, the worker's running and waiting, and other programs' running."""
    pids = worker.process.pid, *worker.children(), broker.process.pid, os.getpid()
    samples, ending = [], Event()

    def sample():
        while not ending.wait(1):
            ours = [scheduled(pid) for pid in pids]
            others = machine_seconds() - sum(running for running, _ in ours)
            samples.append((time.perf_counter(), *ours[0], others))

    (thread := Thread(target=sample)).start()
    try:
        yield samples
    finally:
        ending.set()
        thread.join()


def soak(options):
    """A random branch trips every 10 s. For half of each minute, 1% of meters drop out."""
    source, rate, runs = Source("case118", "scada"), options.rate, []
    scenario = Scenario(gross_share=BAD_SHARE, outages=("random",), switch_every=5 * rate)
    whole = Simulator(source.meters, scenario, rate=rate)
    lossy = Simulator(source.meters, replace(scenario, missing_share=0.01), seed=1, rate=rate)

    def payload(number):
        simulator = lossy if number // (30 * rate) % 2 else whole
        return encode_snapshot(replace(simulator.step().snapshot, id=number))

    table(
        *("Minute", "Sent", "Estimated", "p50", "p99", "Most", "Analyses so far", "Memory"),
        *(
            "CPU a frame",
            "Wait for a core, a frame",
            "Cores that others took",
            "Longest collection",
        ),
    )
    with (
        started(broker := single_broker()) as client,
        source.worker(client, "--solver", "interior", prelude=LOG_COLLECTIONS) as worker,
        Stopwatch(client) as stopwatch,
    ):
        settle(worker, stopwatch, source)
        with sampled(worker, broker) as samples:
            for minute in range(1, options.minutes + 1):
                first, logged = len(samples), len(worker.log)
                runs.append(run := stopwatch.run(payload, 60, rate, patience=60))
                seconds, running, waiting, others = np.subtract(samples[-1], samples[first])
                pauses = map(float, re.findall(r"collected in (\S+)", worker.log[logged:]))
                row(
                    *(minute, run.sent, len(run.latencies)),
                    *(f"{run.milliseconds(percentile):.0f} ms" for percentile in (50, 99, 100)),
                    *(int(worker.metric("leverage_analyses_total")), f"{megabytes(worker):.0f} MB"),
                    *(f"{1000 * each / run.sent:.0f} ms" for each in (running, waiting)),
                    *(f"{others / seconds:.1f}", f"{1000 * max(pauses, default=0):.0f} ms"),
                )
    by_load(runs, np.array(samples))


def by_load(runs, samples):
    """Sort the frames by the most that other programs took in the seconds before their arrival."""
    latencies = np.concatenate([run.latencies for run in runs])
    arrivals = np.concatenate([run.arrivals for run in runs])
    others = np.diff(samples[:, 3]) / np.diff(samples[:, 0])
    recent = np.array([others[max(0, k - 4) : k + 1].max() for k in range(len(others))])
    load = recent[np.searchsorted(samples[1:, 0], arrivals).clip(max=len(recent) - 1)]
    table("Cores that others took", "Frames", "p50", "p99", "Most", "p99 over p50", "Spikes")
    for name, among in {
        "Under 0.5": load < 0.5,
        "0.5 to 1.2": (load >= 0.5) & (load < 1.2),
        "More": load >= 1.2,
        "Any": np.isfinite(load),
    }.items():
        if len(some := latencies[among]):
            middle, high, most = np.percentile(some, (50, 99, 100))
            times = (f"{1000 * each:.0f} ms" for each in (middle, high, most))
            spikes = (some > SPIKE * np.median(latencies)).sum()
            row(name, len(some), *times, f"{high / middle:.1f}", spikes)


def overload(_):
    """Three times what `linprog` can solve."""
    source = Source("case118", "scada", ALL_FRESH)
    table("`max_age`", "Seconds", "Lag", "Stale", "Age of the newest estimate", "Memory")
    for max_age in (0, 1):
        with (
            started(single_broker()) as client,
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


def main():
    parts = {part.__name__: part for part in (soak, overload)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--minutes", type=int, default=30)
    parser.add_argument("--rate", type=int, default=30, help="frames a second")
    options = parser.parse_args()
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
