"""Corrections for common mistakes in a meters file: wrong unit, sign or angle unit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

from lavgrid.errors import InputError
from lavgrid.grid.network import Network
from lavgrid.measurement.meter import PHASOR_KINDS, UNITS, Meter, per_unit, radians_per
from lavgrid.measurement.meter_set import SIGMA_RANGE_PU
from lavgrid.measurement.sites import find_site


@dataclass(frozen=True)
class Correction:
    """A change to a meter's unit, sign or angle unit. The default changes nothing."""

    unit: str | None = None
    reversed: bool = False
    angle_unit: str | None = None

    def applied(self, meter: Meter, network: Network, usual_sigma_pu: float) -> Meter:
        """Return the corrected meter.

        Its sigma may have been given in the stated unit or in the true one. Whichever puts it
        nearer to `usual_sigma_pu` is assumed.
        """
        sigma = meter.sigma
        if self.unit:
            new = gain(meter, network, self.unit)
            usual = usual_sigma_pu / new
            kept = sigma * gain(meter, network) / new
            sigma = min(sigma, kept, key=lambda choice: abs(math.log(choice / usual)))
            low, high = SIGMA_RANGE_PU
            sigma = min(max(sigma, 2 * low / new), high / new / 2)
        return replace(
            meter,
            sigma=sigma,
            unit=self.unit or meter.unit,
            scale=-meter.scale if self.reversed else meter.scale,
            angle_unit=self.angle_unit or meter.angle_unit,
        )

    def symptom(self, meter: Meter) -> str:
        """Describe the mistake, as the words that follow the meter's name in a message."""
        stated = meter.unit or UNITS[meter.kind][0]
        parts = [
            self.reversed and "looks reversed",
            self.unit and f"looks to be in the wrong unit: {self.unit}, not {stated}",
            self.angle_unit and f"looks to give its angle in the wrong unit: {self.angle_unit}",
        ]
        return " and ".join(part for part in parts if part)

    def changes(self, meter: Meter, corrected: Meter) -> dict[str, str]:
        """Return the new text of each column that must change in the meters file."""
        columns = {
            "unit": self.unit,
            "scale": self.reversed and f"{corrected.scale:g}",
            "angle_unit": self.angle_unit,
            "sigma": corrected.sigma != meter.sigma and f"{corrected.sigma:.3g}",
        }
        return {column: text for column, text in columns.items() if text}


def gain(meter: Meter, network: Network, unit: str | None = None) -> float:
    """Return the per-unit size of a reading of 1, in the meter's own unit or in `unit`."""
    base_kv = float(network.buses.base_kv[find_site(network, meter).bus])
    return abs(meter.scale) * per_unit(meter.kind, unit or meter.unit, network.base_mva, base_kv)


def other_units(meter: Meter, network: Network) -> list[str]:
    """Return the other units that this meter could have, the nearest in size to its own first."""
    own, distance = gain(meter, network), {}
    for unit in UNITS[meter.kind]:
        with suppress(InputError):  # Volts and amperes need a base voltage.
            distance[unit] = abs(math.log(gain(meter, network, unit) / own))
    return sorted((unit for unit in distance if distance[unit]), key=distance.__getitem__)


def other_angle_unit(meter: Meter) -> str:
    given = meter.angle_unit if meter.kind in PHASOR_KINDS else meter.unit
    return "deg" if radians_per(given) == 1 else "rad"


def candidate_corrections(meter: Meter, network: Network) -> list[Correction]:
    """Return all corrections that apply to this kind of meter, the simplest first."""
    signs = (False,) if meter.kind in ("vm", "im") else (False, True)
    angles = (None, other_angle_unit(meter)) if meter.kind in PHASOR_KINDS else (None,)
    every = [
        Correction(unit, sign, angle)
        for unit in (None, *other_units(meter, network))
        for sign in signs
        for angle in angles
    ]
    return sorted(every[1:], key=lambda r: bool(r.unit) + r.reversed + bool(r.angle_unit))
