"""What the page stores of the results: the latest frame, a sample each second, and the reports."""

from collections import deque
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from itertools import pairwise
from statistics import median_low

from lavgrid import Verdict
from lavgrid._service import Cache
from lavstream.messages import EstimateMessage, FlagsMessage, ReportMessage
from lavstream.monitor.state.snapshots import KeptSnapshot

NO_ESTIMATE = ("unobservable", "not_converged")
"""The statuses of a frame without voltages."""

SAMPLE_SECONDS = 1.0
MOST_SAMPLES = 180
SAMPLE_BYTES = 32 << 20
"""For one grid. The trends of a large grid reach less far back."""

BUS_BYTES, BRANCH_BYTES = 330, 350
"""What an estimate holds of each, as Python objects."""

LEAST_STALL_SECONDS = 3.0
FIRST_STALL_SECONDS = 10.0
MISSED_FRAMES = 2.5
"""A feed has stalled when it is silent for this many of its usual intervals."""

REPORT_ROWS = 100_000
REPORTS_KEPT = (4, 256)
"""Between these, as many reports of a grid are kept as have REPORT_ROWS in all."""

UNFINISHED_REPORTS = 4
MOST_PARTS = 200


@dataclass(frozen=True, eq=False)
class Sample:
    """An estimate, with the snapshot and the times that a trend needs."""

    estimate: EstimateMessage
    snapshot: KeptSnapshot | None
    """None if the snapshot has not been seen."""
    time: datetime
    arrival: float
    """On the monotonic clock."""
    latency: float | None


@dataclass(frozen=True, eq=False)
class ResultFrame(Sample):
    """An estimate joined with its flags."""

    flags: FlagsMessage


@dataclass(frozen=True, eq=False)
class TrendPoint:
    """One sample, with the stream's counters at its arrival."""

    sample: Sample
    results: int
    """How many had come by then."""
    lag: int
    bad: int


class TrendBuffer:
    """The latest samples, at most one a second, bounded in number and in bytes."""

    def __init__(self) -> None:
        self.points: deque[TrendPoint] = deque()
        self.stall_seconds = FIRST_STALL_SECONDS
        """How long a silence may last before it is a stall."""
        self._bytes = 0

    def is_due(self, frame: ResultFrame) -> bool:
        return not self.points or frame.arrival - self.points[-1].sample.arrival >= SAMPLE_SECONDS

    def add(self, frame: ResultFrame, results: int, lag: int) -> None:
        sample = Sample(frame.estimate, frame.snapshot, frame.time, frame.arrival, frame.latency)
        self.points.append(TrendPoint(sample, results, lag, len(frame.flags.bad)))
        self._bytes += _size(sample)
        while len(self.points) > MOST_SAMPLES or (
            self._bytes > SAMPLE_BYTES and len(self.points) > 2
        ):
            self._bytes -= _size(self.points.popleft().sample)
        # Between samples and not frames, so that a feed which comes in bursts is not stalled.
        gaps = [b.sample.arrival - a.sample.arrival for a, b in pairwise(list(self.points)[-10:])]
        if gaps:
            self.stall_seconds = max(LEAST_STALL_SECONDS, MISSED_FRAMES * median_low(gaps))


def _size(sample: Sample) -> int:
    estimate = sample.estimate
    branches = len(estimate.flows.branches) if estimate.flows else 0
    snapshot = sample.snapshot.size if sample.snapshot else 0
    return snapshot + BUS_BYTES * len(estimate.buses) + BRANCH_BYTES * branches


@dataclass(frozen=True, eq=False)
class JoinedReport:
    """A leverage report whose parts have all arrived: the open branches, and the verdicts."""

    open: tuple[str, ...]
    rows: tuple[Verdict, ...]

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        return {row.id: row for row in self.rows}


class ReportJoiner:
    """Joins the parts of one grid's leverage reports, and keeps those that are in use."""

    def __init__(self) -> None:
        self._whole: Cache[JoinedReport] | None = None
        self._unfinished: dict[str, dict[int, ReportMessage]] = {}

    def get(self, topology: str) -> JoinedReport | None:
        return self._whole.get(topology) if self._whole is not None else None

    def add(self, part: ReportMessage) -> None:
        if not 1 <= part.part <= part.parts <= MOST_PARTS:
            return
        known = self._unfinished.pop(part.topology, {})
        parts = {n: each for n, each in known.items() if each.parts == part.parts}
        parts[part.part] = part
        if len(parts) < part.parts:
            self._unfinished[part.topology] = parts
            if len(self._unfinished) > UNFINISHED_REPORTS:
                del self._unfinished[next(iter(self._unfinished))]
            return
        rows = tuple(row for number in sorted(parts) for row in parts[number].rows)
        if self._whole is None:
            fewest, most = REPORTS_KEPT
            self._whole = Cache(min(most, max(fewest, REPORT_ROWS // max(1, len(rows)))))
        self._whole.put(part.topology, JoinedReport(tuple(part.open), rows))
