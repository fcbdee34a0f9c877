"""Decoding and encoding of configuration frames: CFG-1 and CFG-2 (one layout), and CFG-3."""

import math
import struct
from dataclasses import astuple
from typing import Any

from lavstream.feeds.c37118.configuration import (
    DIGITALS_IN_A_WORD,
    Analog,
    Digital,
    Format,
    Phasor,
    Station,
    StreamConfiguration,
    pack_digitals,
)
from lavstream.feeds.c37118.frames import LARGEST_BODY, LOW_24_BITS, FrameKind, Malformed, RawFrame

NAME_BYTES = 16
"""In frames 1 and 2. In frame 3 a name gives its own length."""

LARGEST_CONFIGURATION_BYTES = 16 * 2**20
"""The limit on joined CFG-3 fragments. It allows a long name for each channel of a full frame."""

_UNITS_PER_VOLT = 100_000
_ONLY_FRAGMENT, _FIRST_FRAGMENT, _LAST_FRAGMENT = 0, 1, 0xFFFF
_IS_CURRENT, _POSITIVE_SEQUENCE = 0b1000, 0b0001
_RMS_ANALOG = 1
_GLOBAL_ID_BYTES = 16
_SITE = struct.Struct(">fffcii")
"""Latitude, longitude, elevation, service class, window and group delay."""


class ConfigurationReader:
    """Reads the configuration frames of one stream, and joins the fragments of frame 3."""

    def __init__(self) -> None:
        self._joined = bytearray()
        self._next_fragment: int | None = None

    def read(self, frame: RawFrame) -> StreamConfiguration | None:
        """Return the configuration, or None while fragments are still to come. Raises Malformed."""
        if frame.kind is not FrameKind.CONFIGURATION_3:
            return _configuration(_Fields(frame.body, extended=False))
        number = int.from_bytes(frame.body[:2])
        expected, self._next_fragment = self._next_fragment, None
        if number in (_ONLY_FRAGMENT, _FIRST_FRAGMENT):
            self._joined.clear()
        elif expected is None or number not in (expected, _LAST_FRAGMENT):
            raise Malformed("a fragment of the configuration is missing")
        if len(self._joined) + len(frame.body) > LARGEST_CONFIGURATION_BYTES:
            raise Malformed("the configuration has no end")
        self._joined += frame.body[2:]
        if number in (_ONLY_FRAGMENT, _LAST_FRAGMENT):
            return _configuration(_Fields(bytes(self._joined), extended=True))
        self._next_fragment = number + 1
        return None


class _Fields:
    """A cursor over the body of a configuration frame. `extended` is true for CFG-3."""

    def __init__(self, body: bytes, *, extended: bool) -> None:
        self._body, self._at, self.extended = body, 0, extended
        self._room = LARGEST_BODY

    def reserve(self, data_bytes: int) -> None:
        """Check that channels fit a data frame before allocating them, to limit memory use."""
        self._room -= data_bytes
        if self._room < 0:
            raise Malformed("the configuration has more channels than a data frame holds")

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def take(self, layout: str) -> tuple[Any, ...]:
        if (size := struct.calcsize(f">{layout}")) > self.left:
            raise Malformed("the configuration is shorter than its own counts say")
        self._at += size
        return struct.unpack_from(f">{layout}", self._body, self._at - size)

    def name(self) -> str:
        length = self.take("B")[0] if self.extended else NAME_BYTES
        # What follows a NUL is whatever the device had in its memory.
        raw: bytes = self.take(f"{length}s")[0].lstrip(b"\0").partition(b"\0")[0]
        try:
            return raw.decode().strip()
        except UnicodeError:
            return raw.decode("latin-1").strip()


def _configuration(fields: _Fields) -> StreamConfiguration:
    time_base, count = fields.take("IH")
    stations = tuple(_station(fields) for _ in range(count))
    (rate,) = fields.take("h")
    if fields.left:
        raise Malformed("the configuration is longer than its own counts say")
    if not time_base & LOW_24_BITS:
        raise Malformed("the time base is zero")
    return StreamConfiguration(stations, rate, time_base & LOW_24_BITS)


