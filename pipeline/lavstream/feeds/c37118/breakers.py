"""What the digital channels say of their breakers, and for how long that stays sure."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from lavstream.feeds.c37118.mapping import Breaker
from lavstream.feeds.indications import Indication
from lavstream.feeds.scada.assembler import Position
from lavstream.feeds.scada.point_map import MappedPoint


class Level(NamedTuple):
    is_high: bool
    is_timely: bool = True
    """False if the PMU has lost its clock: the level is real, but may be of another instant."""


class Breakers:
    """Tracks breakers. An absent or invalid digital's last level is sure for `hold_seconds`."""

    def __init__(self, branches: Mapping[str, tuple[Breaker, ...]], hold_seconds: float) -> None:
        self._hold_seconds = hold_seconds
        self._breakers: dict[str, Breaker] = {}
        self.positions: dict[str, Position] = {}
        """The last known, by `CHANNEL BRANCH`."""
        for branch, breakers in branches.items():
            for each in breakers:
                point = MappedPoint("breaker", branch, each.bus, 1 if each.closed_when else -1)
                key = f"{each.channel} {branch}"
                self._breakers[key], self.positions[key] = each, Position(point)
        self.channels = tuple({each.channel: None for each in self._breakers.values()})
        self._sure_at: dict[str, float] = {}

    def update(
        self, levels: Mapping[str, Level], now: float
    ) -> tuple[list[Indication], tuple[str, ...]]:
        """Take one instant's digitals. `now` is in seconds.

        Returns:
            What is known of each breaker, and the channels whose last level stands in for them.
        """
        held: dict[str, None] = {}
        for key, breaker in self._breakers.items():
            last, level = self.positions[key], levels.get(breaker.channel)
            value = last.value if level is None else float(level.is_high == breaker.closed_when)
            if level and level.is_timely:
                self._sure_at[key], sure = now, True
            else:
                if value != last.value:
                    self._sure_at.pop(key, None)
                if sure := now - self._sure_at.get(key, -math.inf) < self._hold_seconds:
                    held[breaker.channel] = None
            if (value, sure) != (last.value, last.sure):
                self.positions[key] = Position(last.point, value, sure)
        return [position.indication() for position in self.positions.values()], tuple(held)
