"""The matching of a historian's tag names to meters, and to the two parts of a phasor."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Literal, NamedTuple

from lavgrid.formats.account import Account
from lavgrid.formats.tabular.cells import plain_spaces
from lavgrid.measurement.meter import PHASOR_KINDS, UNITS, Meter

Part = Literal["whole", "mag", "ang"]

_WITH_UNIT = re.compile(r"(.*\S)(\s?)[\[(]([^\[\]()]*)[\])]")
_POINT_NUMBER = re.compile(r"^\[\d+\]\s*(?=\S)")
"""openHistorian puts a point's number before its tag."""
_HALF = re.compile(r"(.+?)([-._ :/|])(?:(mag)(?:nitude)?|(?:phase[ _]?)?ang(?:le)?)", re.I)
_PHASE_ANGLE = re.compile(r"(?<=[-_:.])PA(?=\d+$)", re.I)
"""In openPDC's names, STATION-PA1 is the angle that goes with the magnitude STATION-PM1."""
_SPELLINGS = {"degree": "deg", "°": "deg", "radian": "rad", "p.u.": "pu", "perunit": "pu"}
_SPELLINGS |= {"watt": "w", "volt": "v", "amp": "a", "ampere": "a"}
_PREFIXES = {"kilo": "k", "mega": "m"}


class Series(NamedTuple):
    meter: str
    part: Part
    unit: str


class Tags:
    """Matches tags to meters. If no meters are given, every tag is taken as a meter's id."""

    def __init__(
        self, meters: Iterable[Meter], verbatim: Collection[str], account: Account
    ) -> None:
        self._meters, self._account = {meter.id: meter for meter in meters}, account
        self._ids = {*self._meters, *verbatim}
        counts = Counter(map(_folded, self._ids))
        self._folded = {_folded(name): name for name in self._ids if counts[_folded(name)] == 1}

    def knows(self, tag: str) -> bool:
        """Whether a tag is, as it stands, the id of a meter or a point."""
        return self._id(tag) is not None

    def resolve(self, tags: Iterable[str]) -> dict[str, Series]:
        """`X.mag` is always half of a phasor. `X-Mag` is, if the other half is there.

        Beside its angle, a phasor meter's own id stands for its magnitude.
        """
        guesses = {tag: self._guess(tag) for tag in tags}
        halves = {(half.meter, half.part) for _, half, _ in guesses.values()}
        for tag, (whole, _, _) in guesses.items():
            if self._is_phasor(whole.meter) and (whole.meter, "ang") in halves:
                guesses[tag] = whole, whole._replace(part="mag"), True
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
        if meter is None or not series.unit or (abs(meter.scale) != 1 and series.part != "ang"):
            return None
        if series.part == "ang":
            column, own = "angle_unit", meter.angle_unit or "deg"
        else:
            column, own = "unit", meter.unit or next(iter(UNITS[meter.kind]))
        if not is_unit(series.unit):
            what = "These units are not known, so the meters' own are taken"
            self._account.remark(what, series.unit[:40])
        elif _plain(series.unit) != _plain(own):
            return (
                f"it is in {series.unit}, but meter {meter.id} in {own}: set the meter's {column}"
            )
        return None

    def _guess(self, tag: str) -> tuple[Series, Series, bool]:
        """Read a tag as a whole meter and as part of a phasor, and say if it is surely a part."""
        name, unit = tag if self.knows(tag) else _POINT_NUMBER.sub("", plain_spaces(tag)), ""
        parts = None if self.knows(name) else _WITH_UNIT.fullmatch(name)
        if parts and (parts[2] or is_unit(parts[3])):
            name, unit = parts[1], parts[3].strip()
        whole = Series(self._id(name) or name, "whole", unit)
        if self.knows(name):
            return whole, whole, False
        if self._is_phasor(phasor := self._id(_PHASE_ANGLE.sub("PM", name)) or ""):
            return whole, Series(phasor, "ang", unit), True
        if not (parts := _HALF.fullmatch(name)):
            return whole, whole, False
        known = self._id(parts[1])
        if parts[2] == "_" and not known:  # V1_mag and V1_ang are likely ids of two meters.
            return whole, whole, False
        return whole, Series(known or parts[1], "mag" if parts[3] else "ang", unit), parts[2] == "."

    def _id(self, name: str) -> str | None:
        return name if name in self._ids else self._folded.get(_folded(name))

    def _is_phasor(self, name: str) -> bool:
        return name in self._meters and self._meters[name].kind in PHASOR_KINDS


def is_unit(text: str) -> bool:
    """Whether a text names a unit that some kind of meter can have."""
    return _plain(text) in _KNOWN_UNITS


def _folded(name: str) -> str:
    return plain_spaces(name).casefold()


def _plain(unit: str) -> str:
    word = unit.lower().partition("_")[0].replace(" ", "").removesuffix("rms").removesuffix("s")
    prefix = _PREFIXES.get(word[:4], "")
    word = word[4:] if prefix else word
    return prefix + _SPELLINGS.get(word, word)


_KNOWN_UNITS = {_plain(unit) for units in UNITS.values() for unit in units}
