"""What the page holds of the results: a frame, the pace of the stream, and the reports."""

import math
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import cached_property
from itertools import pairwise
from statistics import median_low

from msgspec import Struct

from lavgrid import Verdict
from lavgrid._service import Cache
from lavstream.messages import EstimateMessage, FlagsMessage, ReportMessage
from lavstream.monitor.state.snapshots import KeptSnapshot

NO_ESTIMATE = ("unobservable", "not_converged")
"""The statuses of a frame without voltages."""

SAMPLE_SECONDS = 1.0
MOST_SAMPLES = 180

FRAME_BYTES, BUS_BYTES, BRANCH_BYTES = 2_000, 330, 350
"""What a frame holds as Python objects: by itself, and for each bus and branch."""

LEAST_STALL_SECONDS = 3.0
FIRST_STALL_SECONDS = 10.0
MISSED_FRAMES = 2.5
"""A feed has stalled when it is silent for this many of its usual intervals."""

REPORT_ROWS = 100_000
REPORTS_KEPT = (4, 256)
"""Between these, as many reports of a grid are kept as have REPORT_ROWS in all."""

UNFINISHED_REPORTS = 4
MOST_PARTS = 200


_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)


def to_microseconds(time: datetime) -> int:
    """A time as microseconds since 1970."""
    return (time - _EPOCH) // _MICROSECOND


def from_microseconds(count: int) -> datetime:
    """The inverse of `to_microseconds`, in UTC."""
    return _EPOCH + count * _MICROSECOND


class DecodedBadMeter(Struct):
    """A `BadMeter` as it comes back from JSON, with null for what was not finite."""

    id: str
    measured: float | tuple[float | None, float | None] | None
    estimated: float | tuple[float | None, float | None] | None
    sigmas: float | None

    def __post_init__(self) -> None:
        self.sigmas = math.inf if self.sigmas is None else self.sigmas


@dataclass(frozen=True)
class Violations:
    """The buses and the branches that have a limit alarm, the furthest out first."""

    low: tuple[str, ...] = ()
    high: tuple[str, ...] = ()
    overloaded: tuple[str, ...] = ()


@dataclass(frozen=True)
class Moment:
    """When a frame was, by the data's clock and by the monotonic clock at its arrival."""

    time: datetime
    arrival: float

    def seconds_since(self, other: "Moment") -> float:
        """By the clock that moved further: a replay may be fast, and a source's clock may stop."""
        return max(self.arrival - other.arrival, abs((self.time - other.time).total_seconds()))


@dataclass(frozen=True, eq=False)
class ResultFrame:
    """An estimate joined with its flags, its snapshot and its limit alarms."""

    estimate: EstimateMessage
    flags: FlagsMessage
    time: datetime
    arrival: float = 0.0
    """On the monotonic clock."""
    snapshot: KeptSnapshot | None = None
    """None if the snapshot has not been seen."""
    latency: float | None = None
    violations: Violations = Violations()

    @property
    def moment(self) -> Moment:
        return Moment(self.time, self.arrival)

    @property
    def size(self) -> int:
        """About the bytes of memory that it takes."""
        estimate = self.estimate
        branches = len(estimate.flows.branches) if estimate.flows else 0
        snapshot = self.snapshot.size if self.snapshot else 0
        return FRAME_BYTES + snapshot + BUS_BYTES * len(estimate.buses) + BRANCH_BYTES * branches


@dataclass(frozen=True, eq=False)
class PacePoint:
    """The stream's counters at one frame's arrival."""

    arrival: float
    latency: float | None
    results: int
    """How many had come by then."""
    lag: int
    bad: int


class Pace:
    """The stream's latest counters, at most once a second."""

    def __init__(self) -> None:
        self.points: deque[PacePoint] = deque(maxlen=MOST_SAMPLES)
        self.stall_seconds = FIRST_STALL_SECONDS
        """How long a silence may last before it is a stall."""

    def is_due(self, frame: ResultFrame) -> bool:
        return not self.points or frame.arrival - self.points[-1].arrival >= SAMPLE_SECONDS

    def add(self, frame: ResultFrame, results: int, lag: int) -> None:
        bad = len(frame.flags.bad)
        self.points.append(PacePoint(frame.arrival, frame.latency, results, lag, bad))
        # Between samples and not frames, so that a feed which comes in bursts is not stalled.
        if gaps := [b.arrival - a.arrival for a, b in pairwise(list(self.points)[-10:])]:
            self.stall_seconds = max(LEAST_STALL_SECONDS, MISSED_FRAMES * median_low(gaps))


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
