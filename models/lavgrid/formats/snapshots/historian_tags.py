"""The matching of a historian's tag names to meters, and to the two parts of a phasor."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from lavgrid.measurement.meter import UNITS, Meter

Part = Literal["whole", "mag", "ang"]

_WITH_UNIT = re.compile(r"(.*\S)\s[\[(]([^\[\]()]*)[\])]")
_HALF = re.compile(r"(.+)([-._ ])(mag|ang)(?:nitude|le)?", re.I)
_SPELLINGS = {"degrees": "deg", "degree": "deg", "°": "deg", "radians": "rad", "p.u.": "pu"}


class Series(NamedTuple):
    meter: str
    part: Part
    unit: str


class Tags:
    """Matches tags to meters. If no meters are given, every tag is taken as a meter's id."""

    def __init__(self, meters: Iterable[Meter], verbatim: Collection[str]) -> None:
        self._meters = {meter.id: meter for meter in meters}
        self._ids = {*self._meters, *verbatim}
        counts = Counter(name.casefold() for name in self._ids)
        self._folded = {name.casefold(): name for name in self._ids if counts[name.casefold()] == 1}

    def resolve(self, tags: Iterable[str]) -> dict[str, Series]:
        """`X.mag` is always half of a phasor. `X-Mag` is, if the other half is there."""
        guesses = {tag: self._guess(tag) for tag in tags}
        halves = {(half.meter, half.part) for _, half, _ in guesses.values()}
        return {
            tag: half if sure or {(half.meter, "mag"), (half.meter, "ang")} <= halves else whole
            for tag, (whole, half, sure) in guesses.items()
        }

    def is_foreign(self, series: Series) -> bool:
        return bool(self._meters) and series.meter not in self._ids

    def unit_fault(self, series: Series) -> str | None:
        """Why the unit that a table states is not the meter's. No value is ever converted."""
        meter = self._meters.get(series.meter)
        if meter is None or (abs(meter.scale) != 1 and series.part != "ang"):
            return None
        if series.part == "ang":
            column, own = "angle_unit", meter.angle_unit or "deg"
        else:
            column, own = "unit", meter.unit or next(iter(UNITS[meter.kind]))
        stated = _plain(series.unit)
        if stated == _plain(own) or stated not in _KNOWN_UNITS:
            return None
        return f"it is in {series.unit}, but meter {meter.id} in {own}: set the meter's {column}"

    def _guess(self, tag: str) -> tuple[Series, Series, bool]:
        """Read a tag as a whole meter and as part of a phasor, and say if it is surely a part."""
        name, unit = tag, ""
        if not self._id(tag) and (parts := _WITH_UNIT.fullmatch(tag)):
            name, unit = parts[1], parts[2].strip()
        whole = Series(self._id(name) or name, "whole", unit)
        if self._id(name) or not (parts := _HALF.fullmatch(name)):
            return whole, whole, False
        known = self._id(parts[1])
        if parts[2] == "_" and not known:  # V1_mag and V1_ang are likely ids of two meters.
            return whole, whole, False
        half = Series(known or parts[1], "mag" if parts[3].lower() == "mag" else "ang", unit)
        return whole, half, parts[2] == "."

    def _id(self, name: str) -> str | None:
        return name if name in self._ids else self._folded.get(name.casefold())


def _plain(unit: str) -> str:
    word = unit.lower().partition("_")[0].removesuffix("rms").strip()
    return _SPELLINGS.get(word, word)


_KNOWN_UNITS = {_plain(unit) for units in UNITS.values() for unit in units}
