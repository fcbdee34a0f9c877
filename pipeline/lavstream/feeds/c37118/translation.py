"""Conversion of one instant's aligned samples into a snapshot, using the channel map."""

import cmath
import logging
import math
import time
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from difflib import get_close_matches

from lavgrid import Snapshot
from lavgrid._service import Reading
from lavstream.feeds.c37118.alignment import LONGEST_SKEW_US, SAME_INSTANT_US, Instant
from lavstream.feeds.c37118.breakers import Breakers, Level
from lavstream.feeds.c37118.channels import Channel, channels_of, station_names
from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.data import DATA_ERROR, MICROSECONDS, PmuSample
from lavstream.feeds.c37118.mapping import ChannelMap
from lavstream.feeds.indications import switching_of
from lavstream.feeds.overrides import Overrides

log = logging.getLogger(__name__)

MOST_HZ_OFF = 5.0
"""A FREQ further from nominal is no frequency: some devices send the deviation, or nothing."""

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TO_POSITIVE_SEQUENCE = [cmath.rect(1 / 3, turn * math.tau / 3) for turn in range(3)]
"""V1 = (Va + a Vb + a^2 Vc) / 3, where a turns by 120 degrees."""
_KINDS_SENT_WITHOUT_MAP = ("voltage", "current", "analog")


