"""Tables in which each tag has a time column of its own, as PI DataLink and WinCC write them."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lavgrid.errors import Fault, InputError
from lavgrid.formats.snapshots.historian_quality import SENSES
from lavgrid.formats.tabular.cells import TextRow, is_number
from lavgrid.formats.tabular.times import is_instant

_TIME = re.compile(
    r"(?:(.{1,200}?)[\s._:-]{1,3})??(?:date ?)?time(?: ?stamp)?((?:\s?[(\[].*)?)", re.I
)
_VALUE = re.compile(r"(?:(.{1,200}?)[\s._:-]{1,3})??value(?: ?y)?((?:\s?[(\[].*)?)", re.I)


class Pair(NamedTuple):
    """A tag, and the place of its times. Its values follow, and then perhaps its quality."""

    tag: str
    place: int
    has_quality: bool


def find_pairs(header: TextRow, first: TextRow) -> list[Pair]:
    """The tags of a header above its first row of data, or none if the table has another form.

    The headings may be "P1" and none, "Time" and "P1", or "P1 Time" and "P1 Value", alike for all.
    """
    pairs: list[Pair] = []
    headings, place, styles = [*header.cells, "", ""], 0, set()
    cells = [*first.cells, *[""] * len(headings)]
    while place < len(header.cells):
        time, value, after = headings[place : place + 3]
        if not time and not (value and is_instant(cells[place])):  # A spacer.
            place += 1
            continue
        tag, style = _tag(time, value)
        if not tag or is_instant(tag) or (is_number(cells[place]) and not is_instant(cells[place])):
            return []
        pairs.append(Pair(tag, place, _last_word(after).lower() in SENSES))
        styles.add(style)
        place += 2 + pairs[-1].has_quality
    is_wide = styles == {"value"} and len(pairs) == 1
    is_timed = any(is_instant(cells[pair.place]) for pair in pairs)
    return pairs if is_timed and len(styles) == 1 and not is_wide else []


def long_header(header: TextRow, pairs: list[Pair]) -> TextRow:
    """The header of the rows that `as_long` gives. It keeps a zone in the first time's heading."""
    time = _TIME.fullmatch(header.cells[pairs[0].place])
    named = (header.cells[pair.place + 2] for pair in pairs if pair.has_quality)
    quality = _last_word(next(named, "quality"))
    return TextRow(header.line, ["time" + (time[2] if time else ""), "tag", "value", quality])


def as_long(rows: Iterable[TextRow], pairs: list[Pair]) -> Iterator[TextRow]:
    """A row of time, tag, value and quality for each reading. Raises InputError for other cells."""
    used = {pair.place + k for pair in pairs for k in range(2 + pair.has_quality)}
    for line, cells in rows:
        if stray := [cell for k, cell in enumerate(cells) if cell and k not in used]:
            raise InputError(Fault(f"{stray[0]!r:.40} is under no heading", line=line))
        for tag, place, has_quality in pairs:
            time, value, quality = [*cells[place : place + 2 + has_quality], "", "", ""][:3]
            # In place of a first time, a historian may say that the tag has no data.
            if value or any(map(str.isdigit, time)):
                yield TextRow(line, [time, tag, value, quality])


def _tag(time: str, value: str) -> tuple[str, str]:
    """The tag that two headings name, if any, and which of them does: "time", "value" or "both"."""
    of_time, of_value = _TIME.fullmatch(time), _VALUE.fullmatch(value)
    unit = of_value[2] if of_value else ""
    if time and not of_time:
        return time + unit if not value or (of_value and not of_value[1]) else "", "time"
    if owner := of_time and of_time[1]:
        if of_value:
            return owner + unit if of_value[1] in (owner, None) else "", "both"
        return value if value.startswith(owner) else "", "both"
    return "" if of_value else value, "value"


def _last_word(heading: str) -> str:
    return re.split(r"[\s._:-]+", heading)[-1]
