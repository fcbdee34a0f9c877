"""Joins the snapshots of several feeds by their times. No I/O and no clock."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from lavgrid import Snapshot, Switching
from lavstream.feeds.merge.angles import AngleReference
from lavstream.feeds.merge.steps import StepDetector
from lavstream.feeds.merge.stream import SAME_INSTANT_SECONDS, Arrival, Stream
from lavstream.feeds.merge.switching import JointSwitching
from lavstream.feeds.overrides import Overrides
from lavstream.feeds.scada.assembler import Value
from lavstream.feeds.warning_log import WarningLog
from lavstream.halves import Halves

SLOWEST_PACE_SECONDS = 0.5
"""A feed of phasors with a longer period does not set the pace: a breaker would wait for it."""

FASTER_SHARE = 0.75
"""Another feed takes over the pace only if its period is less than this share of the present."""

LONGEST_LEAD_SECONDS = 5.0
"""A snapshot that has waited so long for the others to reach its time comes from a wrong clock."""

LONGEST_SETTLE_SECONDS = 2.0
LATE_SCAN_PERIODS = 1.5


@dataclass(frozen=True)
class MergeRules:
    """How feeds are joined. Times are in seconds."""

    rate: Literal["pmu", "scan"] = "pmu"
    wait_seconds: float = 0.2
    """How long an instant waits for a feed that is due."""
    settle_seconds: float | None = None
    """After a change, scans are outdated for so long. None is one scan, but 2 s at most."""
    max_age_seconds: float | None = None
    """A feed whose last snapshot is older is lost. None is three of its periods."""
    reference: str | None = None
    """The phasor whose angle is 0. With None, the median of the phasors stays where it began."""
    keep_angles: bool = False
    """Leave the angles turning as the fastest feed sends them."""


class Merger:
    """Gives a snapshot for each frame of the fastest PMUs, or without any for each scan.

    Every `now` is in seconds on the caller's clock, which need not agree with the snapshots' times.

    Args:
        feeds: Their names, for caveats and warnings.
        rules: How to join them.
        overrides: The positions that an operator has set.
        warnings: Takes the warnings.
    """

    def __init__(
        self, feeds: Sequence[str], rules: MergeRules, overrides: Overrides, warnings: WarningLog
    ) -> None:
        self._streams = {name: Stream(name) for name in feeds}
        self._rules, self._warnings = rules, warnings
        self._switching = JointSwitching(overrides)
        self._angles, self._steps = AngleReference(), StepDetector()
        self._halves = Halves("give each feed a topic of its own")
        self._pace: Stream | None = None
        self._last_leader: Stream | None = None
        self._time = self._scanned_at = -math.inf
        self._reference_angle = 0.0
        self._last_switching: Switching | None = None
        self.lost: list[str] = list(feeds)
        self.outdated: list[str] = []
        """The feeds whose readings were left out of the last snapshot, for each cause."""

    def add(self, feed: str, snapshot: Snapshot, now: float) -> None:
        """Queue one feed's next snapshot, which must not be in the compact form."""
        self._streams[feed].add(self._halves.checked(feed, snapshot), now)

    def recall(self, feed: str, snapshot: Snapshot) -> None:
        """Take the last known positions from a snapshot that a feed sent before the merge began."""
        self._switching.update(feed, snapshot.switching)

    def release(self, now: float) -> Iterator[Snapshot]:
        """Yield the snapshots that are ready. Call it after `add`, and regularly."""
        while leader := self._leader(now):
            if snapshot := self._advance(leader, now):
                yield snapshot

    def _leader(self, now: float) -> Stream | None:
        """The stream whose first waiting snapshot gives the next instant, if that is ready."""
        streams = self._streams.values()
        fast = [
            s
            for s in streams
            if s.has_phasors and s.period <= SLOWEST_PACE_SECONDS and s.is_speaking(now)
        ]
        best, pace = min(fast, key=lambda s: s.period, default=None), self._pace
        if not best or not pace or pace not in fast or best.period < FASTER_SHARE * pace.period:
            self._pace = pace = best
        ready = [s for s in ([pace] if pace else streams) if s.waiting]
        if not ready:
            return None
        leader = min(ready, key=lambda s: (s.waiting[0].time, not s.has_phasors))
        _, time, arrived = leader.waiting[0]
        awaited = [s for s in streams if not pace or (s.has_phasors and s.is_speaking(now))]
        if now < arrived + self._rules.wait_seconds and any(s.is_due(time) for s in awaited):
            return None
        return leader

    def _advance(self, leader: Stream, now: float) -> Snapshot | None:
        before, (snapshot, time, _) = leader.current, leader.waiting[0]
        last = self._last_leader
        takes_over = leader is self._pace or not (last and last.is_speaking(now))
        # Time goes back at a leap second, or when a feed with another clock takes the lead.
        if (before and time < before.time) or (
            takes_over and time < self._time - LONGEST_LEAD_SECONDS
        ):
            self._time = self._scanned_at = -math.inf
            for stream in self._streams.values():
                stream.outdated_until = min(stream.outdated_until, time + stream.period)
        self._take(leader, time)
        if time <= self._time:
            leader.phasors = self._angles.placed(time, _phasors(snapshot), SAME_INSTANT_SECONDS)
            return None
        self._time, self._last_leader, news = time, leader, [leader]
        for stream in self._streams.values():
            while (
                stream is not leader and stream.waiting and _is_ripe(stream.waiting[0], time, now)
            ):
                self._take(stream, time)
                news += [stream] * (stream not in news)
        live = {s: s.current for s in self._streams.values() if s.current and self._is_live(s)}
        self._place_phasors(news, live)
        is_scan = self._is_scan(news, live)
        merged = self._merged(snapshot, live)
        switched, self._last_switching = merged.switching != self._last_switching, merged.switching
        return merged if self._rules.rate == "pmu" or is_scan or switched else None

    def _take(self, stream: Stream, time: float) -> None:
        stream.current = arrival = stream.waiting.popleft()
        if self._switching.update(stream.name, arrival.snapshot.switching):
            self._outdate_all_but(stream, min(arrival.time, time))

    def _outdate_all_but(self, witness: Stream | None, time: float) -> None:
        for stream in self._streams.values():
            if stream is not witness:
                settle = self._rules.settle_seconds
                if stream.has_phasors:  # Its timestamps say when it measured.
                    settle = 0.0
                elif settle is None:
                    settle = min(stream.period, LONGEST_SETTLE_SECONDS)
                until = time + settle - SAME_INSTANT_SECONDS
                stream.outdated_until = max(stream.outdated_until, until)

    def _is_live(self, stream: Stream) -> bool:
        assert stream.current
        age = self._time - stream.current.time
        return -SAME_INSTANT_SECONDS <= age <= (self._rules.max_age_seconds or stream.patience)

    def _place_phasors(self, news: list[Stream], live: dict[Stream, Arrival]) -> None:
        """Turn the new phasors to the steady reference, and see whether the grid has changed."""
        fresh: dict[str, complex] = {}
        for stream in (s for s in news if s.has_phasors and s in live):
            snapshot, time, _ = live[stream]
            phasors = _phasors(snapshot)
            # One feed measures the turn: the median of another's phasors moves differently.
            if phasors and not fresh and not self._angles.advance(time, phasors):
                for other in live:
                    other.phasors = {}
            stream.phasors = self._angles.placed(time, phasors, SAME_INSTANT_SECONDS)
            fresh |= stream.phasors
        if changed := self._steps.has_changed(fresh):
            self._outdate_all_but(None, self._time)
        self._angles.anchor({name: p for s in live for name, p in s.phasors.items()}, changed)

    def _is_scan(self, news: list[Stream], live: dict[Stream, Arrival]) -> bool:
        """Tell whether the slowest feed has sent a snapshot, or should have."""
        slowest = max(self._streams.values(), key=lambda s: (not s.has_phasors, s.period))
        period = slowest.period * (LATE_SCAN_PERIODS if slowest in live else 1)
        if slowest not in news and self._time - self._scanned_at < period - SAME_INSTANT_SECONDS:
            return False
        self._scanned_at = self._time
        self._steps.scanned()
        return True

    def _merged(self, leading: Snapshot, live: dict[Stream, Arrival]) -> Snapshot:
        self.lost = [name for name, stream in self._streams.items() if stream not in live]
        self.outdated = [s.name for s, arrival in live.items() if arrival.time < s.outdated_until]
        switching, caveats = self._switching.combined(self.lost)
        caveats += tuple(c for arrival in live.values() for c in arrival.snapshot.caveats)
        caveats += tuple(map(self._loss, self.lost))
        caveats += tuple(
            f"The grid has changed since {name} measured it, so its readings are left out and its "
            "positions may be old."
            for name in self.outdated
        )
        for stream in live:
            self._warnings.clear(("lost", stream.name))
        values, invalid = self._readings(live)
        caveats = tuple(dict.fromkeys(caveats))
        return Snapshot(values, switching, invalid, leading.grid, leading.time, caveats=caveats)

    def _readings(self, live: dict[Stream, Arrival]) -> tuple[dict[str, Value], tuple[str, ...]]:
        """Of a meter that several feeds have, the newest valid reading counts."""
        valid: dict[str, Value] = {}
        others: dict[str, Value] = {}
        marked: dict[str, None] = {}
        turn = self._output_turn(live)
        for stream, (snapshot, _, _) in sorted(live.items(), key=lambda each: each[1].time):
            invalid, outdated = set(snapshot.invalid), stream.name in self.outdated
            marked |= dict.fromkeys(snapshot.invalid)
            for name, value in snapshot.values.items():
                if (phasor := stream.phasors.get(name)) is not None:
                    value = abs(phasor), math.degrees(cmath.phase(phasor * turn))
                unplaced = phasor is None and type(value) is tuple
                if outdated or unplaced or value is None or name in invalid:
                    others[name] = value
                    marked |= {} if value is None else {name: None}
                else:
                    valid[name] = value
        return others | valid, tuple(name for name in marked if name not in valid)

    def _output_turn(self, live: dict[Stream, Arrival]) -> complex:
        if self._rules.keep_angles:
            return cmath.rect(1, self._angles.turn)
        if name := self._rules.reference:
            if phasor := next(filter(None, (s.phasors.get(name) for s in live)), None):
                self._reference_angle = cmath.phase(phasor)
                self._warnings.clear("reference")
            elif any(stream.phasors for stream in live):
                text = f"the reference {name!r:.60} has no valid phasor: the others stand in for it"
                self._warnings.warn("reference", text)
        return cmath.rect(1, -self._reference_angle)

    def _loss(self, name: str) -> str:
        current = self._streams[name].current
        if current is None:
            text = f"There is no snapshot from {name} yet"
        else:
            age = self._time - current.time
            side = "behind" if age > 0 else "ahead of"
            self._warnings.warn(
                ("lost", name),
                f"{name} is left out: its last snapshot is {abs(age):.1f} s {side} the other feeds",
            )
            text = f"There is no current snapshot from {name}"
        return f"{text}."


def _is_ripe(arrival: Arrival, time: float, now: float) -> bool:
    overdue = now - arrival.arrived > LONGEST_LEAD_SECONDS
    return arrival.time <= time + SAME_INSTANT_SECONDS or overdue


def _phasors(snapshot: Snapshot) -> dict[str, complex]:
    """A snapshot's valid phasors."""
    invalid, phasors = set(snapshot.invalid), {}
    for name, value in snapshot.values.items():
        if isinstance(value, tuple) and name not in invalid:
            magnitude, degrees = value
            if magnitude is not None and degrees is not None and math.isfinite(magnitude + degrees):
                phasors[name] = cmath.rect(magnitude, math.radians(degrees))
    return phasors