def _station(fields: _Fields) -> Station:
    name, (idcode,) = fields.name(), fields.take("H")
    if fields.extended:
        fields.take(f"{_GLOBAL_ID_BYTES}x")
    bits, phasor_count, analog_count, words = fields.take("4H")
    fields.reserve(6 + 4 * phasor_count + 2 * (analog_count + words))  # At the least: as integers.
    form = Format(*(bool(bits >> bit & 1) for bit in range(4)))
    phasor_names = [fields.name() for _ in range(phasor_count)]
    analog_names = [fields.name() for _ in range(analog_count)]
    digital_names = [[fields.name() for _ in range(DIGITALS_IN_A_WORD)] for _ in range(words)]
    phasors = tuple(_phasor(fields, each, form) for each in phasor_names)
    analogs = tuple(_analog(fields, each, form) for each in analog_names)
    digitals: list[Digital] = []
    for names in digital_names:
        _, in_use = fields.take("HH")
        digitals += (Digital(each, bool(in_use >> bit & 1)) for bit, each in enumerate(names))
    if fields.extended:
        fields.take(f"{_SITE.size}x")
    nominal, changes = fields.take("HH")
    hertz = 50 if nominal & 1 else 60
    return Station(name, idcode, phasors, analogs, tuple(digitals), form, hertz, changes)


def _phasor(fields: _Fields, name: str, form: Format) -> Phasor:
    if fields.extended:
        kind, scale, angle = fields.take("2xBxff")
        if not (math.isfinite(scale) and math.isfinite(angle)):
            raise Malformed(f"the scale of phasor {name!r} is not a number")
        return Phasor(
            name, bool(kind & _IS_CURRENT), _scale_or_default(scale, form.float_phasors), angle
        )
    (unit,) = fields.take("I")
    scale = 1.0 if form.float_phasors else (unit & LOW_24_BITS) / _UNITS_PER_VOLT
    return Phasor(name, bool(unit >> 24), scale)


def _analog(fields: _Fields, name: str, form: Format) -> Analog:
    if not fields.extended:
        fields.take("4x")  # The standard leaves the meaning of this factor to each user.
        return Analog(name)
    scale, offset = fields.take("ff")
    if not (math.isfinite(scale) and math.isfinite(offset)):
        raise Malformed(f"the scale of analog {name!r} is not a number")
    return Analog(name, _scale_or_default(scale, form.float_analogs), offset)


def _scale_or_default(scale: float, is_float: bool) -> float:
    """Floats need no scale, so a scale of zero on a float channel means that none was set."""
    return 1.0 if is_float and not scale else scale


def configuration_frames(
    configuration: StreamConfiguration, kind: FrameKind, idcode: int, second: int = 0
) -> list[RawFrame]:
    """Encode as one frame, or as CFG-3 fragments. Empty if too large for CFG-1 or CFG-2."""
    extended, stations = kind is FrameKind.CONFIGURATION_3, configuration.stations
    body = struct.pack(">IH", configuration.time_base, len(stations))
    body += b"".join(_station_bytes(station, extended) for station in stations)
    body += struct.pack(">h", configuration.rate)
    if not extended:
        return [RawFrame(kind, idcode, body, second)] if len(body) <= LARGEST_BODY else []
    room = LARGEST_BODY - 2
    parts = [body[start : start + room] for start in range(0, len(body), room)]
    numbers = [*range(1, len(parts)), _LAST_FRAGMENT] if parts[1:] else [_ONLY_FRAGMENT]
    return [
        RawFrame(kind, idcode, number.to_bytes(2) + part, second, version=2)
        for number, part in zip(numbers, parts, strict=True)
    ]


def _station_bytes(station: Station, extended: bool) -> bytes:
    def name(text: str) -> bytes:
        raw = text.encode()
        return bytes([len(raw)]) + raw if extended else raw.ljust(NAME_BYTES)[:NAME_BYTES]

    bits = sum(flag << bit for bit, flag in enumerate(astuple(station.format)))
    channels: list[Phasor | Analog | Digital]
    channels = [*station.phasors, *station.analogs, *station.digitals]
    parts = [
        name(station.name),
        station.idcode.to_bytes(2),
        bytes(_GLOBAL_ID_BYTES * extended),
        struct.pack(">4H", bits, len(station.phasors), len(station.analogs), station.words),
        *(name(channel.name) for channel in channels),
    ]
    for phasor in station.phasors:
        if extended:
            kind = _IS_CURRENT * phasor.is_current | _POSITIVE_SEQUENCE
            parts.append(struct.pack(">2xBxff", kind, phasor.scale, phasor.angle_offset_rad))
        else:
            unit = phasor.is_current << 24 | round(phasor.scale * _UNITS_PER_VOLT)
            parts.append(unit.to_bytes(4))
    for analog in station.analogs:
        scaled = struct.pack(">ff", analog.scale, analog.offset)
        parts.append(scaled if extended else (_RMS_ANALOG << 24 | 1).to_bytes(4))
    for in_use in pack_digitals([digital.in_use for digital in station.digitals]):
        parts.append(struct.pack(">HH", 0, in_use))
    if extended:
        parts.append(_SITE.pack(math.inf, math.inf, math.inf, b"M", 0, 0))  # Infinite: not known.
    parts.append(struct.pack(">HH", station.nominal_hz == 50, station.changes))
    return b"".join(parts)
