"""Time alignment of several sources' samples, as in a phasor data concentrator. No I/O."""

import math
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Literal, TypeAlias

from lavstream.feeds.c37118.data import MICROSECONDS, PmuSample

SAME_INSTANT_US = 999
"""Timestamps this close are one instant. The coarsest time base in use rounds to 1 ms."""

NEAR_PERIODS = 0.49
"""Different sources' timestamps are one instant within this share of the shortest period."""

LONGEST_SKEW_US = 100_000
"""A phasor is not moved to an instant that is further from its own."""

JUMP_SECONDS = 2.0
"""A clock this far from the stream's time has jumped. A smaller offset counts as a delay."""

FUTURE_SECONDS = 0.75
ON_TIME_SECONDS = 0.25
"""A sample is discarded if it is FUTURE_SECONDS ahead of this machine's clock while another source
is within ON_TIME_SECONDS of it. A missed leap second causes that, and would make all other sources
late."""

ALIVE_SECONDS = 1.0
"""A source counts in the choice of clock for this long after its next frame was due."""

JUMP_CONFIRMATION_SECONDS = 0.5
"""Sources must agree on a jump for this long to overrule another. A backlog clears sooner."""

MOST_PENDING = 1000
REMEMBERED_FRAMES = 1000

FrameOutcome: TypeAlias = Literal["used", "late", "repeated", "astray"]
"""Values of a metric label. "astray" means that the timestamp is out of step with the stream."""


@dataclass
class Instant:
    """The samples that belong to one time, in microseconds since 1970."""

    time_us: int
    samples: dict[str, PmuSample] = field(default_factory=dict)
    """By source."""
    deadline: float = math.inf


@dataclass
class _Clock:
    """The state of one source's clock."""

    used: deque[int] = field(default_factory=lambda: deque(maxlen=REMEMBERED_FRAMES))
    alive_until: float = -math.inf
    period_us: float = math.inf
    synchronised: bool = False
    offset_seconds: float = 0.0
    """Its last timestamp minus that sample's arrival time."""
    out_of_step_since: float | None = None
    out_of_step_sample: PmuSample | None = None
    """Its last sample if that was out of step, kept in case the stream follows the jump."""


