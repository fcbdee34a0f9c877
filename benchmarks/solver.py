"""The whole call of each solver against its rivals, as ratios of mean CPU time within one run.

    python benchmarks/solver.py [PART ...] [--frames N]

The parts are scada, pmu, default, lav and sizes; `largest` runs only when it is named. Contestants
take turns, frame by frame, on the streams of frames.py. No analysis is made for either side.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import argparse
import resource
import sys
import time
from contextlib import ExitStack
from itertools import islice

import numpy as np
from power_grid_model.errors import PowerGridError

from frames import ALL_FRESH, USUAL, case_meters, case_path, frames
from lavgrid import Configuration, Estimator
from lavgrid.estimator import system_of
from lavgrid.solvers.compiled.equations import CompiledEquations
from release import released_estimator
from rivals import Pandapower, PowerGridModel, Textbook
from tables import row, table

PEGASE = "case1354pegase", "case2869pegase", "case9241pegase"
STREAMS = {USUAL: "A tenth", ALL_FRESH: "All"}

UNTIMED_FRAMES = 2
"""A stream's first frame is clean, and all of its faults begin in the second."""


def seconds_of(work, *arguments):
    started = time.process_time()
    work(*arguments)
    return time.process_time() - started


class Ours:
    """Times `Estimator.estimate` on compact snapshots, and counts the frames that ran LAV."""

    def __init__(self, meters, solver):
        self._estimator = Estimator(meters.network, meters, solver=solver)
        self._estimator.warm()
        self.ran_lav, self.errors = [], []

    def __call__(self, frame):
        started = time.process_time()
        estimate = self._estimator.estimate(frame.snapshot, wait=False).estimate
        seconds = time.process_time() - started
        if estimate.status != "ok":
            sys.exit(f"a frame was {estimate.status}")
        voltage = estimate.vm_pu * np.exp(1j * np.radians(estimate.va_deg))
        self.errors.append(abs(voltage - frame.voltage).mean())
        self.ran_lav.append(estimate.iterations > 0)
        return seconds


class Rival:
    """Times the solve of one of rivals.py, and not its preparation. NaN if it fails."""

    def __init__(self, rival):
        self._rival, self.errors = rival, []

    def __call__(self, frame):
        self._rival.prepare(frame)
        try:
            seconds = seconds_of(self._rival.solve)
        except PowerGridError:
            return np.nan
        self.errors.append(self._rival.errors().mean())
        return seconds

    def error_over(self, ours):
        return f"{np.nanmean(self.errors) / np.mean(ours.errors):.1f}"


def one_solve(meters):
    """Times one compiled factorisation and solve, the least that a changed frame can take."""
    system = system_of(Estimator(meters.network, meters), Configuration())
    given = system.model, system.model.flat_start(), system.weights, system.free, None
    return lambda _: seconds_of(lambda: CompiledEquations(*given).step(system.weights))


def race(meters, contestants, count, turnover=USUAL, **options):
    """Milliseconds by contestant and frame, without the frames on which a rival failed."""
    stream = islice(frames(meters, turnover, **options), UNTIMED_FRAMES + count)
    times = np.array([[each(frame) for each in contestants] for frame in stream])[UNTIMED_FRAMES:]
    return 1e3 * times[np.isfinite(times).all(axis=1)].T


def ms(value):
    return f"{value:,.{1 if value < 100 else 0}f}"


def buses(meters):
    return f"{len(meters.network.buses):,}"


def against(cases, placement, solver, count, rival_of):
    columns = "Buses", "New errors", "Frames", "Ours, ms", "p99", "Ran LAV", "In solves"
    table(*columns, "Theirs, ms", "p99", "Times faster", "Its error over ours")
    for case in cases:
        meters = case_meters(case, placement)
        for turnover, name in STREAMS.items():
            with ExitStack() as stack:
                ours, rival = Ours(meters, solver), rival_of(case, meters, stack)
                contestants = ours, rival, one_solve(meters)
                own, theirs, least = race(meters, contestants, count(case, turnover), turnover)
            if not len(own):
                row(buses(meters), name, 0, *[""] * 8)
                continue
            row(
                *(buses(meters), name, len(own), ms(own.mean()), ms(np.percentile(own, 99))),
                *(sum(ours.ran_lav[UNTIMED_FRAMES:]), f"{own.mean() / least.mean():.0f}"),
                *(ms(theirs.mean()), ms(np.percentile(theirs, 99))),
                f"{theirs.mean() / own.mean():.1f}",
                rival.error_over(ours) if isinstance(rival, Rival) else "",
            )


