"""The columns of a wide table: each meter's readings, and the qualities and units beside them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

from lavgrid.errors import Fault, raise_if_any
from lavgrid.formats.snapshots.historian_header import Header, word_of
from lavgrid.formats.snapshots.historian_quality import SENSES, Sense
from lavgrid.formats.snapshots.historian_tags import Series, Tags, is_unit

_SUFFIXED = re.compile(r"(.{1,200}?)[\s._:/|(\[-]{1,3}((?:is ?)?[a-z]+(?: ?code)?)[)\]]?", re.I)
_ASIDE = frozenset([*SENSES, "unit", "units", "uom"])
"""The words that head a column which says something of another."""


class WideColumns:
    """Sorts a wide table's columns.

    A column such as "P1 Status" belongs to P1, if the table has P1. One that is only named "Status"
    belongs to the column before it if there are several such, and else to the whole row.

    Attributes:
        readings: By place, whose readings a column holds.
        qualities: By place, what a quality column holds, and the meters that it speaks of.
        units: By place, the series whose unit a column gives.
    Raises:
        InputError: A column is there twice, or its unit is not its meter's.
    """

    def __init__(self, header: Header, tags: Tags) -> None:
        self.readings: dict[int, Series] = {}
        self.qualities: dict[int, tuple[Sense, list[str]]] = {}
        self.units: dict[int, list[Series]] = {}
        headings = {k: header.row.cells[k] for k in header.other_columns}
        named = {k: _owner_and_word(heading, tags) for k, heading in headings.items()}
        aside = {k: (owner, word) for k, (owner, word) in named.items() if word in _ASIDE}
        owners = {owner for owner, _ in aside.values()}
        for k, (owner, word) in named.items():
            if word == "value" and (owner in owners or tags.knows(owner)):
                headings[k] = owner
        series = tags.resolve([*headings.values(), *owners])
        read = [series[heading] for k, heading in headings.items() if k not in aside]
        by_meter = {one.meter.casefold(): one for one in reversed(read)}
        bare = Counter(word for owner, word in aside.values() if not owner)
        before: list[Series] = []
        for k, heading in headings.items():
            owner, word = aside.get(k, ("", ""))
            if word and not owner:
                self._attach(k, word, before if bare[word] > 1 else read)
            elif word and (own := by_meter.get(series[owner].meter.casefold())):
                self._attach(k, word, [own])
            else:
                unit = series[heading].unit or next(filter(is_unit, header.described(k)), "")
                self.readings[k] = series[heading]._replace(unit=unit)
                before = [self.readings[k]]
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


def _owner_and_word(heading: str, tags: Tags) -> tuple[str, str]:
    """Split "P1 Status" into "P1" and "status". A meter's own id is never split."""
    if tags.knows(heading):
        return heading, ""
    if word_of(heading) in _ASIDE:
        return "", word_of(heading)
    parts = _SUFFIXED.fullmatch(heading)
    return (parts[1], word_of(parts[2])) if parts else (heading, "")
