"""Channel names (STATION.CHANNEL), and how to read a channel's value from a data frame."""

import cmath
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.data import Block

ChannelKind: TypeAlias = Literal["voltage", "current", "analog", "digital", "frequency", "rocof"]


class Channel(NamedTuple):
    name: str
    """STATION.CHANNEL."""
    kind: ChannelKind
    station: int
    place: int = 0
    in_use: bool = True

    def read(self, block: Block) -> complex | float | None:
        """Return the channel's value, or None if the device marks it as absent or unused."""
        value: complex | float
        match self.kind:
            case "voltage" | "current":
                value = block.phasors[self.place]
            case "analog":
                value = block.analogs[self.place]
            case "digital":
                value = float(block.digital(self.place))
            case "frequency":
                value = block.frequency_hz
            case "rocof":
                value = block.rocof_hz_per_second
        return value if self.in_use and cmath.isfinite(value) else None


def station_names(configuration: StreamConfiguration, idcode: int, source: str) -> list[list[str]]:
    """Return each station's names, shortest first: NAME, NAME#IDCODE and NAME@HOST:PORT.

    The id code is the stream's if that has one station, and else the station's own.
    """
    place, stations = source.rpartition("://")[2].partition("/")[0], configuration.stations
    plain = [(s.name or str(s.idcode), s.idcode if stations[1:] else idcode) for s in stations]
    return [[name, f"{name}#{code}", f"{name}@{place}"] for name, code in plain]


def channels_of(configuration: StreamConfiguration) -> Iterator[Channel]:
    """Yield all channels. An unnamed station gets its id code, an unnamed channel a number."""
    for number, station in enumerate(configuration.stations):
        prefix = f"{station.name or station.idcode}."
        for place, phasor in enumerate(station.phasors):
            name = prefix + (phasor.name or f"PHASOR{place + 1}")
            yield Channel(name, "current" if phasor.is_current else "voltage", number, place)
        for place, analog in enumerate(station.analogs):
            yield Channel(prefix + (analog.name or f"ANALOG{place + 1}"), "analog", number, place)
        for place, digital in enumerate(station.digitals):
            name = prefix + (digital.name or f"DIGITAL{place + 1}")
            yield Channel(name, "digital", number, place, digital.in_use)
        taken = {analog.name for analog in station.analogs}
        if "FREQ" not in taken:
            yield Channel(prefix + "FREQ", "frequency", number)
        if "DFREQ" not in taken:
            yield Channel(prefix + "DFREQ", "rocof", number)
