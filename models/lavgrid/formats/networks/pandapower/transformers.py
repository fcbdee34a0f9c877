"""Equivalent circuits of pandapower's transformers, by the T model of its power flow."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import Section
from lavgrid.formats.networks.pandapower.splines import impedances_at_tap
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net

WINDINGS = ("hv", "mv", "lv")
_TAPS = ("tap", "tap2")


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

    def section(self, net: Net) -> Section:
        """The pi equivalent of hv -- a -- (y to ground) -- b -- lv, unless the net asks for pi."""
        z, y = self.leakage * abs(self.lv_kv) ** 2, self.magnetising_mva / abs(self.lv_kv) ** 2
        if not z or net.options.text("trafo_model") == "pi":
            return Section(z, y / 2, y / 2, self.hv_kv / self.lv_kv)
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
    if not pair.leakage:
        raise InputError(Fault("a transformer needs an impedance"))
    for tap in _TAPS:
        pair = pair.tapped(row.text(f"{tap}_side"), _tap_factor(net, row, tap))
    return pair.section(net)


def three_windings(net: Net, row: ElementRow) -> list[Section]:
    """From hv to the star point, and from there to mv and to lv."""
    row = _at_its_tap(net, row)
    rating = [row.number(f"sn_{side}_mva") for side in WINDINGS]
    # The file gives hv-mv, mv-lv and lv-hv, each on the smaller rating of the two.
    between = [
        _leakage(row, f"_{side}") / min(rating[k], rating[(k + 1) % 3])
        for k, side in enumerate(WINDINGS)
    ]
    if not any(between):
        raise InputError(Fault("a transformer needs an impedance"))
    loss_side = row.text("loss_side") or net.options.text("trafo3w_losses").lower() or "hv"
    if loss_side not in (*WINDINGS, "star"):
        raise InputError(Fault("the iron losses must be at hv, mv, lv or star", "loss_side"))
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
            factor, at_star = _tap_factor(net, row, "tap"), row.flag("tap_at_star_point")
            pair = pair.tapped(inner, 1 / factor) if at_star else pair.tapped(outer, factor)
        sections.append(pair.section(net))
    if net.options.text("trafo3w_losses").lower() == "star":
        siemens = _magnetising(row, rating[0]) / row.number("vn_hv_kv") ** 2
        sections[0] = replace(sections[0], to_siemens=sections[0].to_siemens + siemens)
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
        row = replace(row, cells={**row.cells, **impedances_at_tap(net, row)})
    if not row.flag("tap_dependency_table"):
        return row
    entry = characteristic(net, "trafo_characteristic_table", row, "tap_pos")
    entry.asked.update(entry.cells)
    return replace(row, cells={**row.cells, **entry.cells})


def doubtful_taps(net: Net, row: ElementRow) -> Iterator[str]:
    """Remarks on a transformer's tap changers that may not do what the user expects."""
    for tap in _TAPS:
        steps = row.number(f"{tap}_pos", 0) - row.number(f"{tap}_neutral", 0)
        percent, degrees = (row.number(f"{tap}_step_{unit}", 0) for unit in ("percent", "degree"))
        if not (steps and (percent or degrees) and f"{tap}_pos" in row.cells):
            continue
        kind = _changer_type(net, row, tap)
        if not (kind and row.text(f"{tap}_side")) and not row.flag(f"{tap}_dependency_table"):
            yield "As in pandapower, a tap without a tap_changer_type or a tap_side has no effect"
        elif _is_lost_at_star(row) and not row.flag(f"{tap}_dependency_table"):
            yield "As in pandapower 3, a tap at a star point needs a tap_step_degree to have effect"
        elif net.version < (3, 0) and row.flag("tap_at_star_point"):
            yield "These taps at star points act as in pandapower 3, which earlier ones approximate"
        elif not row.text(f"{tap}_changer_type") and kind and (kind == "Ideal") == bool(percent):
            yield "These taps act as in the pandapower that saved them, and not as in pandapower 3"


def _is_lost_at_star(row: ElementRow) -> bool:
    return row.flag("tap_at_star_point") and "tap_step_degree" not in row.cells


def _changer_type(net: Net, row: ElementRow, tap: str) -> str:
    """Before pandapower 3, a flag marks an ideal phase shifter, and three windings have none."""
    kind = row.text(f"{tap}_changer_type")
    if not kind and (net.version < (3, 0) or f"{tap}_phase_shifter" in row.cells):
        return "Ideal" if row.flag(f"{tap}_phase_shifter") else "Ratio"
    return kind


def _tap_factor(net: Net, row: ElementRow, tap: str) -> complex:
    """What the tap changer does to its winding's rated voltage."""
    if row.flag(f"{tap}_dependency_table"):
        return _turned(row.number("voltage_ratio"), row.number("angle_deg", 0))
    if not {f"{tap}_pos", f"{tap}_neutral"} <= row.cells.keys() or _is_lost_at_star(row):
        return 1.0
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
    change = steps * row.number(f"{tap}_step_percent", 0) / 100
    degrees, kind = row.number(f"{tap}_step_degree", 0), _changer_type(net, row, tap)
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
