"""The analog measurements of a CGMES model, as meters."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import Account
from lavgrid.formats.networks.powsybl.cgmes import read_profiles
from lavgrid.formats.networks.powsybl.cim_objects import objects_of
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import Meter, per_unit
from lavgrid.measurement.sites import NO_END, find_site

_KINDS = {
    "ThreePhaseActivePower": ("p", "W", "W"),
    "ActivePower": ("p", "W", "W"),
    "ThreePhaseReactivePower": ("q", "VAr", "VAr"),
    "ReactivePower": ("q", "VAr", "VAr"),
    "LineCurrent": ("im", "A", "A"),
    "Current": ("im", "A", "A"),
    "LineToLineVoltage": ("vm", "V", "V_ll"),
    "Voltage": ("vm", "V", "V_ll"),
    "PhaseVoltage": ("vm", "V", "V_ln"),
    "Angle": ("va", "deg", "deg"),
}
"""By measurementType: the kind of meter, the unitSymbol that it must have, and our unit."""

_MULTIPLIERS = {"": "", "none": "", "k": "k", "M": "M"}

USUAL_SIGMA_PU = {"p": 0.01, "q": 0.01, "im": 0.01, "vm": 0.004, "va": 0.002}
"""For a measurement whose accuracy the model does not give."""

ACCURACY_SIGMAS = 3.0
"""A sensor's accuracy is the limit that its errors do not pass."""

_GUESSED = "The model gives no accuracy for these, which get a usual sigma"


def cgmes_meters(path: Path, network: Network) -> list[Meter]:
    """Read the Analog objects of a CGMES model. One that fits no meter is left out, with a warning.

    Args:
        path: The zip archive or folder of its profiles.
        network: The network that was read from them.
    Returns:
        A meter for each, under its mRID and placed by equipment.
    Raises:
        InputError: The profiles cannot be read, or hold no Analog.
    """
    profiles, account, meters = read_profiles(path), Account(), []
    if not (analogs := objects_of(profiles, "Analog")):
        raise InputError(Fault("this CGMES model has no Analog measurements: give a meters file"))
    accuracies = {
        value.get("Analog"): value["sensorAccuracy"]
        for value in objects_of(profiles, "AnalogValue").values()
        if "sensorAccuracy" in value
    }
    for name, analog in analogs.items():
        try:
            meter = _meter(name, analog, network)
        except InputError as error:
            account.remark("These measurements are left out", f"{name} ({error.faults[0].cause})")
            continue
        if sigma := _sigma(accuracies.get(name), analog.get("maxValue")):
            meter = replace(meter, sigma=sigma)
        else:
            account.remark(_GUESSED, name)
        meters.append(meter)
    account.report()
    return meters


def _meter(name: str, analog: Mapping[str, str], network: Network) -> Meter:
    quantity = analog.get("measurementType", "")
    symbol, multiple = (analog.get(f"unit{p}", "").split(".")[-1] for p in ("Symbol", "Multiplier"))
    if quantity not in _KINDS:
        raise InputError(Fault(f"no kind of meter reads {quantity!r:.40}"))
    kind, wanted, unit = _KINDS[quantity]
    if (kind, symbol) == ("va", "rad"):
        wanted = unit = "rad"
    if symbol != wanted or multiple not in _MULTIPLIERS:
        raise InputError(Fault(f"{multiple:.20} {symbol:.20} is no unit of {quantity}"))
    prefix = _MULTIPLIERS[multiple]
    place = analog.get("Terminal") or analog.get("PowerSystemResource", "")
    equipment, side = network.equipment.terminals.get(place, (place, None))
    meter = Meter(name, kind, "", 0.0, unit=prefix + unit, equipment=equipment, side=side)
    site = find_site(network, meter)
    size = per_unit(kind, meter.unit, network.base_mva, float(network.buses.base_kv[site.bus]))
    # Power into a branch is positive for us too, but power into a device is not.
    inwards = analog.get("positiveFlowIn", "true").lower() != "false"
    opposite = kind in ("p", "q") and inwards == (site.end == NO_END)
    sigma = float(f"{USUAL_SIGMA_PU[kind] / size:.3g}")
    return replace(meter, sigma=sigma, scale=-1.0 if opposite else 1.0)


def _sigma(percent: str | None, largest: str | None) -> float | None:
    """From an accuracy, which is a percentage of the sensor's largest value."""
    try:
        sigma = float(percent or 0) / 100 * abs(float(largest or 0)) / ACCURACY_SIGMAS
    except ValueError:
        return None
    return sigma if 0 < sigma < math.inf else None
