"""Decoding and encoding of data frames, and the quality flags of their STAT word."""

import cmath
import math
from collections.abc import Iterator, Sequence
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

LEAP_SECOND_FLAGS = 0x30
"""In the frame's time quality: a leap second is pending, or has occurred."""

_DATA_ERRORS = {
    0x4000: "STAT bit 14, an error in the PMU",
    0x8000: "STAT bit 15, test mode or absent data",
    0xC000: "STAT bits 15 and 14, values not to be used",
}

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
    is_filler: bool = False
    """A PDC has made it up for a PMU that sent nothing, so that its zeros mean nothing."""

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
    idcode: int = 0
    """The stream's."""

    def is_synchronised(self, block: Block) -> bool:
        return not any(self._clock_flaws(block))

    def flaws(self, block: Block) -> tuple[str, ...]:
        """Return why a station's values are invalid, bit by bit. It is empty if they are valid."""
        error = _DATA_ERRORS.get(block.stat & DATA_ERROR)
        return tuple(filter(None, (error, *self._clock_flaws(block))))

    def is_valid(self, block: Block) -> bool:
        return not self.flaws(block)

    def _clock_flaws(self, block: Block) -> Iterator[str]:
        if block.stat & UNSYNCHRONISED:
            yield "STAT bit 13, its clock is not synchronised"
        if block.stat & SORTED_BY_ARRIVAL:
            yield "STAT bit 12, sorted by arrival"
        if (code := block.stat >> 6 & 0b111) > WORST_PMU_TIME_QUALITY:
            yield f"STAT bits 8 to 6 are {code}, a time error above 10 microseconds"
        if (code := self.time_quality & 0xF) > WORST_FRAME_TIME_QUALITY:
            yield f"the frame's time quality is {code}, a time error above 10 microseconds"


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
    time_us = frame.second * MICROSECONDS + fraction
    return PmuSample(configuration, time_us, blocks, frame.time_quality, frame.idcode)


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
    words, is_filler = [int(word) for word in fields], _is_filler(station, numbers[1:], phasors)
    return Block(stat, phasors, frequency, rocof, analogs, words, is_filler)


def _is_filler(station: Station, numbers: tuple[float, ...], phasors: list[complex]) -> bool:
    """Every phasor is absent, or every number is 0 in a station that would then be lifeless."""
    if any(phasors) or not phasors:
        sent = (p for p, channel in zip(phasors, station.phasors, strict=True) if channel.scale)
        return all(map(cmath.isnan, sent)) and any(channel.scale for channel in station.phasors)
    # Currents alone can all be 0, and so can an integer frequency, which is a deviation.
    has_voltage = not all(channel.is_current for channel in station.phasors)
    return (has_voltage or station.format.float_frequency) and not any(numbers)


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
