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
from lavstream.feeds.c37118.alignment import Instant
from lavstream.feeds.c37118.breakers import Breakers
from lavstream.feeds.c37118.channels import Channel, channels_of
from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.mapping import ChannelMap

log = logging.getLogger(__name__)

WARNING_SECONDS = 60.0
"""A lasting or recurring problem is logged at most this often."""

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
    """

    def __init__(self, mapping: ChannelMap, sources: int, hold_seconds: float = 0.0) -> None:
        self._mapping, self._sources = mapping, sources
        self._breakers = Breakers(mapping.branches, hold_seconds)
        self._configurations: dict[str, StreamConfiguration] = {}
        self._places: dict[str, tuple[str, Channel]] = {}
        """The source and channel of each channel name that is unique."""
        self._meters: dict[str, tuple[str, ...]] = {}
        self._unusable: list[str] = []
        self._warned_at, self._logged = -math.inf, set[str]()
        self.unknown_branches: tuple[str, ...] = ()

    @property
    def not_ready_reason(self) -> str | None:
        """Why the last instant gave no snapshot."""
        if not self.unknown_branches:
            return None
        return f"no valid digital tells the state of {', '.join(self.unknown_branches):.200}"

    def translate(self, instant: Instant) -> Snapshot | None:
        """Return the snapshot, or None if a branch's state is unknown, which it cannot express."""
        self._update_channels(instant)
        block_valid = {
            source: [sample.is_valid(block) for block in sample.blocks]
            for source, sample in instant.samples.items()
        }

        def read(name: str) -> tuple[complex | float | None, bool] | None:
            """A value and whether it is valid; None if its source is not in this instant."""
            source, channel = self._places.get(name, ("", None))
            if channel is None or source not in block_valid:
                return None
            value = channel.read(instant.samples[source].blocks[channel.station])
            return value, value is not None and block_valid[source][channel.station]

        levels = {
            name: bool(found[0])
            for name in self._breakers.channels
            if (found := read(name)) and found[1] and self._places[name][1].kind == "digital"
        }
        states = self._breakers.update(levels, now := time.monotonic())
        self.unknown_branches = states.unknown
        if states.unknown:
            self._warn_of_unknown(now)
            return None

        values: dict[str, Reading] = {}
        invalid = [*self._unusable, *states.held]
        for meter, names in self._meters.items():
            parts = [found for name in names if (found := read(name))]
            if len(parts) == len(names):
                numbers = [value for value, _ in parts if value is not None]
                if len(numbers) == len(names):
                    values[meter] = _reading(numbers)
                if not all(valid for _, valid in parts):
                    invalid.append(meter)
        when = _EPOCH + timedelta(microseconds=instant.time_us)
        return Snapshot(values, states.switching, tuple(invalid), time=when)

    def _warn_of_unknown(self, now: float) -> None:
        if now - self._warned_at >= WARNING_SECONDS:
            self._warned_at = now
            log.warning("withholding snapshots: %s", self.not_ready_reason)

    def _update_channels(self, instant: Instant) -> None:
        changed = {
            source: sample.configuration
            for source, sample in instant.samples.items()
            if self._configurations.get(source) is not sample.configuration
        }
        if not changed:
            return
        for source, configuration in changed.items():
            if self._configurations.get(source) != configuration:
                _log_channels(source, configuration)
        self._configurations |= changed
        found = defaultdict(list)
        for source, configuration in self._configurations.items():
            for channel in channels_of(configuration):
                found[channel.name].append((source, channel))
        self._places = {name: places[0] for name, places in found.items() if len(places) == 1}

        mapped = self._mapping.channels
        meters: dict[str, tuple[str, ...]] = {
            name: (name,)
            for name, places in found.items()
            if name not in mapped
            and any(channel.kind in _KINDS_SENT_WITHOUT_MAP for _, channel in places)
        }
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
            yield f"several channels are named {name!r}, so none of them is used"
        for meter, names in self._mapping.meters.items():
            if self._mixes_kinds(names):
                yield f"the phases of {meter!r} are not three voltages or three currents"
        for name in self._breakers.channels:
            if name in self._places and (channel := self._places[name][1]).kind != "digital":
                yield f"{name!r} is not a digital, so it tells nothing of a breaker"
            elif name in self._places and not channel.in_use:
                yield f"its device marks {name!r} as not in use, so it tells nothing of a breaker"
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


def _log_channels(source: str, configuration: StreamConfiguration) -> None:
    """Log each station's channel names, which the user needs in order to write a map."""
    names = defaultdict(list)
    for channel in channels_of(configuration):
        if channel.in_use:
            names[channel.station].append(channel.name)
    for of_station in names.values():
        log.info("%s has %s", source, ", ".join(of_station))
