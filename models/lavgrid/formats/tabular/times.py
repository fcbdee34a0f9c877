"""The parsing of times and time zones, as historians and spreadsheets write them."""

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from decimal import Decimal
from typing import Literal, TypeAlias
from zoneinfo import ZoneInfo

from lavgrid.errors import Fault, InputError

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICKS = (
    (0, 1e10, 1, _EPOCH),
    (6e11, 1e13, 10**3, _EPOCH),
    (6e14, 1e16, 10**6, _EPOCH),
    (1.2e17, 2e17, 10**7, _EPOCH.replace(year=1601)),  # Windows and OPC UA.
    (6.2e17, 7e17, 10**7, _EPOCH.replace(year=1)),  # .NET.
    (7e17, 1e19, 10**9, _EPOCH),
)
"""Ranges of counts, each with its ticks per second and its start. Between 1993 and 2219, the size
of a count shows its unit."""
_SPREADSHEET_DAYS = (30_000, 60_000)
"""The years 1982 to 2064, as a spreadsheet shows a date that has lost its format."""

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: k for k, name in enumerate(_MONTHS.split(), start=1) for n in (3, 4, 9)}
_COUNT = re.compile(r"\d{1,20}([.,]\d{1,20})?(e\+?\d\d?)?", re.ASCII | re.I)
_COMPACT = re.compile(r"((?:19|20)\d\d)([01]\d)([0-3]\d)[T_ ]?(\d\d)(\d\d)(\d\d(?:\D.*)?)")
_OFFSET = r"(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?)?"
_WRITTEN = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d\d?|[a-z]{3,9})[-/., ] ?(?P<c>\d{1,4})"
    r"(?:,?[T_ ](?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d{1,12})?))?"
    rf"(?: ?(?P<half>[ap])\.?m\.?)? ?(?P<zone>{_OFFSET}))?",
    re.ASCII | re.I,
)
ZONE_IN_TEXT = re.compile(
    r"(?<![A-Za-z])(?:(?i:UTC|GMT)(?: ?[-+\u2212]\d\d?(?::?\d\d)?)?(?:\) \w[\w ,.&-]*)?"
    r"|(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US|Etc)/[\w/+-]+"
    r"|[+-]\d\d:\d\d|[CEW]ES?T|MES?Z|[A-Z]{1,2}[SD]T"
    r"|(?<=[(\[])(?:Z|[CEMP]T|\w+ \w+ Time))(?![A-Za-z])"
)
"""Finds a zone in a heading: an offset, an IANA name, or an abbreviation or a name from Windows."""


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a table states, or None if there is none or it is unclear, as CET is."""
    name = text.replace("\u2212", "-").strip("()")
    if "/" in name or re.fullmatch(_OFFSET, name := name.replace(" ", ""), re.ASCII | re.I):
        with suppress(InputError):
            return read_zone(name)
    return None


def read_zone(name: str) -> tzinfo:
    """Look up a time zone.

    Args:
        name: An IANA name such as Europe/Paris, or an offset such as +01:00.
    Returns:
        The zone.
    Raises:
        InputError: There is no such zone.
    """
    with suppress(ValueError, KeyError, OSError):
        offset = name and re.fullmatch(_OFFSET, name, re.ASCII | re.I)
        return _fixed_zone(offset) if offset else ZoneInfo(name)
    cause = f"{name!r:.40} is not a time zone: give one such as UTC, +01:00 or Europe/Paris"
    raise InputError(Fault(cause))


def is_instant(cell: str) -> bool:
    """Whether a cell can only be a time, and not a row's number or a name such as "Line 1-2"."""
    counted = _COUNT.fullmatch(cell) and float(cell.replace(",", ".")) > 1e8
    if parts := _written(cell):
        return all(part.isdigit() or part.lower() in _MONTH for part in parts.group("a", "b"))
    return bool(counted)


