"""The definition of one meter, the kinds of meter, and their units."""

import math
from dataclasses import dataclass, field

from lavgrid.errors import Fault, InputError

_VOLTAGE = ("pu", "kV_ll", "kV_ln", "V_ll", "V_ln")
_CURRENT = ("pu", "A", "kA")
ANGLE_UNITS = ("deg", "rad")

UNITS = {
    "vm": _VOLTAGE,
    "va": ANGLE_UNITS,
    "p": ("MW", "kW", "W", "pu"),
    "q": ("MVAr", "kVAr", "VAr", "pu"),
    "im": _CURRENT,
    "v_phasor": _VOLTAGE,
    "i_phasor": _CURRENT,
}
"""The kinds of meter and their units, the default first."""

PHASOR_KINDS = ("v_phasor", "i_phasor")
BUS_KINDS = ("vm", "va", "v_phasor")
"""The kinds that cannot be on a branch."""


@dataclass(frozen=True)
class Meter:
    """One meter: what it measures, where, how accurately, and in which unit.

    The fields are the columns of the meters file, and are checked when `Meters` is built.

    Attributes:
        id: Its name in snapshots and results.
        kind: "vm", "va", "p", "q", "im", "v_phasor" or "i_phasor".
        bus: The id of the bus at which it measures. "" if it is placed by `equipment`.
        sigma: The standard deviation, in `unit`; for a phasor, that of each rectangular part. 0
            makes the meter an exact constraint.
        to_bus: For a meter on a branch, the id of the bus at the far end.
        circuit: With `to_bus`, which of the parallel branches.
        branch: The branch's name, in place of `to_bus` and `circuit`.
        unit: The unit of its readings. By default pu, deg, MW or MVAr, according to its kind.
        scale: A factor on its readings, such as -1 for a reversed current transformer.
        angle_unit: For a phasor, "deg" (the default) or "rad".
        angle_offset: Degrees added to the angle of a phasor or a "va" meter.
        line: Its line in the meters file, for error messages.
        sigma_angle: For a phasor whose angle is less certain than its magnitude, the angle's
            standard deviation in `angle_unit`. `sigma` is then that of the magnitude.
        in_use: If False, the meter takes no part in an estimate, but still gets its residual.
        equipment: In place of `bus`, the id of a busbar, load, generator, shunt or branch, which
            the meter follows. Power counts positive into the grid, or into the branch.
        side: With a branch as `equipment`, its end: 1 or 2, or 3 for a third winding.
    """

    id: str
    kind: str
    bus: str
    sigma: float
    to_bus: str | None = None
    circuit: str | None = None
    branch: str | None = None
    unit: str | None = None
    scale: float = 1.0
    angle_unit: str | None = None
    angle_offset: float = 0.0
    line: int | None = field(default=None, compare=False, repr=False)
    sigma_angle: float = 0.0
    in_use: bool = True
    equipment: str | None = None
    side: int | None = None


class AddedMeter(Meter):
    """A constraint or pseudo-measurement that the estimator adds, for a whole electrical bus."""


def per_unit(kind: str, unit: str | None, base_mva: float, base_kv: float) -> float:
    """Find the factor that converts a reading to per unit, or an angle to radians.

    Args:
        kind: The kind of meter.
        unit: One of that kind's units, in any letter case, or None for its default.
        base_mva: The network's base power.
        base_kv: The bus's base voltage, line to line, or 0 if it is not known.
    Returns:
        The value of 1 `unit`, in pu or radians.
    Raises:
        InputError: The unit does not fit the kind, or needs a base voltage that is not known.
    """
    unit = _spelled(unit, UNITS[kind], "unit")
    if unit in ANGLE_UNITS:
        return radians_per(unit)
    if unit == "pu":
        return 1.0
    prefix = {"M": 1e6, "k": 1e3}.get(unit[0], 1.0)
    if kind in ("p", "q"):
        return prefix / (base_mva * 1e6)
    if not base_kv > 0:
        cause = f"{unit} needs the bus's base voltage, which the network file does not give"
        raise InputError(Fault(cause, "unit"))
    volts = base_kv * 1e3
    if unit in _CURRENT:
        return prefix * math.sqrt(3) * volts / (base_mva * 1e6)
    return prefix / volts * (math.sqrt(3) if unit.endswith("_ln") else 1.0)


def radians_per(angle_unit: str | None) -> float:
    """Find the factor that converts an angle to radians.

    Args:
        angle_unit: "deg" or "rad". None means degrees.
    Returns:
        The value of 1 `angle_unit`, in radians.
    Raises:
        InputError: The unit is neither.
    """
    return 1.0 if _spelled(angle_unit, ANGLE_UNITS, "angle_unit") == "rad" else math.pi / 180


def _spelled(given: str | None, choices: tuple[str, ...], column: str) -> str:
    if given is None:
        return choices[0]
    wanted = {"degrees": "deg", "radians": "rad", "p.u.": "pu"}.get(given.lower(), given.lower())
    for choice in choices:
        if choice.lower() == wanted:
            return choice
    if choices is _VOLTAGE and wanted in ("kv", "v"):
        cause = f"{given} is ambiguous: write {given}_ll (line to line) or {given}_ln (to neutral)"
    else:
        cause = f"{given!r:.40} is not a unit of this meter; use one of {', '.join(choices)}"
    raise InputError(Fault(cause, column))
