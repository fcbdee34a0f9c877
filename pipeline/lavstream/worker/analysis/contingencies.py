"""The queue of single-branch outages of the steady configuration, to analyse ahead of time."""

import logging
from collections import deque
from dataclasses import dataclass

from lavgrid import Configuration, Network
from lavgrid._service import Cache, closed_branches, with_outage
from lavstream.worker.analysis.admission import switching_key
from lavstream.worker.analysis.memory_cache import ReportCache

log = logging.getLogger(__name__)

CACHE_BYTES = 256 << 20

ROUNDS_KEPT = 8
"""Rounds are resumed, so that a chattering breaker does not restart them each time."""


@dataclass
class _Round:
    base: Configuration
    branches: deque[str]
    size: int = 0


class OutageQueue:
    """The outages that are still to be analysed, and in `reports` those that have been.

    Args:
        network: The grid's network.
        limit: The most bytes of reports to keep.
    """

    def __init__(self, network: Network, limit: int = CACHE_BYTES) -> None:
        self._network, self._limit = network, limit
        self.reports = ReportCache(limit)
        self._rounds: Cache[_Round] = Cache(ROUNDS_KEPT)
        self.follow(Configuration())

    def __len__(self) -> int:
        return len(self._round.branches)

    def follow(self, base: Configuration) -> None:
        """From now on, work on the outages of this configuration."""
        self._round = self._rounds.fetch(
            f"{switching_key(base.switching)} {base.missing}",
            lambda: _Round(base, deque(closed_branches(self._network, base.switching))),
        )

    def take(self) -> Configuration:
        """Remove the next outage from the queue, and return its configuration."""
        return with_outage(self._network, self._round.base, self._round.branches.popleft())

    def spend(self, size: int) -> None:
        """Count a report of `size` bytes. End the round if the next would evict one of its own."""
        self._round.size += size
        if self._round.size + size > self._limit and len(self):
            log.warning("no room to analyse %d more outages ahead of time", len(self))
            self._round.branches.clear()
