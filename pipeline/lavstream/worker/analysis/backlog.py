"""A bounded priority queue of the configurations that wait for a leverage analysis."""

from collections.abc import Hashable
from dataclasses import dataclass

from lavgrid import Configuration, Flags
from lavstream.messages import Origin

CAPACITY = 64
"""Meters that drop out at random can bring a new configuration with every snapshot."""


@dataclass
class AnalysisRequest:
    """A configuration to analyse, with its fingerprint as `topology`."""

    topology: str
    """Empty for a steady configuration that no snapshot had exactly."""
    configuration: Configuration
    source: Origin
    """The first snapshot that asked."""
    before: Flags | Configuration | None = None
    """What the report is compared with: flags that were current, or else their configuration."""
    steady: bool = False
    uses: int = 1


class Backlog:
    """A queue without repeats: steady configurations first, then the most used, then the latest.

    Args:
        capacity: The most requests to hold. Beyond it, the least urgent is dropped.
    """

    def __init__(self, capacity: int = CAPACITY) -> None:
        self._capacity = capacity
        self._waiting: dict[
            Hashable, AnalysisRequest
        ] = {}  # From the least to the most recently used.

    def __len__(self) -> int:
        return len(self._waiting)

    def __contains__(self, topology: str) -> bool:
        return topology in self._waiting

    def add(self, request: AnalysisRequest) -> None:
        """Queue a request, or add its uses to the one that waits for the same configuration."""
        if earlier := self._waiting.get(request.topology):
            earlier.uses += request.uses
            earlier.steady |= request.steady
        self.put(request.topology, earlier or request)

    def put(self, key: Hashable, request: AnalysisRequest) -> None:
        """Queue a request in place of any that waits under this key."""
        self._waiting.pop(key, None)
        if len(self) == self._capacity:
            # The newcomer always gets in, since it may be the configuration that stays.
            del self._waiting[min(self._waiting, key=self._urgency)]
        self._waiting[key] = request

    def take(self) -> AnalysisRequest:
        """Remove and return the most urgent request."""
        return self._waiting.pop(max(reversed(self._waiting), key=self._urgency))

    def _urgency(self, key: Hashable) -> tuple[bool, int]:
        request = self._waiting[key]
        return request.steady, request.uses
