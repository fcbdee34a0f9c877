"""Decides which configurations get a leverage analysis, when every snapshot may bring a new one.

A steady configuration always does. A transient one does, as long as transient ones are rare.
"""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

from lavgrid import Configuration, Flags, Result, Switching
from lavgrid._service import Cache
from lavstream.messages import Origin
from lavstream.worker.analysis.backlog import AnalysisRequest, Backlog

STEADY_SNAPSHOTS = 5
"""If 1% of 10,000 meters drop out at random, one is out this long once in a million snapshots."""

SWITCHINGS_WATCHED = 64

BURST = 32
"""Transient configurations that a quiet stream may bring at once."""

QUIET_SECONDS = 10.0
"""Each such time without a transient configuration earns the analysis of one more."""

REFUSALS_REMEMBERED = 4


def switching_key(switching: Switching) -> str:
    """A key that ignores the order of the lists. A branch spelled two ways gives two keys."""
    tables = switching.open_ends, switching.taps, switching.shunts
    lists = switching.open, switching.closed, *(table.items() for table in tables)
    return repr([sorted(each) for each in lists])


class TokenBucket:
    """A rate limit that refused requests also drain, so that lasting churn is granted nothing."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock, self._then = clock, clock()
        self._tokens = float(BURST)
        self._refused: deque[str] = deque(maxlen=REFUSALS_REMEMBERED)

    def grants(self, topology: str) -> bool:
        """Whether the configuration with this fingerprint may be analysed now."""
        now = self._clock()
        self._tokens = min(BURST, self._tokens + (now - self._then) / QUIET_SECONDS)
        self._then = now
        if self._tokens >= 1:
            self._tokens -= 1
            return True
        # A repeated refusal drains nothing, or one flickering meter would never be analysed.
        if topology not in self._refused:
            self._refused.append(topology)
            self._tokens = 0.0
        return False


@dataclass
class _SteadyDetector:
    """Finds the steady configuration in the latest snapshots of one switching state."""

    missing: deque[tuple[str, ...]] = field(default_factory=lambda: deque(maxlen=STEADY_SNAPSHOTS))
    steady: Configuration | None = None

    def on_result(self, configuration: Configuration) -> bool:
        """Whether this changes the steady configuration, which lacks the meters that stay out."""
        self.missing.append(configuration.missing)
        if len(self.missing) < STEADY_SNAPSHOTS:
            return False
        lasting = set(configuration.missing).intersection(*self.missing)
        out = tuple(name for name in configuration.missing if name in lasting)
        if self.steady is not None and self.steady.missing == out:
            return False
        self.steady = Configuration(configuration.switching, out)
        return True


class AdmissionPolicy:
    """Sees every result of a grid, and queues the configurations that are worth an analysis.

    Args:
        backlog: The queue to fill.
        clock: Gives the time in seconds.
    """

    def __init__(self, backlog: Backlog, clock: Callable[[], float] = time.monotonic) -> None:
        self._backlog, self._transient_tokens = backlog, TokenBucket(clock)
        self._revision_tokens = TokenBucket(clock)
        """For steady configurations that no snapshot had, after a switching state's first."""
        self._detectors: Cache[_SteadyDetector] = Cache(SWITCHINGS_WATCHED)
        self._last: Result | None = None
        self._before: Flags | Configuration | None = None
        self.steady: Configuration | None = None
        """The steady configuration in force."""

    def on_result(self, result: Result, source: Origin, wanted: bool) -> None:
        """Queue what a result calls for, and update `steady`.

        Args:
            result: The latest result.
            source: Where its snapshot was read.
            wanted: Whether its configuration lacks a plan or a report, and is not being analysed.
        """
        configuration, topology = result.configuration, result.flags.topology
        if (last := self._last) and last.flags.topology != topology:
            self._before = last.flags if last.flags.analysis == "current" else last.configuration
        self._last = result

        key = switching_key(configuration.switching)
        detector = self._detectors.fetch(key, _SteadyDetector)
        first = detector.steady is None
        changed = detector.on_result(configuration)
        is_steady = detector.steady is not None and detector.steady.missing == configuration.missing
        if is_steady and (changed or wanted):
            self._backlog.add(
                AnalysisRequest(topology, configuration, source, self._before, steady=True)
            )
        elif wanted and (
            result.flags.analysis == "current"
            or topology in self._backlog
            or self._transient_tokens.grants(topology)
        ):
            self._backlog.add(AnalysisRequest(topology, configuration, source, self._before))
        if (
            changed
            and detector.steady
            and not is_steady
            and (first or self._revision_tokens.grants(topology))
        ):
            self._backlog.put(
                key, AnalysisRequest("", detector.steady, source, self.steady, steady=True)
            )
        self.steady = detector.steady or self.steady
