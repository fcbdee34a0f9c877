"""What verification, refinement and error bars add to a call of the default estimator.

Usage: refinement.py [--frames N]

The added time is that of the lookback, the joint test with its fits, and the assessment. It is
given over the rest of the same calls, as means of CPU time. No analysis is made.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import time
from itertools import islice

import numpy as np

from lavgrid import Configuration, Estimator, Snapshot
from lavgrid import estimator as stages
from lavgrid.robustness.streams import CLEAN_FRAMES, CYCLE, stream
from trust import paper, placed

GRIDS = {
    "Paper's meters": paper,
    "IEEE 118, thin": placed("case118"),
    "1,354 buses, thin": placed("case1354pegase"),
    "IEEE 118, PMU": placed("case118", "pmu", 0.5),
    "1,354 buses, PMU": placed("case1354pegase", "pmu", 0.5),
    "9,241 buses, PMU": placed("case9241pegase", "pmu", 0.5),
}
STREAMS = ("clean", "one-bad", "3%-lasting")
LARGE_ROWS = 2000
added = [0.0]


def timed(stage):
    def call(*arguments):
        started = time.process_time()
        result = stage(*arguments)
        added[0] += time.process_time() - started
        return result

    return call


def measure(meters, name, frames):
    """Milliseconds added to a call, and that time over the rest of the call."""
    estimator = Estimator(meters.network, meters)
    system = stages.system_of(estimator, Configuration())
    made = stream(name, system.model, np.flatnonzero(system.active), np.random.default_rng(0))
    times = []
    for number, frame in enumerate(islice(made, frames)):
        snapshot = meters.pack(Snapshot(meters.readings(frame.z), time=frame.time))
        added[0], started = 0.0, time.process_time()
        estimator.estimate(snapshot, wait=False)
        if frame.scored and number >= CLEAN_FRAMES:
            times.append((added[0], time.process_time() - started - added[0]))
    more, rest = np.mean(times, axis=0)
    return f"{1e3 * more:,.1f} ms, {more / rest:.0%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=5 * CYCLE, help="A tenth on large grids.")
    frames = parser.parse_args().frames
    for stage in ("innovations_of", "verify", "hand_over", "assess"):
        setattr(stages, stage, timed(getattr(stages, stage)))
    print(f"| Grid | Rows | {' | '.join(STREAMS)} |\n|---|--:|{'--:|' * len(STREAMS)}")
    for grid, make in GRIDS.items():
        rows = len((meters := make(0)).row_meter)
        count = frames if rows < LARGE_ROWS else max(CLEAN_FRAMES + 2, frames // 10)
        cells = (measure(meters, name, count) for name in STREAMS)
        print(f"| {grid} | {rows:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