class Translator:
    """Builds snapshots from aligned samples. Unmapped phasors and analogs keep their names.

    Args:
        mapping: Which channels are which meters and breakers.
        sources: The number of sources. A mapped channel is logged as missing only after all of them
            have sent data.
        hold_seconds: How long a breaker's last state replaces an absent or invalid digital.
        overrides: The positions that an operator has set, if any.
    """

    def __init__(
        self,
        mapping: ChannelMap,
        sources: int,
        hold_seconds: float = 0.0,
        overrides: Overrides | None = None,
    ) -> None:
        self._mapping, self._sources, self._overrides = mapping, sources, overrides or Overrides()
        self.breakers = Breakers(mapping.branches, hold_seconds)
        self._latest: dict[str, PmuSample] = {}
        self._configurations: dict[str, StreamConfiguration] = {}
        self._places: dict[str, tuple[str, Channel]] = {}
        """The source and channel of each channel name that is unique."""
        self._meters: dict[str, tuple[str, ...]] = {}
        self._unusable: list[str] = []
        self._logged = set[str]()

    def translate(self, instant: Instant, time_us: int | None = None) -> Snapshot:
        """Return an instant's snapshot. `time_us` is its time, if that is not the instant's."""
        self._latest |= instant.samples
        self._update_channels(instant)
        # A slower source's last frame stands in for it until its next is due.
        samples = {
            source: sample
            for source, sample in self._latest.items()
            if source in instant.samples or 0 < instant.time_us - sample.time_us < _life_us(sample)
        }
        turns = {source: _turns(sample, instant.time_us) for source, sample in samples.items()}
        valid = {s: [*map(sample.is_valid, sample.blocks)] for s, sample in samples.items()}

        def read(name: str) -> tuple[complex | float | None, bool] | None:
            """A value and whether it is valid; None if its station is not in this instant."""
            source, channel = self._places.get(name, ("", None))
            if channel is None or not turns.get(source):
                return None
            block = samples[source].blocks[channel.station]
            if block.is_filler and valid[source][channel.station]:
                return None
            value = channel.read(block)
            if isinstance(value, complex):
                value *= turns[source][channel.station]
            return value, value is not None and valid[source][channel.station]

        indications, held = self.breakers.update(dict(self._levels(samples)), time.monotonic())
        switching, caveats = switching_of(self._overrides.applied_to(indications))
        values: dict[str, Reading] = {}
        invalid = [*self._unusable, *held]
        for meter, names in self._meters.items():
            parts = [found for name in names if (found := read(name))]
            if len(parts) == len(names):
                numbers = [value for value, _ in parts if value is not None]
                if len(numbers) == len(names):
                    values[meter] = _reading(numbers)
                if not all(valid for _, valid in parts):
                    invalid.append(meter)
        when = _EPOCH + timedelta(microseconds=instant.time_us if time_us is None else time_us)
        return Snapshot(values, switching, tuple(invalid), time=when, caveats=caveats)

    def _levels(self, samples: dict[str, PmuSample]) -> Iterator[tuple[str, Level]]:
        for name in self.breakers.channels:
            source, channel = self._places.get(name, ("", None))
            if channel and channel.kind == "digital" and (sample := samples.get(source)):
                block = sample.blocks[channel.station]
                level = channel.read(block)
                if level is not None and not block.is_filler and not block.stat & DATA_ERROR:
                    yield name, Level(bool(level), sample.is_synchronised(block))

    def _update_channels(self, instant: Instant) -> None:
        changed = {
            source: sample.configuration
            for source, sample in instant.samples.items()
            if self._configurations.get(source) is not sample.configuration
        }
        if not changed:
            return
        before, self._configurations = self._configurations, self._configurations | changed
        found, spellings = defaultdict(list), list[tuple[str, Channel, list[str]]]()
        for source, configuration in self._configurations.items():
            stations = station_names(configuration, self._latest[source].idcode, source)
            for channel in channels_of(configuration):
                rest = channel.name.removeprefix(stations[channel.station][0])
                spellings.append((source, channel, [s + rest for s in stations[channel.station]]))
                for name in spellings[-1][2]:
                    found[name].append((source, channel))
        self._places = {name: places[0] for name, places in found.items() if len(places) == 1}

        mapped, meters = self._mapping.channels, dict[str, tuple[str, ...]]()
        news: dict[tuple[str, int], list[str]] = defaultdict(list)
        for source, channel, names in spellings:
            name = next(filter(self._places.__contains__, names), names[0])
            if channel.kind in _KINDS_SENT_WITHOUT_MAP and mapped.isdisjoint(names):
                meters[name] = (name,)
            if channel.in_use and before.get(source) != self._configurations[source]:
                news[source, channel.station].append(name)
        for (source, _), names in news.items():  # The user needs these in order to write a map.
            log.info("%s has %s", source, ", ".join(names))
        meters |= self._mapping.meters
        duplicated = found.keys() - self._places.keys()
        self._unusable = [
            meter
            for meter, names in meters.items()
            if duplicated.intersection(names) or self._mixes_kinds(names)
        ]
        for meter in self._unusable:
            del meters[meter]
        self._meters = meters
        faults = {*self._faults(duplicated)}
        for fault in sorted(faults - self._logged):
            log.warning("%s", fault)
        self._logged = faults

    def _mixes_kinds(self, names: tuple[str, ...]) -> bool:
        kinds = {self._places[name][1].kind for name in names if name in self._places}
        return len(names) > 1 and kinds not in (set(), {"voltage"}, {"current"})

    def _faults(self, duplicated: set[str]) -> Iterator[str]:
        mapped = self._mapping.channels
        for name in duplicated & {*mapped, *self._unusable}:
            yield (
                f"several channels are named {name!r}, so none of them is used by that name; "
                "STATION#IDCODE or STATION@HOST:PORT tells stations apart"
            )
        for meter, names in self._mapping.meters.items():
            if self._mixes_kinds(names):
                yield f"the phases of {meter!r} are not three voltages or three currents"
        for name in self.breakers.channels:
            if name in self._places and (channel := self._places[name][1]).kind != "digital":
                yield f"{name!r} is not a digital, so it tells nothing of a breaker"
            elif name in self._places and not channel.in_use:
                yield f"its device marks {name!r} as not in use, so it tells nothing of a breaker"
        shortest = min(each.period_seconds for each in self._configurations.values())
        for source, each in self._configurations.items():
            if each.period_seconds > shortest:
                yield (
                    f"{source} sends every {each.period_seconds:.3g} s, and another source every "
                    f"{shortest:.3g} s: each of its frames stands in for up to 0.1 s"
                )
        if len(self._configurations) == self._sources:
            for name in mapped - self._places.keys() - duplicated:
                # Comparing with every name would take minutes for a large PDC.
                start = name[:3].lower()
                near = [other for other in self._places if other[:3].lower() == start][:200]
                hint = "".join(f"; is it {like!r}?" for like in get_close_matches(name, near, 1))
                yield f"no source has the map's channel {name!r}{hint}"


def _reading(parts: list[complex | float]) -> Reading:
    value = sum(map(complex.__mul__, _TO_POSITIVE_SEQUENCE, parts)) if parts[1:] else parts[0]
    return (abs(value), math.degrees(cmath.phase(value))) if isinstance(value, complex) else value


def _life_us(sample: PmuSample) -> float:
    return sample.configuration.period_seconds * MICROSECONDS - SAME_INSTANT_US


def _turns(sample: PmuSample, time_us: int) -> list[complex]:
    """By station, the factor that moves its phasors to another time. Empty if that is too far."""
    if abs(skew_us := time_us - sample.time_us) > LONGEST_SKEW_US:
        return []
    turns = []
    for station, block in zip(sample.configuration.stations, sample.blocks, strict=True):
        hz = block.frequency_hz - station.nominal_hz
        moved = abs(hz) <= MOST_HZ_OFF and abs(skew_us) > SAME_INSTANT_US
        turns.append(cmath.rect(1, math.tau * hz * skew_us / MICROSECONDS if moved else 0))
    return turns
