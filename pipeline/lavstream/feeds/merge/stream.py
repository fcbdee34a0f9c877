"""One feed's snapshots on their way into the merge, and what their times say of its rate."""

import math
from collections import deque
from typing import NamedTuple

from lavgrid import Snapshot

SAME_INSTANT_SECONDS = 0.001

USUAL_SCAN_SECONDS = 4.0
"""Stands in for a feed's period until it has sent two snapshots."""

MISSED_PERIODS = 3
LEAST_PATIENCE_SECONDS = 0.5
GAPS_KEPT = 32
MOST_WAITING = 10_000


class Arrival(NamedTuple):
    snapshot: Snapshot
    time: float
    """The snapshot's, in seconds since 1970."""
    arrived: float
    """On the caller's clock."""


class Stream:
    """The snapshots of one feed that wait, and the one that is in use."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.waiting: deque[Arrival] = deque(maxlen=MOST_WAITING)
        self.newest: Arrival | None = None
        self.current: Arrival | None = None
        self.has_phasors = False
        self.period = USUAL_SCAN_SECONDS
        self.patience = MISSED_PERIODS * USUAL_SCAN_SECONDS
        """The seconds without a snapshot after which the feed is lost."""
        self.outdated_until = -math.inf
        """Its snapshots from before this time may describe the grid as it was before a change."""
        self.phasors: dict[str, complex] = {}
        """The valid ones of `current`, turned to the steady reference."""
        self._gaps: deque[float] = deque(maxlen=GAPS_KEPT)

    def add(self, snapshot: Snapshot, now: float) -> None:
        arrival = Arrival(snapshot, snapshot.time.timestamp(), now)
        if self.newest and (gap := arrival.time - self.newest.time) > 0:
            self._gaps.append(gap)
            gaps = sorted(self._gaps)
            # A breaker shortens a gap between scans, and an outage lengthens one.
            self.period, longest = gaps[len(gaps) // 2], gaps[-2 if len(gaps) > 3 else -1]
            few = len(gaps) < 3 and not self.has_phasors
            usual = max(longest, USUAL_SCAN_SECONDS) if few else longest
            self.patience = max(MISSED_PERIODS * usual, LEAST_PATIENCE_SECONDS)
        self.has_phasors = self.has_phasors or tuple in map(type, snapshot.values.values())
        self.newest = arrival
        self.waiting.append(arrival)

    def is_speaking(self, now: float) -> bool:
        return bool(self.newest and (self.waiting or now - self.newest.arrived <= self.patience))

    def is_due(self, time: float) -> bool:
        """Tell whether a snapshot from this time or before is still to come."""
        return not self.newest or self.newest.time + self.period <= time + SAME_INSTANT_SECONDS