@dataclass(frozen=True)
class Times:
    """The time format of one column, inferred from all its cells, which decides 01/02/2026."""

    zone: tzinfo
    order: DateOrder | None
    lacks_zone: bool
    maybe_days: bool

    @classmethod
    def of(cls, cells: Iterable[str], zone: tzinfo, order: DateOrder | None) -> "Times":
        """`zone` is for the times that name none."""
        orders: set[DateOrder] = set()
        lacks_zone, counts = False, []
        for cell in set(cells):
            if parts := _written(cell):
                lacks_zone |= not parts["zone"]
                if parts["a"].isdigit() and parts["b"].isdigit() and len(parts["c"]) == 4:
                    first, second = int(parts["a"]), int(parts["b"])
                    if (first > 12) != (second > 12):
                        orders.add("dmy" if first > 12 else "mdy")
            elif _COUNT.fullmatch(cell):
                counts.append(float(cell.replace(",", ".")))
        low, high = _SPREADSHEET_DAYS
        order = order or (orders.pop() if len(orders) == 1 else None)
        return cls(zone, order, lacks_zone, all(low <= count <= high for count in counts))

    def read(self, cell: str) -> datetime:
        """The time in UTC. Raises ValueError with the cause."""
        if parts := _written(cell):
            try:
                return self._from_parts(parts).astimezone(UTC)
            except (ValueError, OverflowError) as error:
                raise ValueError(f"{cell!r:.40} {_cause(error)}") from None
        if _COUNT.fullmatch(cell):
            return self._from_count(cell)
        wanted = "give a date and a time of day, such as 2026-01-05 12:00:00Z"
        raise ValueError(f"{cell!r:.40} is not a time: {wanted}" if cell else "it is empty")

    def _from_count(self, cell: str) -> datetime:
        count = Decimal(cell.replace(",", "."))
        if self.maybe_days:
            cause = "seconds since 1970, or a spreadsheet's days? Format the cells as dates"
            raise ValueError(f"{cell} is ambiguous: {cause}")
        for low, high, ticks, start in _TICKS:
            if low <= count < high:
                if 10 ** int(count.as_tuple().exponent) > 100 * ticks:
                    raise ValueError(f"{cell} has lost its last digits, as in a spreadsheet")
                return start + timedelta(microseconds=round(count * 10**6 / ticks))
        raise ValueError(
            f"{cell} is not seconds, ms, µs or ns since 1970, nor ticks of .NET or Windows"
        )

    def _from_parts(self, parts: re.Match[str]) -> datetime:
        hour = int(parts["hour"] or 0)
        if parts["half"]:
            if not 1 <= hour <= 12:
                raise ValueError("with AM or PM the hour must be in 1..12")
            hour = hour % 12 + 12 * (parts["half"].lower() == "p")
        zone = _fixed_zone(parts) if parts["zone"] else self.zone
        time = datetime(*self._date(parts), hour, int(parts["minute"] or 0), tzinfo=zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise _Ambiguous(f"the clocks of {zone} change then; export the times in UTC")
        return time + timedelta(seconds=float((parts["second"] or "0").replace(",", ".")))

    def _date(self, parts: re.Match[str]) -> tuple[int, int, int]:
        a, b, c = parts.group("a", "b", "c")
        order: DateOrder
        if not a.isdigit():
            order = "mdy"
        elif len(a) == 4:
            order = "ymd"
        elif not b.isdigit():
            order = "ymd" if self.order == "ymd" else "dmy"
        elif self.order:
            order = self.order
        elif parts["mark"] == "." or (len(c) == 4 and int(a) == int(b)):
            order = "dmy"  # Nobody who writes dates with dots puts the month first.
        else:
            raise _Ambiguous("write the date as YYYY-MM-DD, or give --date-order dmy, mdy or ymd")
        named = dict(zip(order, (a, b, c), strict=True))
        if len(named["y"]) not in (2, 4):
            raise ValueError("the year must have two digits or four")
        year = int(named["y"])
        if len(named["y"]) == 2:
            year += 1900 if year >= 70 else 2000
        month = int(named["m"]) if named["m"].isdigit() else _MONTH.get(named["m"].lower(), 0)
        return year, month, int(named["d"])


class _Ambiguous(ValueError):
    pass


def _cause(error: Exception) -> str:
    return f"is ambiguous: {error}" if isinstance(error, _Ambiguous) else f"is not a time: {error}"


def _written(cell: str) -> re.Match[str] | None:
    text = " ".join(cell.split())
    compact = _COMPACT.fullmatch(text)
    return _WRITTEN.fullmatch(compact.expand(r"\1-\2-\3 \4:\5:\6") if compact else text)


def _fixed_zone(parts: re.Match[str]) -> tzinfo:
    offset = timedelta(hours=int(parts["hours"] or 0), minutes=int(parts["minutes"] or 0))
    return timezone(-offset if parts["sign"] == "-" else offset)