def the_release(**options):
    def rival_of(case, meters, stack):
        estimate = stack.enter_context(released_estimator(case_path(case), meters, **options))
        return lambda frame: estimate(frame.snapshot)

    return rival_of


def fewer_if_fresh(count):
    return lambda _, turnover: count if turnover == USUAL else max(count // 4, 1)


def scada(count):
    """`fast` on AC SCADA, against power-grid-model's least squares by Newton's method."""

    def newton(_, meters, __):
        return Rival(PowerGridModel(meters, "newton_raphson"))

    against(PEGASE, "scada", "fast", fewer_if_fresh(count), newton)


def pmu(count):
    """`fast` on PMUs, against the `interior` of lavstream 0.1."""
    against(PEGASE, "pmu", "fast", fewer_if_fresh(count), the_release(solver="interior"))


def default(count):
    """The default on AC SCADA, against that of lavstream 0.1."""

    def counts(case, turnover):
        return max(fewer_if_fresh(count)(case, turnover) // (1 if case == "case118" else 8), 1)

    against(("case118", PEGASE[0]), "scada", "linprog", counts, the_release())


def lav(count):
    """`interior` against other LAV estimators, with all errors new in each frame."""
    table(
        "Work", "Buses", "Against", "Ours, ms", "Theirs, ms", "Times faster", "Its error over ours"
    )
    for placement, cases in (("pmu", ("case118", PEGASE[0])), ("scada", ("case118", "case300"))):
        for case in cases:
            meters = case_meters(case, placement)
            other = Textbook(meters) if placement == "pmu" else Pandapower(case)
            ours, rival = Ours(meters, "interior"), Rival(other)
            own, theirs = race(meters, (ours, rival), max(count // 20, 1), ALL_FRESH).mean(axis=1)
            times = ms(own), ms(theirs), f"{theirs / own:.0f}"
            row(placement, buses(meters), type(other).__name__, *times, rival.error_over(ours))


def sizes(count):
    """The mean call in ms by the size of the grid, and with a new 1% of meters missing."""
    table("Work", "Buses", "Rows", "`interior`", "`fast`", "`fast`, 1% missing", "Peak memory, MB")
    for case in ("case118", "case300", *PEGASE):
        for placement in ("pmu", "scada"):
            meters, few = case_meters(case, placement), max(count // 5, 1)
            whole = race(meters, [Ours(meters, "interior"), Ours(meters, "fast")], few)
            lossy = race(meters, [Ours(meters, "fast")], few, missing_share=0.01)
            times = (ms(each.mean()) for each in (*whole, *lossy))
            row(placement, buses(meters), f"{len(meters.row_meter):,}", *times, peak_megabytes())


def largest(count):
    """`fast` on 25,000 buses, in ms. The first frame runs LAV from a flat start."""
    table("Work", "Rows", "First frame", "Later, mean", "Most", "Ran LAV", "Peak memory, MB")
    for placement in ("pmu", "scada"):
        meters = case_meters("case_ACTIVSg25k", placement)
        ours = Ours(meters, "fast")
        first, *later = (1e3 * ours(frame) for frame in islice(frames(meters), 1 + count // 5))
        times = map(ms, (first, np.mean(later), max(later)))
        row(
            placement, f"{len(meters.row_meter):,}", *times, sum(ours.ran_lav[1:]), peak_megabytes()
        )


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return round(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024))


def main():
    usual = {part.__name__: part for part in (sizes, scada, pmu, default, lav)}
    parts = usual | {"largest": largest}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--frames", type=int, default=100, help="slow races get fewer")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {min(unknown)}")
    for name in arguments.parts or usual:
        print(f"\n{parts[name].__doc__}")
        parts[name](arguments.frames)


if __name__ == "__main__":
    main()
