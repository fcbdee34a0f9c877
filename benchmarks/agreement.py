"""How often `fast` runs LAV, and how often it gives what `interior` does, on the study's streams.

Usage: agreement.py GROUP [--seeds N] [--frames N]

The groups are those of trust.py. Two results agree if they name the same bad meters, and no voltage
differs by a tenth of its error bar.
"""

import argparse
from collections import Counter
from itertools import islice

import numpy as np

from lavgrid import Configuration, Estimator, Snapshot
from lavgrid.estimator import system_of
from lavgrid.robustness.streams import STREAMS, stream
from tables import row, table
from trust import FIRST_SEED, GROUPS


def agree(ours, reference):
    if {bad.id for bad in ours.flags.bad} != {bad.id for bad in reference.flags.bad}:
        return False
    one, other = ours.estimate, reference.estimate
    differences = abs(one.vm_pu - other.vm_pu), abs(one.va_deg - other.va_deg)
    bars = np.array([other.vm_sd_pu, other.va_sd_deg])
    return one.status == other.status and not (differences > bars / 10 + 1e-9).any()


def compare(meters, seed, frames, counts):
    analysed = Estimator(meters.network, meters)
    report, system = analysed.analyse(), system_of(analysed, Configuration())
    targets = np.flatnonzero(system.active & ~np.array([each.critical for each in report.rows]))
    for name, count in counts.items():
        pair = [Estimator(meters.network, meters, solver=each) for each in ("fast", "interior")]
        for estimator in pair:
            estimator.adopt(report)
        for frame in islice(
            stream(name, system.model, targets, np.random.default_rng(seed)), frames
        ):
            snapshot = Snapshot(meters.readings(frame.z), time=frame.time)
            ours, reference = (estimator.estimate(snapshot) for estimator in pair)
            same, doubted = agree(ours, reference), ours.estimate.quality == "doubtful"
            count.update(
                frames=1, lav=ours.estimate.iterations > 0, same=same, silent=not (same or doubted)
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=GROUPS)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--frames", type=int, default=80)
    given, counts = parser.parse_args(), {name: Counter() for name in STREAMS}
    for meters in GROUPS[given.group]:
        for seed in range(FIRST_SEED, FIRST_SEED + given.seeds):
            compare(meters(seed), seed, given.frames, counts)
    table("Stream", "Frames", "Ran LAV", "Agree", "Differ, and not doubtful")
    for name, count in (counts | {"All": sum(counts.values(), Counter())}).items():
        shares = (f"{count[each] / count['frames']:.1%}" for each in ("lav", "same"))
        row(name, count["frames"], *shares, count["silent"])


if __name__ == "__main__":
    main()
