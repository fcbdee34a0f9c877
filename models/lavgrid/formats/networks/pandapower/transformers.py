"""Equivalent circuits of pandapower's transformers, by the T model of its power flow."""

import cmath
import math
from dataclasses import dataclass, replace

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import Section
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net

WINDINGS = ("hv", "mv", "lv")


@dataclass(frozen=True)
class _Pair:
    """Two windings. The rated voltages are complex, to carry the phase shifts."""

    hv_kv: complex
    lv_kv: complex
    leakage: complex
    """In per unit on 1 MVA."""
    magnetising_mva: complex
    hv_share: complex = 0.5 + 0.5j
    """The hv side's share of the resistance, and of the reactance."""

    def tapped(self, side: str, factor: complex) -> "_Pair":
        if side == "hv":
            return replace(self, hv_kv=self.hv_kv * factor)
        return replace(self, lv_kv=self.lv_kv * factor) if side == "lv" else self

    def section(self) -> Section:
        """The pi equivalent of hv -- a -- (y to ground) -- b -- lv."""
        z, y = self.leakage * abs(self.lv_kv) ** 2, self.magnetising_mva / abs(self.lv_kv) ** 2
        if not z:
            raise InputError(Fault("a transformer needs an impedance"))
        a = complex(z.real * self.hv_share.real, z.imag * self.hv_share.imag)
        b = z - a
        series = z + a * b * y
        return Section(series, b * y / series, a * y / series, self.hv_kv / self.lv_kv)


def two_windings(net: Net, row: ElementRow) -> Section:
    row = _at_its_tap(net, row)
    rating, parallel = row.number("sn_mva"), row.number("parallel", 1)
    pair = _Pair(
        _turned(row.number("vn_hv_kv"), row.number("shift_degree", 0)),
        row.number("vn_lv_kv"),
        _leakage(row, "") / (rating * parallel),
        _magnetising(row, rating) * parallel,
        row.pair("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv", 0.5),
    )
    for tap in ("tap", "tap2"):
        pair = pair.tapped(row.text(f"{tap}_side"), _tap_factor(row, tap))
    return pair.section()


def three_windings(net: Net, row: ElementRow) -> list[Section]:
    """From hv to the star point, and from there to mv and to lv."""
    row = _at_its_tap(net, row)
    rating = [row.number(f"sn_{side}_mva") for side in WINDINGS]
    # The file gives hv-mv, mv-lv and lv-hv, each on the smaller rating of the two.
    between = [
        _leakage(row, f"_{side}") / min(rating[k], rating[(k + 1) % 3])
        for k, side in enumerate(WINDINGS)
    ]
    if (loss_side := row.text("loss_side") or "hv") not in WINDINGS:
        raise InputError(Fault("the iron losses must be at hv, mv or lv", "loss_side"))
    sections = []
    for k, side in enumerate(WINDINGS):
        pair = _Pair(
            _turned(row.number("vn_hv_kv"), row.number(f"shift_{side}_degree", 0)),
            row.number(f"vn_{side}_kv"),
            sum(between) / 2 - between[(k + 1) % 3],
            _magnetising(row, rating[k]) * (side == loss_side),
        )
        if row.text("tap_side") == side:
            outer, inner = ("hv", "lv") if side == "hv" else ("lv", "hv")
            factor, at_star = _tap_factor(row, "tap"), row.flag("tap_at_star_point")
            pair = pair.tapped(inner, 1 / factor) if at_star else pair.tapped(outer, factor)
        sections.append(pair.section())
    return sections


def characteristic(net: Net, table: str, row: ElementRow, step: str) -> ElementRow:
    """The row of a characteristic table that holds at an element's present step."""
    wanted = row.text("id_characteristic_table"), row.text(step)
    for entry in net[table]:
        if (entry.text("id_characteristic"), entry.text("step")) == wanted:
            return entry
    raise InputError(Fault(f"{table} has no row for step {wanted[1]}", step))


def _at_its_tap(net: Net, row: ElementRow) -> ElementRow:
    if row.flag("tap_dependent_impedance"):
        cause = "a spline cannot be modelled: give a trafo_characteristic_table"
        raise InputError(Fault(cause, "tap_dependent_impedance"))
    if not row.flag("tap_dependency_table"):
        return row
    entry = characteristic(net, "trafo_characteristic_table", row, "tap_pos")
    return replace(row, cells={**row.cells, **entry.cells})


def _tap_factor(row: ElementRow, tap: str) -> complex:
    """What the tap changer does to its winding's rated voltage."""
    if row.flag(f"{tap}_dependency_table"):
        return _turned(row.number("voltage_ratio"), row.number("angle_deg", 0))
    if not {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys():
        return 1.0
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
    change = steps * row.number(f"{tap}_step_percent", 0) / 100
    degrees, kind = row.number(f"{tap}_step_degree", 0), row.text(f"{tap}_changer_type")
    if not kind and f"{tap}_phase_shifter" in row.cells:  # Before pandapower 3.
        kind = "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    if kind in ("Ratio", "Symmetrical"):
        return 1 + _turned(change, degrees)
    if kind == "Ideal":
        return _turned(1, steps * degrees) if degrees else cmath.exp(2j * cmath.asin(change / 2))
    if kind and steps:
        raise InputError(Fault(f"{kind!r:.40} cannot be modelled", f"{tap}_changer_type"))
    return 1.0


def _leakage(row: ElementRow, side: str) -> complex:
    whole, real = row.number(f"vk{side}_percent"), row.number(f"vkr{side}_percent")
    if abs(real) > abs(whole):
        raise InputError(Fault(f"it is larger than vk{side}_percent", f"vkr{side}_percent"))
    return complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole)) / 100


def _magnetising(row: ElementRow, rating: float) -> complex:
    iron, whole = row.number("pfe_kw", 0) / 1e3, row.number("i0_percent", 0) / 100 * rating
    return complex(iron, -math.sqrt(max(whole**2 - iron**2, 0)))


def _turned(size: float, degrees: float) -> complex:
    return cmath.rect(size, math.radians(degrees))
