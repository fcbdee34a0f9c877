"""Impedance correction tables, which scale a transformer's impedance with its tap."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import Section
from lavgrid.formats.networks.powsybl.raw.records import RawFile, Record, number_in

RATIOS = (0.5, 1.5)
"""A table whose points reach outside this range is by phase shift, in degrees."""


def correction_factors(
    file: RawFile, transformer: Record, kv: Mapping[int, float]
) -> list[complex]:
    """Find the factor that each winding's table gives at its present tap.

    Args:
        file: The file that holds the tables.
        transformer: The transformer's record.
        kv: The nominal voltage of each bus, by its number.
    Returns:
        A factor for each winding, which is 1 if it has no table. Between a table's points it is
        linear, and beyond them constant.
    Raises:
        InputError: A table is missing or damaged.
    """
    factors = []
    for bus, winding in zip(transformer.buses, transformer.parts[1:], strict=True):
        if not winding["TAB"]:
            factors.append(1 + 0j)
            continue
        taps, values = _points(file, winding)
        by_ratio = RATIOS[0] <= taps[0] and taps[-1] <= RATIOS[1]
        tap = _ratio(winding, transformer["CW"], kv[bus] or 1.0) if by_ratio else winding["ANG"]
        factors.append(complex(np.interp(tap, taps, values)))
    return factors


def corrected(sections: list[Section], factors: list[complex], by_pairs: bool) -> list[Section]:
    """Apply the factors to the windings, or with `by_pairs` to the impedances 1-2, 2-3 and 3-1."""
    ohms = [section.ohms for section in sections]
    if by_pairs and len(sections) == 3:
        between = [(ohms[k] + ohms[(k + 1) % 3]) * factors[k] for k in range(3)]
        ohms = [sum(between) / 2 - between[(k + 1) % 3] for k in range(3)]
    else:
        ohms = [z * factor for z, factor in zip(ohms, factors, strict=False)]
    return [replace(section, ohms=z) for section, z in zip(sections, ohms, strict=True)]


def _ratio(winding: Record, code: float, kv: float) -> float:
    """The winding's voltage in per unit of its bus's."""
    if code == 2:
        return (winding["WINDV"] or kv) / kv
    return (winding["WINDV"] or 1.0) * ((winding["NOMV"] or kv) / kv if code == 3 else 1.0)


def _points(file: RawFile, winding: Record) -> tuple[list[float], list[complex]]:
    tables = file.sections["impedance correction"]
    table = next((t for t in tables if number_in(t.cells[0]) == winding["TAB"]), None)
    if table is None:
        cause = f"there is no impedance correction table {winding['TAB']:g}"
        raise InputError(Fault(cause, "TAB", line=winding.line))
    numbers = []
    for part, cell in [(p, c) for p in (table, *table.parts) for c in p.cells][1:]:
        if (number := number_in(cell or "0")) is None:
            raise InputError(Fault(f"{cell!r:.40} is not a number", line=part.line))
        numbers.append(number)
    width = 2 if file.version < 34 else 3  # The factors are complex from version 34 on.
    points = [numbers[start : start + width] for start in range(0, len(numbers), width)]
    while points and not any(points[-1]):
        points.pop()
    taps, values = [point[0] for point in points], [complex(*point[1:]) for point in points]
    if not points or not all(value.real > 0 for value in values) or (np.diff(taps) <= 0).any():
        cause = f"table {winding['TAB']:g} needs rising taps, each with a positive factor"
        raise InputError(Fault(cause, line=table.line))
    return taps, values
