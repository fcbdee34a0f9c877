"""Parsing of JSON point updates (readings and breaker events), and applying them."""

import json
from typing import Any

from lavgrid import Fault, InputError
from lavgrid._service import GOOD_QUALITIES, Reading, read_time
from lavstream.feeds.scada.assembler import NORMAL, Assembler, Position, UpdateOutcome
from lavstream.feeds.scada.point_map import MappedPoint

_STATES = {"open": 0.0, "closed": 1.0}
_SHAPES = '{"point": NAME, "value": NUMBER} or {"branch": NAME, "state": "open" or "closed"}'
_LARGEST_INTEGER = 10**300
"""A larger one may not fit a float."""


def split_updates(payload: bytes) -> list[Any]:
    """Return a message's updates: one, or a list. Invalid JSON gives [None]."""
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        document = None
    return document if isinstance(document, list) else [document]


class PointUpdates:
    """Applies JSON updates to an assembler. Those for another grid count as unmapped."""

    def __init__(self, assembler: Assembler, grid: str) -> None:
        self._assembler, self._grid = assembler, grid
        self._keys: dict[tuple[str, str | None], str] = {}
        self._spellings: dict[str, str] = {}
        for key, position in assembler.positions.items():
            if position.point.kind == "breaker":
                self._register(key, position.point)

    def apply(self, update: Any, sent: float, now: float) -> UpdateOutcome:
        """Apply one update. `sent` is its message's time in seconds. Raises InputError."""
        if not isinstance(update, dict):
            raise InputError(Fault(f"expected {_SHAPES}"))
        if update.get("grid", self._grid) != self._grid:
            return "unmapped"
        by_branch = "branch" in update and "point" not in update
        key = self._breaker(update) if by_branch else _name(update, "point")
        # A clock that runs ahead must not make all later updates seem late.
        latest = min(sent, now)
        if key not in self._assembler.positions:
            time = min(latest, _time(update, sent))
            return self._assembler.reading(key, _reading(key, update), _is_good(update), time)
        try:
            time, position = min(latest, _time(update, sent)), self._position(key, update)
        except InputError:
            self._assembler.position(key, None, latest, now)  # It may have moved.
            raise
        return self._assembler.position(key, position if _is_good(update) else None, time, now)

    def _position(self, key: str, update: dict[str, Any]) -> float | None:
        point, value = self._assembler.positions[key].point, _value(update)
        if isinstance(value, bool) or _is_number(value):
            return point.convert(float(value))
        word = str(value).strip().lower() if point.kind == "breaker" else None
        if word == "normal" and key == str(point):
            return NORMAL
        return _STATES.get(word or "")

    def _breaker(self, update: dict[str, Any]) -> str:
        """Return the key of an event's breaker, and register the breaker if the map lacks it."""
        branch = _name(update, "branch")
        branch = self._spellings.get(branch, branch)
        bus = None if update.get("bus") is None else _name(update, "bus")
        if (branch, bus) not in self._keys:
            point = MappedPoint("breaker", branch, bus)
            self._assembler.positions[str(point)] = Position(point)
            self._register(str(point), point)
        return self._keys[branch, bus]

    def _register(self, key: str, point: MappedPoint) -> None:
        """Index a breaker under both spellings of its branch, FROM-TO and TO-FROM."""
        ends = point.name.split("-")
        for spelling in (point.name, "-".join([*ends[1::-1], *ends[2:]])):
            branch = self._spellings.setdefault(spelling, point.name)
        self._keys.setdefault((branch, point.bus), key)


def _name(update: dict[str, Any], field: str) -> str:
    name = update.get(field)
    if type(name) not in (str, int) or not str(name) or not str(name).isprintable():
        raise InputError(Fault(f"expected {_SHAPES}"))
    return str(name)


def _value(update: dict[str, Any]) -> Any:
    if "value" not in update and "state" not in update:
        raise InputError(Fault(f"expected {_SHAPES}"))
    return update.get("value", update.get("state"))


def _is_good(update: dict[str, Any]) -> bool:
    marks = (update.get(field) for field in ("valid", "quality"))
    return all(mark is None or str(mark).lower() in GOOD_QUALITIES for mark in marks)


def _time(update: dict[str, Any], default: float) -> float:
    if (given := update.get("time")) is None:
        return default
    return read_time(given if _is_number(given) else f"{given!s:.100}").timestamp()


def _is_number(part: Any) -> bool:
    return type(part) is float or (type(part) is int and abs(part) < _LARGEST_INTEGER)


def _reading(key: str, update: dict[str, Any]) -> Reading | None:
    value = _value(update)
    if value is None or _is_number(value):
        return None if value is None else float(value)
    if isinstance(value, list) and len(value) == 2 and all(map(_is_number, value)):
        return float(value[0]), float(value[1])
    if isinstance(value, bool) or str(value).strip().lower() in _STATES:
        raise InputError(Fault(f"{key!r:.60} is {value}, but no map ties it to a breaker"))
    raise InputError(Fault("expected a number, [magnitude, angle] or null", "value"))
