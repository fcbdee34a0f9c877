"""The columns of a wide table: each meter's readings, and the qualities and units beside them."""

import re
from collections import defaultdict
from collections.abc import Iterator

from lavgrid.errors import Fault, raise_if_any
from lavgrid.formats.snapshots.historian_header import Header, word_of
from lavgrid.formats.snapshots.historian_quality import SENSES, Sense
from lavgrid.formats.snapshots.historian_tags import Series, Tags, is_unit

_SUFFIXED = re.compile(
    r"(.*?[^\s._:/|-])[\s._:/|-]*[\s._:/|(\[-]((?:is ?)?[a-z]+(?: ?code)?)[)\]]?", re.I
)
_UNIT_WORDS = ("unit", "units", "uom")


class WideColumns:
    """Sorts a wide table's columns.

    A column such as "P1 Status" belongs to P1. One that is only named "Status" belongs to the
    column before it if there are several such, and else to the whole row.

    Attributes:
        readings: By place, whose readings a column holds.
        qualities: By place, what a quality column holds, and the meters that it speaks of.
        units: By place, the series whose unit a column gives.
    Raises:
        InputError: A column is there twice, or its unit is not its meter's.
    """

    def __init__(self, header: Header, tags: Tags) -> None:
        headings = {k: header.row.cells[k] for k in header.other_columns}
        free = {k: heading for k, heading in headings.items() if not tags.knows(heading)}
        bare = {k: word_of(h) for k, h in free.items() if word_of(h) in (*SENSES, *_UNIT_WORDS)}
        split = {k: (m[1], word_of(m[2])) for k, h in free.items() if (m := _SUFFIXED.fullmatch(h))}
        aside = {
            k: s for k, s in split.items() if s[1] in (*SENSES, *_UNIT_WORDS) and k not in bare
        }
        for k, (owner, word) in split.items():
            if word == "value" and (tags.knows(owner) or owner in dict(aside.values())):
                headings[k] = owner
        series = tags.resolve([*headings.values(), *(owner for owner, _ in aside.values())])
        others = {
            series[h].meter.casefold(): series[h].meter
            for k, h in headings.items()
            if k not in aside
        }
        owners = {k: others.get(series[owner].meter.casefold()) for k, (owner, _) in aside.items()}
        self.readings = {
            k: series[h]._replace(unit=series[h].unit or _unit_below(header, k))
            for k, h in headings.items()
            if k not in bare and not owners.get(k)
        }
        self.qualities: dict[int, tuple[Sense, list[str]]] = {}
        self.units: dict[int, list[Series]] = {}
        for k, owner in owners.items():
            if owner:
                self._attach(
                    k, aside[k][1], [s for s in self.readings.values() if s.meter == owner][:1]
                )
        for k, word in bare.items():
            before = [series for place, series in self.readings.items() if place < k][-1:]
            is_repeated = list(bare.values()).count(word) > 1
            self._attach(k, word, before if is_repeated else list(self.readings.values()))
        line = header.row.line
        raise_if_any(Fault(why, headings[k][:60], line=line) for k, why in self._clashes(tags))

    def _attach(self, place: int, word: str, owners: list[Series]) -> None:
        if word in SENSES:
            self.qualities[place] = SENSES[word], [series.meter for series in owners]
        else:
            self.units[place] = owners

    def _clashes(self, tags: Tags) -> Iterator[tuple[int, str]]:
        parts: dict[str, set[str]] = defaultdict(set)
        for place, series in self.readings.items():
            seen = parts[series.meter]
            if seen and (series.part in seen or "whole" in (series.part, *seen)):
                yield place, "the column is there twice"
            elif cause := tags.unit_fault(series):
                yield place, cause
            seen.add(series.part)


def _unit_below(header: Header, place: int) -> str:
    return next(filter(is_unit, header.described(place)), "")
