"""The configuration of a C37.118 stream: its stations, channels and number formats."""

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

DIGITALS_IN_A_WORD = 16


@dataclass(frozen=True)
class Phasor:
    name: str
    is_current: bool = False
    scale: float = 1.0
    """Volts or amperes for each unit that is sent."""
    angle_offset_rad: float = 0.0
    """Subtracted from the angle that is sent."""


@dataclass(frozen=True)
class Analog:
    name: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Digital:
    name: str
    in_use: bool = True


@dataclass(frozen=True)
class Format:
    """The bits of the FORMAT word, from the lowest."""

    polar: bool = True
    float_phasors: bool = True
    float_analogs: bool = True
    float_frequency: bool = True


@dataclass(frozen=True)
class Station:
    """One PMU. Its digitals fill whole words, each from its lowest bit."""

    name: str
    idcode: int
    phasors: tuple[Phasor, ...] = ()
    analogs: tuple[Analog, ...] = ()
    digitals: tuple[Digital, ...] = ()
    format: Format = Format()
    nominal_hz: int = 60
    changes: int = field(default=0, compare=False)
    """CFGCNT, the count of configuration changes. It does not affect how data are read."""

    @property
    def words(self) -> int:
        return len(self.digitals) // DIGITALS_IN_A_WORD

    @cached_property
    def layout(self) -> struct.Struct:
        """Its block's layout in a data frame: STAT, phasors, FREQ, DFREQ, analogs, digitals."""
        form = self.format
        phasors = ("ff" if form.float_phasors else "Hh" if form.polar else "hh") * len(self.phasors)
        frequency = "ff" if form.float_frequency else "hh"
        analogs = ("f" if form.float_analogs else "h") * len(self.analogs)
        return struct.Struct(f">H{phasors}{frequency}{analogs}{self.words}H")


@dataclass(frozen=True)
class StreamConfiguration:
    """What a configuration frame says about the data frames of one stream."""

    stations: tuple[Station, ...]
    rate: int
    """Frames a second; if negative, seconds a frame."""
    time_base: int = 1_000_000

    @property
    def period_seconds(self) -> float:
        return 1 / self.rate if self.rate > 0 else float(-self.rate)

    @cached_property
    def data_bytes(self) -> int:
        """The size of a data frame's body."""
        return sum(station.layout.size for station in self.stations)


def pack_digitals(flags: Sequence[bool]) -> list[int]:
    """Pack flags into 16-bit words, lowest bit first. The last word is padded with zeros."""
    return [
        sum(flag << bit for bit, flag in enumerate(flags[start : start + DIGITALS_IN_A_WORD]))
        for start in range(0, len(flags), DIGITALS_IN_A_WORD)
    ]
