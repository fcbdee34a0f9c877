"""The results of pandapower's last power flow, which a network holds beside its elements."""

import cmath
import math

from lavgrid.formats.account import SolvedState
from lavgrid.formats.networks.pandapower.tables import ElementRow, Net

_ENDS = {
    "line": [("", 0, "from"), ("", 1, "to")],
    "impedance": [("", 0, "from"), ("", 1, "to")],
    "trafo": [("", 0, "hv"), ("", 1, "lv")],
    "trafo3w": [(":hv", 0, "hv"), (":mv", 1, "mv"), (":lv", 1, "lv")],
}
_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "load": -1, "storage": -1, "motor": -1}
_UNKNOWN = complex(math.nan, math.nan)


def solved_state(net: Net) -> SolvedState:
    """Collect the results. Those of elements that are no longer there are passed over."""
    solved = SolvedState()
    results = {row.id: row for rows in net.results.values() for row in rows}

    def result(row: ElementRow, real: str, imaginary: str) -> complex:
        cells = results[f"res_{row.id}"].cells if f"res_{row.id}" in results else {}
        parts = (cells.get(column) for column in (real, imaginary))
        return complex(
            *(p if isinstance(p, float | int) and abs(p) < 1e15 else math.nan for p in parts)
        )

    for bus in net["bus"]:
        if cmath.isfinite(polar := result(bus, "vm_pu", "va_degree")):
            solved.voltages[bus.index] = cmath.rect(polar.real, math.radians(polar.imag))
        solved.injections[bus.index] = 0
    for table, rows in net.tables.items():
        for row in rows:
            for leg, side, end in _ENDS.get(table, []):
                solved.flows[row.id + leg, side] = result(row, f"p_{end}_mw", f"q_{end}_mvar")
            if table in (*_ENDS, "shunt", "switch"):
                continue
            power = _SIGNS[table] * result(row, "p_mw", "q_mvar") if table in _SIGNS else _UNKNOWN
            for at in (row.text(c) for c in ("bus", "from_bus", "to_bus") if c in row.cells):
                solved.injections[at] = solved.injections.get(at, 0) + power
    return solved