class Aligner:
    """Releases each instant once all sources that are due have sent it, or after a waiting time.

    Instants come in time order, except where the stream follows a clock jump. It follows one if all
    live sources jumped, or if those that jumped are more credible: more of them are synchronised,
    or else they agree with this machine's clock. Every `now` is monotonic time in seconds.

    Args:
        sources: The sources' names.
        wait_seconds: How long an instant waits after its first sample.
        count: Called with the source and the outcome of each sample.
        wall_clock: This machine's time, in seconds since 1970.
    """

    def __init__(
        self,
        sources: Sequence[str],
        wait_seconds: float,
        count: Callable[[str, FrameOutcome], None],
        wall_clock: Callable[[], float] = time.time,
    ) -> None:
        self._clocks = {source: _Clock() for source in sources}
        self._wait, self._count, self._wall_clock = wait_seconds, count, wall_clock
        self._pending: list[Instant] = []
        self._before_jump: list[Instant] = []
        self._released_us = -math.inf
        self._released_sources: set[str] = set()
        self._newest: tuple[int, float] | None = None
        """The latest timestamp in the stream, and when it came."""
        self.jumps = 0

    @property
    def deadline(self) -> float:
        """The monotonic time by which `release` must next be called."""
        return min((instant.deadline for instant in self._pending), default=math.inf)

    def add(self, source: str, sample: PmuSample, now: float) -> None:
        clock, period = self._clocks[source], sample.configuration.period_seconds
        offset = sample.time_us / MICROSECONDS - now
        steady = abs(offset - clock.offset_seconds) <= JUMP_SECONDS + period
        clock.offset_seconds, clock.alive_until = offset, now + period + ALIVE_SECONDS
        clock.period_us = period * MICROSECONDS or math.inf
        clock.synchronised = any(map(sample.is_synchronised, sample.blocks))
        before, clock.out_of_step_sample = clock.out_of_step_sample, None
        if not self._is_out_of_step(sample, now):
            if before:
                self._count(source, "astray")
            clock.out_of_step_since = None
            if self._is_from_the_future(clock, now):
                self._count(source, "astray")
            else:
                self._admit(source, sample, now)
            return
        confirmed = before is not None and steady and sample.time_us > before.time_us
        if not confirmed:
            clock.out_of_step_since = now
        elif self._should_follow(clock, now):
            clock.out_of_step_sample = before
            self._follow(clock, now)
            self._admit(source, sample, now)
            return
        if before:
            self._count(source, "astray")
        clock.out_of_step_sample = sample

    def release(self, now: float) -> list[Instant]:
        """Remove and return the ready instants. One that is due also releases all earlier ones."""
        pending = self._pending
        due = (place + 1 for place, instant in enumerate(pending) if instant.deadline <= now)
        ready = max(0, len(pending) - MOST_PENDING, *due)
        while ready < len(pending) and self._is_whole(pending[ready]):
            ready += 1
        if ready:
            self._released_us = pending[ready - 1].time_us
            self._released_sources = set(pending[ready - 1].samples)
        released = self._before_jump + pending[:ready]
        self._before_jump, self._pending = [], pending[ready:]
        return released

    @property
    def _near_us(self) -> float:
        shortest = min(clock.period_us for clock in self._clocks.values())
        return max(SAME_INSTANT_US, min(NEAR_PERIODS * shortest, LONGEST_SKEW_US))

    def _is_whole(self, instant: Instant) -> bool:
        """A slower source is not awaited between its frames."""
        absent = (c for source, c in self._clocks.items() if source not in instant.samples)
        return all(
            any(0 < instant.time_us - t < c.period_us - self._near_us for t in _last(c))
            for c in absent
        )

    def _instant_for(self, source: str, sample: PmuSample) -> Instant | None:
        """Find or make a sample's instant. Return None if that has been released."""
        time_us, pending, near = sample.time_us, self._pending, self._near_us
        reach = SAME_INSTANT_US if source in self._released_sources else near
        if time_us <= self._released_us + reach:
            return None
        place = bisect_left(pending, time_us, key=lambda each: each.time_us)
        around = pending[max(0, place - 1) : place + 1]
        for instant in sorted(around, key=lambda each: abs(each.time_us - time_us)):
            own = instant.samples.get(source)
            if abs((own or instant).time_us - time_us) <= (SAME_INSTANT_US if own else near):
                if abs(instant.time_us - time_us) > SAME_INSTANT_US and _is_on_schedule(sample):
                    instant.time_us = time_us
                return instant
        pending.insert(place, instant := Instant(time_us))
        return instant

    def _is_out_of_step(self, sample: PmuSample, now: float) -> bool:
        if self._newest is None:
            return False
        newest_us, arrived = self._newest
        slack = JUMP_SECONDS + sample.configuration.period_seconds
        ahead = (sample.time_us - newest_us) / MICROSECONDS - (now - arrived)
        oldest_us = self._pending[0].time_us if self._pending else newest_us
        return ahead > slack or (oldest_us - sample.time_us) / MICROSECONDS > slack

    def _is_from_the_future(self, clock: _Clock, now: float) -> bool:
        return self._error_seconds(clock, now) > FUTURE_SECONDS and any(
            other.synchronised and abs(self._error_seconds(other, now)) <= ON_TIME_SECONDS
            for other in self._in_step(now)
        )

    def _error_seconds(self, clock: _Clock, now: float) -> float:
        """How far its last timestamp was ahead of this machine's clock."""
        return clock.offset_seconds + now - self._wall_clock()

    def _admit(self, source: str, sample: PmuSample, now: float) -> None:
        clock, time_us = self._clocks[source], sample.time_us
        if (instant := self._instant_for(source, sample)) is None:
            self._count(source, "repeated" if time_us in clock.used else "late")
            return
        if source in instant.samples:
            self._count(source, "repeated")
            return
        instant.samples[source] = sample
        clock.used.append(time_us)
        self._count(source, "used")
        # An unsynchronised clock may be ahead, and must not make the synchronised ones late.
        leads = clock.synchronised or not any(each.synchronised for each in self._in_step(now))
        if leads:
            instant.deadline = min(instant.deadline, now + self._wait)
        if self._newest is None or (leads and time_us > self._newest[0]):
            self._newest = time_us, now

    def _in_step(self, now: float) -> list[_Clock]:
        return [
            c for c in self._clocks.values() if c.alive_until > now and c.out_of_step_since is None
        ]

    def _agreeing(self, clock: _Clock, now: float) -> dict[str, _Clock]:
        return {
            source: other
            for source, other in self._clocks.items()
            if other.alive_until > now
            and other.out_of_step_since is not None
            and abs(other.offset_seconds - clock.offset_seconds) <= JUMP_SECONDS
        }

    def _should_follow(self, clock: _Clock, now: float) -> bool:
        def credibility(clocks: list[_Clock]) -> tuple[int, bool, int]:
            on_time = any(abs(self._error_seconds(c, now)) <= JUMP_SECONDS for c in clocks)
            return sum(c.synchronised for c in clocks), on_time, len(clocks)

        if not (staying := self._in_step(now)):
            return True
        lasting = (
            clock.out_of_step_since is not None
            and now - clock.out_of_step_since >= JUMP_CONFIRMATION_SECONDS
        )
        return lasting and credibility([*self._agreeing(clock, now).values()]) > credibility(
            staying
        )

    def _follow(self, clock: _Clock, now: float) -> None:
        self.jumps += 1
        self._before_jump += self._pending
        self._pending, self._released_us, self._newest = [], -math.inf, None
        for source, other in self._agreeing(clock, now).items():
            out_of_step_sample, other.out_of_step_sample, other.out_of_step_since = (
                other.out_of_step_sample,
                None,
                None,
            )
            other.used.clear()
            if out_of_step_sample:
                self._admit(source, out_of_step_sample, now)


def _last(clock: _Clock) -> Iterator[int]:
    """Yield the timestamps of a source's latest frames, one of which precedes a pending instant."""
    return islice(reversed(clock.used), 16)


def _is_on_schedule(sample: PmuSample) -> bool:
    """The standard spaces a second's frames evenly from its start."""
    period_us = min(sample.configuration.period_seconds, 1.0) * MICROSECONDS or 1.0
    return abs(math.remainder(sample.time_us % MICROSECONDS, period_us)) <= SAME_INSTANT_US
