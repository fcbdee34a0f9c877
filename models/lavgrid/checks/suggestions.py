"""Suggested fixes for the faults in a meters file."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches

import numpy as np

from lavgrid.errors import Fault
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import UNITS, Meter
from lavgrid.wording import listed

_KINDS = {
    "vm": "v u volt voltage vmag kv",
    "va": "angle theta vang",
    "p": "mw kw active pinj pflow power",
    "q": "mvar kvar reactive qinj qflow",
    "im": "i amps current imag",
}
_BY_FIELD = {
    "id": "give each meter an id of its own",
    "kind": f"write one of {', '.join(UNITS)}",
    "sigma": "give the meter's standard deviation in its own unit, such as 1 (MW) or 0.004 (pu)",
    "scale": "leave it empty, or give a factor other than 0; only a vm meter's must be positive",
    "unit": "give the unit in which the values are sent",
    "angle_unit": "leave it empty, or write deg or rad for a phasor",
    "angle_offset": "leave it empty, or give degrees for a phasor or a va meter",
}


def suggestion_for(fault: Fault, meter: Meter, network: Network) -> str | None:
    """Return a likely fix for a fault in this meter's row, or None if there is none to offer."""
    if fault.field == "sigma" and meter.sigma < 0:
        return f"write {-meter.sigma:g}; a reversed meter takes a scale of -1"
    if fault.field == "kind":
        words = {word: kind for kind, some in _KINDS.items() for word in some.split()}
        if kind := closest(meter.kind, words | {kind: kind for kind in UNITS}):
            return f"write {kind}"
    if fault.field == "equipment" and meter.equipment is not None:
        known = (*network.equipment.ids, *network.equipment.busbars, *network.branch_names)
        meant = closest(meter.equipment, {name: name for name in known})
        return f"is {meant} meant?" if meant and meant != meter.equipment else None
    if fault.field in ("bus", "to_bus"):
        name = meter.bus if fault.field == "bus" else meter.to_bus
        if name is not None and name not in network.buses.ids:
            return _for_unknown_bus(name, network)
    if fault.field in ("bus", "to_bus", "circuit", "branch") and meter.bus in network.buses.ids:
        return _for_wrong_branch(meter, network)
    return _BY_FIELD.get(fault.field or "")


def closest(word: str, spellings: Mapping[str, str]) -> str | None:
    """Return the value of the key most like `word`, ignoring case, or None if none is close."""
    folded = {spelling.casefold(): meant for spelling, meant in spellings.items() if spelling}
    word = word[:200].casefold()
    close = [word] if word in folded else get_close_matches(word, folded, 1, 0.75)
    return folded[close[0]] if close else None


def _for_unknown_bus(name: str, network: Network) -> str:
    ids, names = network.buses.ids, network.buses.names
    if name and name in names:
        return f"that is a name: write the bus's id, {_either(ids, names, name)}"
    digits = "".join(filter(str.isdigit, name)).lstrip("0")
    # Similar digits do not suggest that another bus number was meant.
    if name and not name.isdigit():
        spellings = dict(zip(names, ids, strict=False)) | dict(zip(ids, ids, strict=True))
        if meant := digits if digits in ids else closest(name, spellings):
            return f"did you mean {meant}?"
    return f"use one of the network's bus ids: {listed(ids)}"


def _either(ids: Iterable[str], names: Iterable[str], name: str) -> str:
    return " or ".join(bus for bus, own in zip(ids, names, strict=True) if own == name)


def _for_wrong_branch(meter: Meter, network: Network) -> str:
    if meter.kind in ("vm", "va", "v_phasor"):
        return "leave to_bus, circuit and branch empty"
    bus, branches = network.find_bus(meter.bus), network.branches
    choices = []
    for branch in np.flatnonzero((branches.from_bus == bus) | (branches.to_bus == bus)):
        far = network.buses.ids[branches.from_bus[branch] + branches.to_bus[branch] - bus]
        choices.append(
            (far, f"{network.branch_names[branch]} (circuit {network.circuits[branch]})")
        )
    if parallel := [name for far, name in choices if far == meter.to_bus]:
        return f"the branches to bus {meter.to_bus} are {listed(parallel)}"
    if meter.branch is not None:
        return f"the branches at bus {meter.bus} are {listed([n for _, n in choices]) or 'none'}"
    neighbours = listed(list(dict.fromkeys(far for far, _ in choices)))
    return f"the branches of bus {meter.bus} lead to {neighbours or 'nowhere'}"
