"""Snapshots from single points, as SCADA systems report them. No I/O, and no clock of its own."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

from lavgrid.formats.networks.builder import listed
from lavgrid.grid.switching import Switching, Tap
from lavgrid.measurement.snapshot import Reading, Snapshot
from lavstream.feeds.scada.point_map import Point, PointMap

Outcome = Literal["taken", "invalid", "late", "unmapped", "unreadable"]

Value = Reading | tuple[float | None, float | None] | None

NORMAL = -1.0
"""The position of a breaker that is taken to be as in the network file."""

MOST_NAMED = 5


@dataclass(frozen=True)
class Rules:
    scan_seconds: float
    max_age_seconds: float
    settle_seconds: float
    """After a breaker moves, for how long the readings from before are `invalid`."""
    keep_last: bool = False
    """Whether a position in doubt counts as the last one known, or holds snapshots back."""


@dataclass(frozen=True)
class Position:
    """Of a breaker, a tap or a shunt. It is reported when it changes, and so it does not age."""

    point: Point
    value: float | None = None
    """The last that was sure."""
    sure: bool = False
    time: float | None = None


@dataclass(frozen=True)
class _Held:
    value: Value
    valid: bool
    time: float


class Assembler:
    """The last word of each point. Times are seconds on any one clock."""

    def __init__(self, points: PointMap, rules: Rules) -> None:
        self.rules = rules
        self._points = points
        self._names_meters = any(point.kind == "meter" for point in points.values())
        self._readings: dict[str, _Held] = {}
        self.positions = {key: Position(p) for key, p in points.items() if p.kind != "meter"}
        self.moves = 0
        """How often a breaker has changed its position."""
        self._moved_at = self._settled_at = -math.inf

    def reading(self, key: str, value: Value, valid: bool, time: float) -> Outcome:
        """Take a meter's value. If the map names no meter, a point's key is its meter's id."""
        point = self._points.get(key)
        if point is None and self._names_meters:
            return "unmapped"
        name = point.name if point else key
        if (held := self._readings.get(name)) and time < held.time:
            return "late"
        if point and isinstance(value, tuple) and value[0] is not None:
            value = (point.offset + point.scale * value[0], value[1])
        elif point and isinstance(value, float | int):
            value = point.convert(value)
        self._readings[name] = _Held(value, valid, time)
        return "taken" if valid else "invalid"

    def position(self, key: str, value: float | None, time: float, now: float) -> Outcome:
        """Take a converted position, or None for one that is between two, unknown or invalid."""
        held = self.positions[key]
        if held.time is not None and time < held.time:
            return "late"
        if value is None or not math.isfinite(value):
            self.positions[key] = replace(held, sure=False, time=time)
            return "invalid"
        self.positions[key] = Position(held.point, value, True, time)
        # The first word on a mapped breaker is no news: nothing went out without it.
        first = held.value is None and key in self._points
        if held.point.kind == "breaker" and value != held.value and not first:
            self.moves += 1
            self._moved_at = max(self._moved_at, time)
            self._settled_at = now + self.rules.settle_seconds
        return "taken"

    def lose(self, keys: Iterable[str]) -> None:
        """These points may have changed unheard."""
        for key in keys:
            if key in self.positions:
                self.positions[key] = replace(self.positions[key], sure=False, time=None)
            else:
                self._readings.pop(self._points[key].name if key in self._points else key, None)

    def doubts(self) -> list[Position]:
        return [position for position in self.positions.values() if not position.sure]

    def doubt(self) -> str | None:
        names = [str(position.point) for position in self.doubts()]
        return f"no sure position of {listed(names, MOST_NAMED)}" if names else None

    def unheard(self) -> list[str]:
        """The map's points of which no report is held."""
        return [
            f"{key} ({point})"
            for key, point in self._points.items()
            if (
                point.name not in self._readings
                if point.kind == "meter"
                else self.positions[key].time is None
            )
        ]

    def snapshot(self, now: float) -> Snapshot | None:
        """None while the switching state is not known."""
        if any(doubt.value is None or not self.rules.keep_last for doubt in self.doubts()):
            return None
        oldest = now - self.rules.max_age_seconds
        self._readings = {name: r for name, r in self._readings.items() if r.time >= oldest}
        # What was read before a breaker moved describes another grid. A point that then stays
        # quiet through the settling time has not changed.
        since = self._moved_at if now < self._settled_at else -math.inf
        return Snapshot(
            values={name: held.value for name, held in self._readings.items()},
            switching=_switching(self.positions),
            invalid=tuple(n for n, r in self._readings.items() if not r.valid or r.time < since),
        )


def _switching(positions: Mapping[str, Position]) -> Switching:
    """Closed branches are listed too, for the network file may have them out of service."""
    open_at: dict[str, set[str | None]] = {}
    taps: dict[str, Tap] = defaultdict(Tap)
    shunts: dict[str, float] = defaultdict(float)
    for position in positions.values():
        point, value = position.point, position.value
        assert value is not None
        match point.kind:
            case "breaker" if value != NORMAL:
                open_at.setdefault(point.name, set()).update(() if value else [point.bus])
            case "ratio":
                taps[point.name] = replace(taps[point.name], ratio=value)
            case "shift":
                taps[point.name] = replace(taps[point.name], shift_deg=value)
            case "shunt":
                shunts[point.name] += value
    one_end = {name: bus for name, ends in open_at.items() for bus in ends if bus and ends == {bus}}
    return Switching(
        open=tuple(name for name, ends in open_at.items() if ends and name not in one_end),
        closed=tuple(name for name, ends in open_at.items() if not ends),
        open_ends=one_end,
        taps=dict(taps),
        shunts=dict(shunts),
    )
