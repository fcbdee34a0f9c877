"""Finds meters whose readings are, all together, of the wrong size for their unit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from lavgrid import InputError, Meters, Snapshot
from lavgrid._service import UNITS, Floats, listed, per_unit
from lavgrid.simulation import Scenario, Simulator

VOLTAGE_FACTOR = 1.25
"""A voltage within this factor of its nominal value is plausible. The square root of 3 is not."""

POWER_FACTOR = 30.0
"""The same for powers and currents, against the network file's. Loads move, but not by a prefix."""

FITTING_POWER_FACTOR = 300.0
"""In its place if the readings agree with one another. The file's loads may be the odd ones."""

IDLE_PU = 1e-6

_QUANTITIES = {"vm": "voltage", "v_phasor": "voltage", "p": "P", "q": "Q"}


def unit_hints(meters: Meters, sample: Sequence[Snapshot], troubled: bool) -> Iterator[str]:
    """Compare the sizes of readings with those of the network file's power flow.

    Args:
        meters: The meters, which are judged in groups of one kind and unit.
        sample: A few snapshots that fit them.
        troubled: Whether most estimates were less than good, or had bad readings.
    Yields:
        A sentence for each group that fits another unit, or none at all.
    """
    sizes = np.array([_sizes(meters, each) for each in sample])
    sizes[:, np.isnan(sizes).all(axis=0)] = 0
    read, expected = np.nanmedian(sizes, axis=0), _expected_pu(meters)
    power_factor = POWER_FACTOR if troubled else FITTING_POWER_FACTOR
    groups = defaultdict(list)
    for place in np.flatnonzero(
        (read > 0) & np.isfinite(read) & (expected > IDLE_PU) & (meters.kind != "va")
    ).tolist():
        groups[meters[place].kind, meters[place].unit or UNITS[meters[place].kind][0]].append(place)
    for (kind, unit), places in groups.items():
        ratios = {
            each: float(np.median(read[places] * _gains(meters, places, each) / expected[places]))
            for each in (unit, *UNITS[kind])
        }
        errors = {each: abs(np.log(ratio)) for each, ratio in ratios.items() if ratio > 0}
        limit = np.log(VOLTAGE_FACTOR if meters.is_voltage[places[0]] else power_factor)
        if errors[unit] <= limit or (not meters.is_voltage[places[0]] and len(places) < 2):
            continue
        best = min(errors, key=errors.__getitem__)
        names = listed([meters.ids[place] for place in places], 3)
        what = f"the {_QUANTITIES.get(kind, 'current')} readings ({names}) are read as {unit}"
        if errors[best] <= limit:
            yield f"{what}, but look like {best}. Correct the unit column of the meters file."
        else:
            size = f"{ratios[unit]:.3g} times what the network file leads one to expect"
            yield f"{what}, and are {size}. Check their unit and scale, and the buses' base kV."


def _sizes(meters: Meters, snapshot: Snapshot) -> Floats:
    """Each reading's size as written, even if it is physically impossible."""
    packed = meters.pack(snapshot).packed
    assert packed is not None
    return abs(packed.numbers[meters.first_row])


def _expected_pu(meters: Meters) -> Floats:
    """1 for a voltage, and NaN for all else if the network has no power flow."""
    sizes = np.full(len(meters), np.nan)
    with suppress(InputError):
        frame = Simulator(meters, Scenario(load_swing=0, noise=0)).step()
        sizes = meters.sizes(meters.rows(frame.snapshot))
    return np.where(meters.is_voltage, 1.0, sizes)


def _gains(meters: Meters, places: list[int], unit: str) -> Floats:
    """The pu of one such unit at each of these meters. 0 if the base voltage is not known."""
    network, gains = meters.network, np.zeros(len(places))
    for row, place in enumerate(places):
        meter, base_kv = meters[place], float(network.buses.base_kv[meters.bus[place]])
        with suppress(InputError):
            gains[row] = abs(meter.scale) * per_unit(meter.kind, unit, network.base_mva, base_kv)
    return gains
