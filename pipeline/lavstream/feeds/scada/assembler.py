"""Assembly of snapshots from the latest value of each SCADA point. No I/O and no clock."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Literal

from lavgrid import Snapshot
from lavgrid._service import Reading
from lavstream.feeds.indications import Indication, doubt_about, switching_of
from lavstream.feeds.overrides import Overrides
from lavstream.feeds.scada.point_map import MappedPoint, PointMap

UpdateOutcome = Literal["taken", "invalid", "late", "unmapped", "unreadable"]

Value = Reading | tuple[float | None, float | None] | None

NORMAL = -1.0
"""The position of a breaker that is taken to be as in the network file."""


@dataclass(frozen=True)
class Rules:
    """The timing rules by which points become snapshots."""

    scan_seconds: float
    """The time between snapshots."""
    max_age_seconds: float
    """A reading older than this is left out."""
    settle_seconds: float
    """For this long after a breaker moves, readings from before the move are marked invalid."""
    keep_last: bool = False
    """The last known position of a point in doubt counts as sure."""
    withhold: bool = False
    """There is no snapshot while a position is not sure."""


@dataclass(frozen=True)
class Position:
    """The state of a breaker, tap or shunt. It is reported on change, so it never expires."""

    point: MappedPoint
    value: float | None = None
    """The last valid value. `sure` says whether it is known to be current."""
    sure: bool = False
    time: float | None = None

    def indication(self, keep_last: bool = False) -> Indication:
        point, value = self.point, None if self.value == NORMAL and self.is_breaker else self.value
        assert point.kind != "meter"
        sure = self.sure or (keep_last and value is not None)
        return Indication(point.kind, point.name, point.bus, value, sure)

    @property
    def is_breaker(self) -> bool:
        return self.point.kind == "breaker"


@dataclass(frozen=True)
class _LastReading:
    value: Value
    valid: bool
    time: float


class Assembler:
    """Holds the latest value of each point. All times are seconds on one clock.

    Args:
        points: What each point measures.
        rules: When readings expire or become invalid.
        overrides: The positions that an operator has set, if any.
    """

    def __init__(self, points: PointMap, rules: Rules, overrides: Overrides | None = None) -> None:
        self.rules, self._overrides = rules, overrides or Overrides()
        self._points = points
        self._names_meters = any(point.kind == "meter" for point in points.values())
        self._readings: dict[str, _LastReading] = {}
        self.positions = {key: Position(p) for key, p in points.items() if p.kind != "meter"}
        self.moves = 0
        """How often a breaker has changed its position."""
        self._moved_at = self._settled_at = -math.inf

    def reading(
        self, key: str, value: Value, valid: bool, time: float, *, in_order: bool = False
    ) -> UpdateOutcome:
        """Store a meter's value. If the map names no meter, a point's key is its meter's id.

        With `in_order`, the caller knows that the value is newer than the one that is held.
        """
        point = self._points.get(key)
        if point is None and self._names_meters:
            return "unmapped"
        name = point.name if point else key
        if (held := self._readings.get(name)) and time < held.time and not in_order:
            return "late"
        if point and isinstance(value, tuple) and value[0] is not None:
            value = (point.offset + point.scale * value[0], value[1])
        elif point and isinstance(value, float | int):
            value = point.convert(value)
        self._readings[name] = _LastReading(value, valid, time)
        return "taken" if valid else "invalid"

    def position(self, key: str, value: float | None, time: float, now: float) -> UpdateOutcome:
        """Store a converted position. None means intermediate, unknown or invalid."""
        held = self.positions[key]
        if held.time is not None and time < held.time:
            return "late"
        if value is None or not math.isfinite(value):
            self.positions[key] = replace(held, sure=False, time=time)
            return "invalid"
        self.positions[key] = Position(held.point, value, True, time)
        # A mapped breaker's first position is not a move.
        first = held.value is None and key in self._points
        if held.is_breaker and value != held.value and not first:
            self.moves += 1
            self._moved_at = max(self._moved_at, time)
            self._settled_at = now + self.rules.settle_seconds
        return "taken"

    def invalidate(self, keys: Iterable[str]) -> None:
        """Drop these points' readings and mark their positions uncertain: updates may be lost."""
        for key in keys:
            if key in self.positions:
                self.positions[key] = replace(self.positions[key], sure=False, time=None)
            else:
                self._readings.pop(self._points[key].name if key in self._points else key, None)

    def uncertain_positions(self) -> list[Position]:
        return [position for position in self.positions.values() if not position.sure]

    def uncertainty(self) -> str | None:
        """Name the positions in doubt that no operator has set. Return None if there are none."""
        return doubt_about(self._indications(keep_last=False))

    def unreported_points(self) -> list[str]:
        """Return the names of the map's points for which no value is held."""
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
        """Return the current snapshot, or None if the rules withhold it."""
        switching, caveats = switching_of(self._indications(self.rules.keep_last))
        if self.rules.withhold and (switching.uncertain or caveats):
            return None
        oldest = now - self.rules.max_age_seconds
        self._readings = {name: r for name, r in self._readings.items() if r.time >= oldest}
        # Readings from before a breaker moved describe the old topology. A point that sends no
        # update during the settling time is taken to be unchanged.
        since = self._moved_at if now < self._settled_at else -math.inf
        return Snapshot(
            values={name: held.value for name, held in self._readings.items()},
            switching=switching,
            invalid=tuple(n for n, r in self._readings.items() if not r.valid or r.time < since),
            caveats=caveats,
        )

    def _indications(self, keep_last: bool) -> list[Indication]:
        return self._overrides.applied_to(
            held.indication(keep_last)
            for held in self.positions.values()
            if not (held.is_breaker and held.value == NORMAL and (held.sure or keep_last))
        )
