"""The switching state of branches, derived from the digital channels of their breakers."""

from collections.abc import Mapping
from dataclasses import dataclass

from lavgrid import Switching
from lavstream.feeds.c37118.mapping import Breaker


@dataclass(frozen=True)
class BreakerStates:
    """The switching state at one instant, and which parts of it are missing or old."""

    switching: Switching
    unknown: tuple[str, ...]
    """Branches whose state is unknown. If there are any, `switching` is incomplete."""
    held: tuple[str, ...]
    """Digital channels whose last valid level was used instead of a current one."""


class Breakers:
    """Tracks breakers. An absent or invalid digital keeps its last level for `hold_seconds`."""

    def __init__(self, branches: Mapping[str, tuple[Breaker, ...]], hold_seconds: float) -> None:
        self._branches, self._hold_seconds = branches, hold_seconds
        self.channels = tuple({b.channel: None for each in branches.values() for b in each})
        self._last: dict[str, tuple[bool, float]] = {}

    def update(self, levels: Mapping[str, bool], now: float) -> BreakerStates:
        """Return the state that one instant's valid digitals give. `now` is in seconds."""
        self._last |= {channel: (level, now) for channel, level in levels.items()}
        held = {
            channel: level
            for channel, (level, when) in self._last.items()
            if channel not in levels and now - when < self._hold_seconds
        }
        known = held | dict(levels)
        opened, closed, unknown, open_ends = [], [], [], {}
        for branch, breakers in self._branches.items():
            reporting = [each for each in breakers if each.channel in known]
            ends = {each.bus for each in reporting if known[each.channel] != each.closed_when}
            if None in ends or len(ends) > 1:
                opened.append(branch)
            elif any(each not in reporting and each.bus not in ends for each in breakers):
                unknown.append(branch)
            elif ends:
                open_ends[branch] = str(*ends)
            else:
                closed.append(branch)  # The network file may have it out of service.
        switching = Switching(tuple(opened), tuple(closed), open_ends)
        return BreakerStates(switching, tuple(unknown), tuple(held))
