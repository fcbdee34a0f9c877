"""The scheduled power of a RAW file's DC lines, which the AC grid sees as injections."""

import math
from collections.abc import Callable

from lavgrid.formats.networks.powsybl.raw.records import Record

_POWER, _CURRENT = 1, 2


def _two_terminal(line: Record) -> list[float]:
    """A positive SETVL is the rectifier's power, and a negative one the inverter's."""
    ohms, compounding, kv, demand = (line[name] for name in ("RDC", "RCOMP", "VSCHD", "SETVL"))
    if kv <= 0:
        return [0.0, 0.0]
    ka = abs(demand) / 1000
    if line["MDC"] == _POWER:
        ka = _current(abs(demand), kv, ohms * (demand > 0) - compounding)
    received = ka * (kv - ka * compounding)
    return [-received - ka**2 * ohms, received]


def _vsc(line: Record) -> list[float]:
    """One converter holds the DC voltage, and supplies what the other feeds in and the losses."""
    kinds = [converter["TYPE"] for converter in line.parts]
    if sorted(kinds) != [1, 2]:
        return [0.0, 0.0]
    kv, fed = (line.parts[kinds.index(kind)]["DCSET"] for kind in (1, 2))
    ka = abs(fed) / kv if kv > 0 else 0.0
    kw = sum(max(c["ALOSS"] + c["BLOSS"] * ka * 1000, c["MINLOSS"]) for c in line.parts)
    return [fed if kind == 2 else -fed - kw / 1000 - ka**2 * line["RDC"] for kind in kinds]


def _multi_terminal(line: Record) -> list[float]:
    """The converter that holds the voltage takes the balance, without the losses."""
    converters = line.of_kind("multi-terminal converter")
    holding = [converter["I"] == line["VCONV"] for converter in converters]
    kv = sum(c["SETVL"] for c, holds in zip(converters, holding, strict=True) if holds)
    mw = abs(kv) / 1000 if line["MDC"] == _CURRENT else 1.0
    fed = [0.0 if holds else -c["SETVL"] * mw for c, holds in zip(converters, holding, strict=True)]
    return [-sum(fed) if holds else power for power, holds in zip(fed, holding, strict=True)]


def _current(mw: float, kv: float, ohms: float) -> float:
    """The kA for which mw = ka * (kv + ka * ohms)."""
    return 2 * mw / (kv + math.sqrt(max(kv**2 + 4 * ohms * mw, 0.0)))


SCHEDULES: dict[str, Callable[[Record], list[float]]] = {
    "two-terminal DC line": _two_terminal,
    "VSC DC line": _vsc,
    "multi-terminal DC line": _multi_terminal,
}
"""For each kind of DC line, the MW that its converters inject, in the order of its buses."""
