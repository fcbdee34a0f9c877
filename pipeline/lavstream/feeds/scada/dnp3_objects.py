"""The points in a DNP3 response. The library frames the objects, and gives their layouts."""

import struct
from collections.abc import Iterator

from dnp3.application.fragment import ObjectBlock, ResponseFragment
from dnp3.application.qualifiers import get_prefix_size, get_range_size
from dnp3.objects.layout import PointKind, TimeKind, ValueCodec, WireLayout, layout_for

from lavstream.feeds.scada.reports import Report

PREFIXES = {
    PointKind.BINARY_INPUT: "BI",
    PointKind.DOUBLE_BIT_INPUT: "DBI",
    PointKind.ANALOG_INPUT: "AI",
    PointKind.BINARY_OUTPUT: "BO",
    PointKind.ANALOG_OUTPUT: "AO",
}
"""A point is named by its type and its index, as in AI12. Of an output, only the status is read."""

_EVENT_GROUPS = frozenset({2, 4, 11, 32, 42})
_COMMON_TIME, _SYNCHRONISED = 51, 1
_LAST_START_STOP_CODE = 2
_ONLINE, _RESTART, _COMM_LOST, _FORCED = 0x01, 0x02, 0x04, 0x18
_FLAWS = {_ONLINE: "offline", _RESTART: "not set since a restart", _COMM_LOST: "out of contact"}
_STATE_FLAWS = _FLAWS | {0x20: "chattering"}
_ANALOG_FLAWS = _FLAWS | {0x20: "over range", 0x40: "off its reference"}
_DOUBLE = {1: 0.0, 2: 1.0}
_FLOATS = {ValueCodec.FLOAT32: "<f", ValueCodec.FLOAT64: "<d"}


def read_reports(fragment: ResponseFragment, station: int) -> Iterator[Report]:
    """Yield the points of a response in its order. Counters and other objects are passed over."""
    common_time = None
    for block in fragment.objects:
        group, variation = block.header.group, block.header.variation
        if (layout := layout_for(group, variation)) is None:
            continue
        if group == _COMMON_TIME:
            milliseconds = int.from_bytes(block.data[-6:], "little")
            common_time = milliseconds if variation == _SYNCHRONISED else None
        elif layout.point_kind in PREFIXES:
            for index, element in _elements(block, layout):
                report = _report(layout, element, common_time)
                point = f"{PREFIXES[layout.point_kind]}{index}"
                yield report._replace(station=station, point=point, is_event=group in _EVENT_GROUPS)


def _elements(block: ObjectBlock, layout: WireLayout) -> Iterator[tuple[int, bytes]]:
    """Yield each point's index and bytes. A packed state is given as flags that say online."""
    header = block.header
    size, prefix = get_range_size(header.range_code), get_prefix_size(header.prefix_code)
    limits, body = block.data[:size], block.data[size:]
    start, count = 0, int.from_bytes(limits, "little")
    if header.range_code <= _LAST_START_STOP_CODE:
        start = int.from_bytes(limits[: size // 2], "little")
        count = int.from_bytes(limits[size // 2 :], "little") - start + 1
    if bits := layout.bits_per_point:
        for place in range(count):
            byte, shift = divmod(place * bits, 8)
            yield start + place, bytes([(body[byte] >> shift << 8 - bits) & 0xFF | _ONLINE])
        return
    for place in range(count):
        part = body[place * (prefix + layout.width) :][: prefix + layout.width]
        yield int.from_bytes(part[:prefix], "little") if prefix else start + place, part[prefix:]


def _report(layout: WireLayout, element: bytes, common_time: int | None) -> Report:
    flagged = layout.has_flags or layout.is_packed
    flags, stamp = element[0] if flagged else _ONLINE, element[len(element) - layout.time.octets :]
    if layout.point_kind is PointKind.DOUBLE_BIT_INPUT:
        report = Report(0, "", "double", _DOUBLE.get(flags >> 6))
    elif layout.codec in (ValueCodec.PACKED, ValueCodec.FLAG_STATE):
        report = Report(0, "", "single", float(flags >> 7))
    else:
        number, form = element[flagged:][: layout.value_width], _FLOATS.get(layout.codec)
        value = (
            struct.unpack(form, number)[0]
            if form
            else int.from_bytes(number, "little", signed=True)
        )
        report = Report(0, "", "analog", float(value))
    raised = flags ^ _ONLINE
    if flags & _FORCED:  # An operator forces a point because its source is out.
        raised &= ~(_ONLINE | _COMM_LOST)
    names = _ANALOG_FLAWS if report.form == "analog" else _STATE_FLAWS
    milliseconds: int | None = int.from_bytes(stamp, "little")
    if layout.time is TimeKind.RELATIVE:
        milliseconds = common_time and common_time + int.from_bytes(stamp, "little")
    return report._replace(
        flaws=tuple(name for bit, name in names.items() if raised & bit),
        substituted=bool(flags & _FORCED),
        tag=milliseconds / 1000 if milliseconds else None,
    )
