"""Simulated PMUs: one at each bus that has meters, divided among one or more streams."""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from lavgrid import Fault, InputError, Meter, Meters, Snapshot
from lavgrid._service import PHASOR_KINDS, radians_per, raise_if_any
from lavgrid.simulation import RANDOM_OUTAGE, Scenario
from lavstream.feeds.c37118.configuration import (
    DIGITALS_IN_A_WORD,
    Analog,
    Digital,
    Phasor,
    Station,
    StreamConfiguration,
    pack_digitals,
)
from lavstream.feeds.c37118.configuration_frames import NAME_BYTES
from lavstream.feeds.c37118.data import Block, PmuSample
from lavstream.feeds.c37118.frames import LARGEST_BODY
from lavstream.feeds.c37118.mapping import Breaker, ChannelMap

FASTEST_RATE = 500
"""In frames a second. Frames less than 2 ms apart could be aligned as one instant."""

_FIELD_UNITS = {"v_phasor": "V_ln", "i_phasor": "A"}


def in_field_units(meters: Meters) -> Meters:
    """Restate phasor meters in volts and amperes, as real PMUs send them.

    Args:
        meters: The meters. Those at a bus with no base voltage keep their unit.
    Returns:
        The same meters, with each sigma converted to the new unit.
    """
    network = meters.network
    known = network.buses.base_kv[meters.bus] > 0
    restated = [
        replace(meter, unit=_FIELD_UNITS[meter.kind])
        if meter.kind in _FIELD_UNITS and ok
        else meter
        for meter, ok in zip(meters, known, strict=True)
    ]
    ratios = (meters.sigma / Meters(network, restated).sigma).tolist()
    scaled = (replace(m, sigma=m.sigma * ratio) for m, ratio in zip(restated, ratios, strict=True))
    return Meters(network, scaled)


@dataclass
class _Site:
    phasors: list[Meter] = field(default_factory=list)
    analogs: list[Meter] = field(default_factory=list)
    branches: list[int] = field(default_factory=list)


class SimulatedPmus:
    """Turns snapshots into PMU samples, and builds the channel `map` that reads them back.

    Phasor meters become phasor channels, other meters analogs, and switchable branches digitals.

    Args:
        meters: The meters to send.
        scenario: Says which branches can open.
        streams: The number of streams to divide the PMUs among.
        rate: Frames a second, a whole number up to FASTEST_RATE.
    Raises:
        InputError: The rate is invalid, a meter takes radians, there are more streams than PMUs, or
            a stream's channels do not fit one frame.
    """

    def __init__(self, meters: Meters, scenario: Scenario, streams: int, rate: float) -> None:
        if not (1 <= rate <= FASTEST_RATE and rate == int(rate)):
            raise InputError(Fault(f"C37.118 needs a whole number up to {FASTEST_RATE}", "rate"))
        raise_if_any(
            Fault(f"the feed gives degrees, and meter {meter.id!r} takes radians", "c37118")
            for meter in meters
            if radians_per(meter.angle_unit) == 1
        )
        self._network = meters.network
        sites = _sites(meters, scenario)
        if streams > len(sites):
            raise InputError(Fault(f"there are PMUs for only {len(sites)} streams", "c37118"))
        self._meters: dict[str, tuple[str, ...]] = {}
        self._branches: dict[str, tuple[Breaker, ...]] = {}
        stations = [self._station(n, *each) for n, each in enumerate(sites.items(), start=1)]
        self._sites = [list(sites.values())[first::streams] for first in range(streams)]
        self.configurations = [
            StreamConfiguration(tuple(stations[first::streams]), int(rate))
            for first in range(streams)
        ]
        if any(each.data_bytes > LARGEST_BODY for each in self.configurations):
            cause = "so many meters do not fit in a frame: give more addresses"
            raise InputError(Fault(cause, "c37118"))
        self.map = ChannelMap(self._meters, self._branches)

    def samples(self, snapshot: Snapshot, time_us: int) -> list[PmuSample]:
        """Return one sample for each stream, stamped `time_us` microseconds after 1970."""
        opened = set(map(self._network.find_branch, snapshot.switching.open))
        in_service, values = self._network.branches.in_service, snapshot.values

        def phasor(meter: Meter) -> complex:
            match values.get(meter.id):
                case (float(magnitude), float(angle)):
                    return cmath.rect(magnitude, math.radians(angle))
            return complex(math.nan, math.nan)

        def analog(meter: Meter) -> float:
            return value if isinstance(value := values.get(meter.id), float) else math.nan

        def block(site: _Site, station: Station) -> Block:
            closed = [bool(in_service[branch]) and branch not in opened for branch in site.branches]
            phasors, analogs = [*map(phasor, site.phasors)], [*map(analog, site.analogs)]
            return Block(0, phasors, station.nominal_hz, 0.0, analogs, pack_digitals(closed))

        return [
            PmuSample(configuration, time_us, [*map(block, sites, configuration.stations)])
            for configuration, sites in zip(self.configurations, self._sites, strict=True)
        ]

    def _station(self, number: int, bus: int, site: _Site) -> Station:
        """Build the station of one bus, and add its channels to the map."""
        network, meters = self._network, site.phasors + site.analogs
        name = _name_or_fallback(f"BUS{network.buses.ids[bus]}", f"PMU{number}")
        branches = [network.branch_names[branch] for branch in site.branches]
        preferred = [*(meter.id for meter in meters), *(f"CB{branch}" for branch in branches)]
        names = _channel_names(preferred)
        for meter, channel in zip(meters, names, strict=False):
            self._meters[meter.id] = (f"{name}.{channel}",)
        for branch, channel in zip(branches, names[len(meters) :], strict=True):
            self._branches[branch] = (Breaker(f"{name}.{channel}"),)
        currents = [meter.kind == "i_phasor" for meter in site.phasors]
        spare = [Digital("", in_use=False)] * (-len(branches) % DIGITALS_IN_A_WORD)
        return Station(
            name,
            number,
            tuple(map(Phasor, names, currents)),
            tuple(map(Analog, names[len(currents) : len(meters)])),
            (*map(Digital, names[len(meters) :]), *spare),
        )


def _sites(meters: Meters, scenario: Scenario) -> dict[int, _Site]:
    network = meters.network
    sites: dict[int, _Site] = defaultdict(_Site)
    for meter, bus in zip(meters, meters.bus.tolist(), strict=True):
        (sites[bus].phasors if meter.kind in PHASOR_KINDS else sites[bus].analogs).append(meter)
    switched: Sequence[int] = range(len(network.branches))
    if RANDOM_OUTAGE not in scenario.outages:
        switched = sorted({*map(network.find_branch, (*scenario.open, *scenario.outages))})
    for branch in switched:
        near, far = int(network.branches.from_bus[branch]), int(network.branches.to_bus[branch])
        sites[far if far in sites and near not in sites else near].branches.append(branch)
    return dict(sorted(sites.items()))


def _name_or_fallback(preferred: str, fallback: str) -> str:
    """Return the preferred name if a configuration frame can hold it unchanged."""
    plain = preferred.isascii() and preferred.isprintable() and preferred == preferred.strip()
    return (
        preferred if plain and len(preferred) <= NAME_BYTES and "." not in preferred else fallback
    )


def _channel_names(preferred: list[str]) -> list[str]:
    numbered = [f"CH{number}" for number in range(1, len(preferred) + 1)]
    names = list(map(_name_or_fallback, preferred, numbered))
    return names if len({*names, "FREQ", "DFREQ"}) == len(names) + 2 else numbered
