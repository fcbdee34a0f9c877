"""The curves by which pandapower 2 gives a transformer's impedance at each tap."""

from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator, interp1d

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net, unwrapped

_SUFFIX = "_characteristic"


def impedances_at_tap(net: Net, row: ElementRow) -> dict[str, float]:
    """By column, such as vk_percent, the value of each curve that a transformer names."""
    curves = {curve.index: curve for curve in net["characteristic"]}
    values = {}
    for column in (c for c in map(str, row.cells) if c.startswith("vk") and c.endswith(_SUFFIX)):
        try:
            curve = curves[row.text(column)]
            curve.text("object")
            values[column.removesuffix(_SUFFIX)] = _at(curve.cells["object"], row.number("tap_pos"))
        except (AttributeError, LookupError, NotImplementedError, TypeError, ValueError):
            cause = f"characteristic {row.text(column):.40} is missing, or is no curve"
            raise InputError(Fault(cause, column)) from None
    return values


def _at(curve: Any, tap: float) -> float:
    """The curve is an object of pandapower's, or what its JSON holds of one."""
    kind = curve["_class"] if isinstance(curve, dict) else type(curve).__name__
    state = unwrapped(curve) if isinstance(curve, dict) else vars(curve)
    x, y = (np.array([*map(unwrapped, unwrapped(state[n]))], float) for n in ("x_vals", "y_vals"))
    if kind == "Characteristic":
        return float(np.interp(tap, x, y))
    if kind != "SplineCharacteristic":
        raise NotImplementedError
    if state.get("interpolator_kind") == "Pchip":
        return float(PchipInterpolator(x, y)(tap))
    order = state.get("kwargs", state).get("kind", "quadratic")
    return float(interp1d(x, y, order, fill_value="extrapolate")(tap))
