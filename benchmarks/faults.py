"""Each fault many times over, with real processes on Apache Kafka, counted by an outside client.

PYTHONPATH=tests python benchmarks/faults.py [TRIAL ...]
"""

import os
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from pathlib import Path
from statistics import median

from support import long_waits, trials
from support.apache_kafka import ThreeBrokers
from support.secured_kafka import SecuredKafka
from tables import row, table

OF_WORKERS = {
    trials.sigkill: 100,
    trials.failover: 100,
    trials.sigterm: 10,
    trials.results_refused: 100,
    trials.solve_overruns: 100,
    trials.analysis_killed: 10,
    trials.disk_full: 3,
}
OF_BROKERS = {trials.leader_killed: 6, trials.rolling_restart: 3, trials.too_few_replicas: 2}
WAITS = {long_waits.standby: 400, long_waits.refusal: 3600}
"""In seconds. aiokafka's own limit is 300."""

AT_ONCE = 3
"""Trials of workers mostly wait, and each has its own topics."""


def chosen(rounds):
    names = sys.argv[1:]
    return {trial: n for trial, n in rounds.items() if not names or trial.__name__ in names}


def measure(kafka, rounds, at_once):
    def run(trial):
        tally, seconds = trial(kafka, rounds[trial])
        back = f"{median(seconds):.1f} s, {max(seconds):.1f} s" if seconds else ""
        counts = f"{tally.sent:,}", tally.lost, tally.repeated, tally.wrong
        row(
            trial.__name__,
            rounds[trial],
            *counts,
            back,
            f"{os.getloadavg()[2]:.1f}",
            to=sys.__stdout__,
        )
        return tally.lost + tally.wrong

    with ThreadPoolExecutor(at_once) as pool:
        return sum(pool.map(run, rounds))


def on_three_brokers():
    if not chosen(OF_WORKERS | OF_BROKERS):
        return 0
    with ThreeBrokers() as kafka:
        return measure(kafka, chosen(OF_WORKERS), AT_ONCE) + measure(kafka, chosen(OF_BROKERS), 1)


def with_access_lists():
    if not chosen(WAITS):
        return 0
    with tempfile.TemporaryDirectory() as folder, SecuredKafka(Path(folder)).running() as kafka:
        return measure(kafka, chosen(WAITS), len(WAITS))


def main():
    table(
        "Fault", "Times", "Snapshots", "Lost", "Repeated", "Wrong", "Back in: median, most", "Load"
    )
    with redirect_stdout(sys.stderr), ThreadPoolExecutor() as pool:  # The workers' logs go there.
        parts = [pool.submit(part) for part in (on_three_brokers, with_access_lists)]
        sys.exit(sum(part.result() for part in parts) > 0)


if __name__ == "__main__":
    main()
