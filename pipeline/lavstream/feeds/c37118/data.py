"""Decoding and encoding of data frames, and the quality flags of their STAT word."""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from lavstream.feeds.c37118.configuration import (
    DIGITALS_IN_A_WORD,
    Phasor,
    Station,
    StreamConfiguration,
)
from lavstream.feeds.c37118.frames import FrameKind, Malformed, RawFrame

MICROSECONDS = 1_000_000

DATA_ERROR = 0xC000
"""In STAT: a fault in the PMU, its test mode, or a gap that a PDC has filled."""
UNSYNCHRONISED = 0x2000
SORTED_BY_ARRIVAL = 0x1000
CONFIGURATION_CHANGE = 0x0400

WORST_PMU_TIME_QUALITY = 3
WORST_FRAME_TIME_QUALITY = 5
"""Both codes mean 10 microseconds. The next allow 100, which turns a phasor by two degrees."""

_ABSENT = -0x8000
"""The integer that marks a missing value, as NaN does for floats."""
_UNITS_PER_RADIAN, _UNITS_PER_HZ, _UNITS_PER_HZ_PER_SECOND = 10_000, 1000, 100
_NO_PHASOR = complex(math.nan, math.nan)


@dataclass(frozen=True, slots=True)
class Block:
    """One station's part of a data frame, in volts and amperes. What is absent is NaN."""

    stat: int
    phasors: Sequence[complex]
    frequency_hz: float
    rocof_hz_per_second: float = 0.0
    analogs: Sequence[float] = ()
    words: Sequence[int] = ()

    def digital(self, place: int) -> bool:
        word, bit = divmod(place, DIGITALS_IN_A_WORD)
        return bool(self.words[word] >> bit & 1)


@dataclass(frozen=True, slots=True)
class PmuSample:
    """A decoded data frame, with one block for each station."""

    configuration: StreamConfiguration
    time_us: int
    """Since 1970."""
    blocks: Sequence[Block]
    time_quality: int = 0

    def is_synchronised(self, block: Block) -> bool:
        return (
            not block.stat & (UNSYNCHRONISED | SORTED_BY_ARRIVAL)
            and block.stat >> 6 & 0b111 <= WORST_PMU_TIME_QUALITY
            and self.time_quality & 0xF <= WORST_FRAME_TIME_QUALITY
        )

    def is_valid(self, block: Block) -> bool:
        return not block.stat & DATA_ERROR and self.is_synchronised(block)


def read_data(frame: RawFrame, configuration: StreamConfiguration) -> PmuSample:
    """Decode a data frame. Raises Malformed if it does not fit the configuration."""
    if len(frame.body) != configuration.data_bytes:
        raise Malformed("a data frame is not of the size that its configuration gives")
    if frame.fraction >= configuration.time_base:
        raise Malformed("a fraction of a second is not less than the time base")
    blocks, at = [], 0
    for station in configuration.stations:
        blocks.append(_block(station, station.layout.unpack_from(frame.body, at)))
        at += station.layout.size
    fraction = round(frame.fraction * MICROSECONDS / configuration.time_base)
    return PmuSample(
        configuration, frame.second * MICROSECONDS + fraction, blocks, frame.time_quality
    )


def _block(station: Station, numbers: tuple[float, ...]) -> Block:
    # Only a signed integer can mark a missing value.
    fields = iter([math.nan if n == _ABSENT and isinstance(n, int) else n for n in numbers])
    stat = int(next(fields))
    phasors = [_phasor(station, each, next(fields), next(fields)) for each in station.phasors]
    frequency, rocof = islice(fields, 2)
    if not station.format.float_frequency:
        frequency = station.nominal_hz + frequency / _UNITS_PER_HZ
        rocof /= _UNITS_PER_HZ_PER_SECOND
    analogs = [next(fields) * (each.scale or math.nan) + each.offset for each in station.analogs]
    return Block(stat, phasors, frequency, rocof, analogs, [int(word) for word in fields])


def _phasor(station: Station, channel: Phasor, first: float, second: float) -> complex:
    # With a scale of zero, a live bus would read as a dead one.
    if not (math.isfinite(first) and math.isfinite(second) and channel.scale):
        return _NO_PHASOR
    if station.format.polar:
        angle = second if station.format.float_phasors else second / _UNITS_PER_RADIAN
        return cmath.rect(first * channel.scale, angle - channel.angle_offset_rad)
    return complex(first, second) * cmath.rect(channel.scale, -channel.angle_offset_rad)


def data_frame(sample: PmuSample, idcode: int) -> RawFrame:
    """Encode a sample: the inverse of `read_data`. Values must be within their format's range."""
    configuration = sample.configuration
    body = b"".join(map(_block_bytes, configuration.stations, sample.blocks))
    ticks = (sample.time_us * configuration.time_base + MICROSECONDS // 2) // MICROSECONDS
    second, fraction = divmod(ticks, configuration.time_base)
    return RawFrame(FrameKind.DATA, idcode, body, second, fraction, sample.time_quality)


def _block_bytes(station: Station, block: Block) -> bytes:
    form, numbers = station.format, list[float]()
    for channel, phasor in zip(station.phasors, block.phasors, strict=True):
        sent = phasor / cmath.rect(channel.scale, -channel.angle_offset_rad)
        if form.float_phasors:
            numbers += cmath.polar(sent) if form.polar else (sent.real, sent.imag)
        elif form.polar:
            magnitude = 0 if cmath.isnan(sent) else round(abs(sent))
            numbers += magnitude, _to_integer(cmath.phase(sent) * _UNITS_PER_RADIAN)
        else:
            numbers += _to_integer(sent.real), _to_integer(sent.imag)
    if form.float_frequency:
        numbers += block.frequency_hz, block.rocof_hz_per_second
    else:
        numbers.append(_to_integer((block.frequency_hz - station.nominal_hz) * _UNITS_PER_HZ))
        numbers.append(_to_integer(block.rocof_hz_per_second * _UNITS_PER_HZ_PER_SECOND))
    for analog, value in zip(station.analogs, block.analogs, strict=True):
        unscaled = (value - analog.offset) / analog.scale
        numbers.append(unscaled if form.float_analogs else _to_integer(unscaled))
    return station.layout.pack(block.stat, *numbers, *block.words)


def _to_integer(number: float) -> int:
    return _ABSENT if math.isnan(number) else round(number)
