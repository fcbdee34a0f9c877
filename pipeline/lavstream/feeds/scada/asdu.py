"""The application messages (ASDUs) of IEC 60870-5-104 that a master which only reads needs.

The driver's own decoder reads one time tag for a whole sequence of points, and ignores the bytes
that are left over. Outstations also send a tag with each point. Here the length must fit exactly.
"""

import struct
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from lavstream.feeds.scada.reports import Report

END_OF_INITIALISATION, INTERROGATION = 70, 100
PACKED_SINGLE_POINTS = 20
UNNEEDED_TYPES = frozenset({*range(45, 65), *range(101, 114)})
"""Commands and their confirmations, which an outstation may copy to every master."""

ACTIVATION, CONFIRMATION, TERMINATION = 6, 7, 10
EVENT_CAUSES = frozenset({3, 11, 12})
"""Spontaneous, and the return of a remote or a local command."""

ALL_STATIONS = 0xFFFF
LARGEST_ADDRESS = 0xFFFFFF

_HEADER = struct.Struct("<BBBxH")
_ADDRESS_BYTES = 3
_CP24, _CP56 = 3, 7
_STATION_INTERROGATION = 20
_INVALID, _NOT_TOPICAL, _SUBSTITUTED, _BLOCKED, _OVERFLOW = 0x80, 0x40, 0x20, 0x10, 0x01
_FLAWS = {
    _INVALID: "invalid",
    _NOT_TOPICAL: "not topical",
    _BLOCKED: "blocked",
    _OVERFLOW: "overflow",
}
_DOUBLE = {1: 0.0, 2: 1.0}


class MalformedAsdu(ValueError):
    """A message's length does not fit its type and its number of objects."""


class Header(NamedTuple):
    type: int
    objects: int
    is_sequence: bool
    cause: int
    is_negative: bool
    is_test: bool
    station: int


_Element = tuple[Report, int]
"""A report with only its form and value, and its quality bits. A bit's `point` is `:NUMBER`."""


def _single(byte: int) -> Iterator[_Element]:
    yield Report(0, "", "single", float(byte & 1)), byte & 0xF0


def _double(byte: int) -> Iterator[_Element]:
    yield Report(0, "", "double", _DOUBLE.get(byte & 3)), byte & 0xF0


def _step(byte: int, quality: int) -> Iterator[_Element]:
    yield (
        Report(0, "", "step", None if byte & 0x80 else float((byte & 0x3F) - (byte & 0x40))),
        quality,
    )


def _normalised(number: int, quality: int = 0) -> Iterator[_Element]:
    yield Report(0, "", "analog", number / 0x8000), quality


def _analog(number: float, quality: int) -> Iterator[_Element]:
    yield Report(0, "", "analog", float(number)), quality


def _bits(count: int) -> Callable[[int, int], Iterator[_Element]]:
    return lambda bits, quality: (
        (Report(0, f":{bit}", "single", float(bits >> bit & 1)), quality) for bit in range(count)
    )


_Decode = Callable[..., Iterator[_Element]]
_FAMILIES: list[tuple[str, _Decode, tuple[int, ...]]] = [
    ("<B", _single, (1, 2, 30)),
    ("<B", _double, (3, 4, 31)),
    ("<BB", _step, (5, 6, 32)),
    ("<IB", _bits(32), (7, 8, 33)),
    ("<hB", _normalised, (9, 10, 34)),
    ("<hB", _analog, (11, 12, 35)),
    ("<fB", _analog, (13, 14, 36)),
    ("<H2xB", _bits(16), (PACKED_SINGLE_POINTS,)),
    ("<h", _normalised, (21,)),
]
"""An element's layout and decoder, and its types: with no time tag, with CP24, and with CP56."""

POINT_TYPES = {
    number: (struct.Struct(layout), decode, tag_bytes)
    for layout, decode, numbers in _FAMILIES
    for number, tag_bytes in zip(numbers, (0, _CP24, _CP56), strict=False)
}


def interrogation(station: int) -> bytes:
    """Encode the request for all points of a station."""
    header = _HEADER.pack(INTERROGATION, 1, ACTIVATION, station)
    return header + bytes(_ADDRESS_BYTES) + bytes([_STATION_INTERROGATION])


def read_header(asdu: bytes) -> Header:
    """Decode the first bytes of a message. Raises MalformedAsdu if there are too few."""
    if len(asdu) < _HEADER.size:
        raise MalformedAsdu(f"a message of {len(asdu)} bytes has no header")
    kind, number, cause, station = _HEADER.unpack_from(asdu)
    flags = bool(cause & 0x40), bool(cause & 0x80)
    return Header(kind, number & 0x7F, bool(number & 0x80), cause & 0x3F, *flags, station)


def read_reports(header: Header, asdu: bytes) -> list[Report]:
    """Decode a message of one of the POINT_TYPES. A bit of a packed type is `ADDRESS:BIT`.

    Raises:
        MalformedAsdu: Bytes are lacking or left over.
    """
    layout, decode, _ = POINT_TYPES[header.type]
    reports = []
    for address, element, tag in _objects(header, asdu[_HEADER.size :]):
        seconds = _seconds(tag)
        for report, quality in decode(*layout.unpack(element)):
            if quality & _SUBSTITUTED:  # A point is blocked so that an operator can set it.
                quality &= ~(_BLOCKED | _NOT_TOPICAL)
            flaws = [name for bit, name in _FLAWS.items() if quality & bit]
            reports.append(
                report._replace(
                    station=header.station,
                    point=f"{address}{report.point}",
                    flaws=(*flaws, *["a test"] * header.is_test),
                    substituted=bool(quality & _SUBSTITUTED),
                    is_event=header.cause in EVENT_CAUSES,
                    tag=seconds,
                    tag_span=3600.0 if len(tag) == _CP24 else None,
                )
            )
    return reports


def _objects(header: Header, body: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each object's address, element and time tag."""
    layout, _, tag_bytes = POINT_TYPES[header.type]
    size, count = layout.size, header.objects
    first, each = (_ADDRESS_BYTES, 0) if header.is_sequence else (0, _ADDRESS_BYTES)
    if len(body) == first + count * (each + size + tag_bytes):
        step, shared_tag = each + size + tag_bytes, b""
    elif header.is_sequence and len(body) == first + count * size + tag_bytes:
        step, shared_tag = size, body[-tag_bytes:]
    else:
        raise MalformedAsdu(
            f"station {header.station} sent {count} objects of type {header.type} "
            f"in {len(body)} bytes, which does not fit"
        )
    for place in range(count):
        part = body[first + place * step :][:step]
        address = int.from_bytes(part[:each] or body[:first], "little")
        tag = shared_tag or part[each + size :]
        yield address + place * header.is_sequence, part[each : each + size], tag


def _seconds(tag: bytes) -> float | None:
    """Decode a time tag. Return None if there is none, or if it is invalid or no date."""
    if not tag or tag[2] & _INVALID:
        return None
    seconds = 60 * (tag[2] & 0x3F) + int.from_bytes(tag[:2], "little") / 1000
    if len(tag) == _CP24:
        return seconds
    try:
        year, month, day, hour = 2000 + (tag[6] & 0x7F), tag[5] & 0x0F, tag[4] & 0x1F, tag[3] & 0x1F
        return datetime(year, month, day, hour, tzinfo=UTC).timestamp() + seconds
    except ValueError:
        return None
