"""Candidates for installation: single SCADA meters, and PMUs with all their phasors at a bus."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import chain, count
from typing import Literal, TypeAlias

import numpy as np

from lavgrid.errors import Fault, InputError, choose, raise_if_any
from lavgrid.measurement.meter import PHASOR_KINDS, Meter, per_unit
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.measurement.sites import find_site
from lavgrid.simulation.placements import place_meters

Candidate: TypeAlias = tuple[Meter, ...]
"""Meters that are installed together, and count as one."""

CandidateKind = Literal["scada", "pmu"]

_IS_PHASOR = {"scada": False, "pmu": True}
_SIMILAR_KIND = {"p": "q", "q": "p"}


def gather_candidates(
    meters: Meters, kind: CandidateKind | None = None, offered: Meters | None = None
) -> list[Candidate]:
    """List the meters that could be installed, for `advise` to choose from.

    Args:
        meters: The meters that are installed.
        kind: "scada" or "pmu". By default, all the offered meters count. If none are offered, the
            default is "pmu" when every installed meter is a phasor, and else "scada".
        offered: The meters on offer. By default there is one for each place that has none, with the
            median sigma of similar installed meters.
    Returns:
        The candidates. The phasors at one bus form one candidate, and any other meter is its own.
        An id that is already in use gets a numbered suffix.
    Raises:
        InputError: The kind is unknown, no offered meter is of that kind, or one has sigma 0.
    """
    if kind is not None:
        choose(_IS_PHASOR, kind, "kind")
    if offered is None:
        found = list(
            _unmetered_places(meters, kind or ("pmu" if meters.is_phasor.all() else "scada"))
        )
    else:
        cause = "a meter to be installed has an error: give a sigma above 0"
        raise_if_any(Fault(cause, "sigma", line=m.line) for m in offered if m.sigma == 0)
        found = [m for m in offered if not kind or _IS_PHASOR[kind] == (m.kind in PHASOR_KINDS)]
        if not found:
            raise InputError(Fault(f"none of the candidates is of the kind {kind}"))

    devices: dict[int | str, list[Meter]] = {}
    for place, meter in enumerate(_renamed(found, meters.ids)):
        bus = meters.network.buses.ids[find_site(meters.network, meter).bus]
        devices.setdefault(bus if meter.kind in PHASOR_KINDS else place, []).append(meter)
    return [tuple(device) for device in devices.values()]


def _unmetered_places(meters: Meters, kind: CandidateKind) -> Iterator[Meter]:
    network = meters.network
    everywhere, typical = place_meters(network, kind), cache(partial(_typical, meters))
    taken = set(_sites(meters))
    for meter, site in zip(everywhere, _sites(everywhere), strict=True):
        if site in taken or site[1] in network.buses.internal:
            continue
        if (like := typical(meter.kind, site[2] != NO_BRANCH)) is None:
            yield meter
            continue
        base_kv, pattern = float(network.buses.base_kv[site[1]]), meters[like]
        convertible = pattern.kind == meter.kind and (base_kv > 0 or meter.kind in _SIMILAR_KIND)
        unit = pattern.unit if convertible else None
        sigma = meters.sigma[like] / per_unit(meter.kind, unit, network.base_mva, base_kv)
        yield replace(meter, sigma=float(f"{sigma:.4g}"), unit=unit, angle_unit=pattern.angle_unit)


def _sites(meters: Meters) -> Iterator[tuple[str, int, int, int]]:
    columns = meters.bus.tolist(), meters.branch.tolist(), meters.device.tolist()
    return zip(meters.kind.tolist(), *columns, strict=True)


def _typical(meters: Meters, kind: str, on_branch: bool) -> int | None:
    """Of the meters most like a new one, that with the median sigma in per unit."""
    same = meters.kind == kind
    placed_alike = (meters.branch != NO_BRANCH) == on_branch
    for alike in (same & placed_alike, same, meters.kind == _SIMILAR_KIND.get(kind, kind)):
        if len(found := np.flatnonzero(alike & (meters.sigma > 0))):
            return int(found[np.argsort(meters.sigma[found], kind="stable")[len(found) // 2]])
    return None


def _renamed(found: list[Meter], used: tuple[str, ...]) -> Iterator[Meter]:
    """Make the ids unique, even ignoring case, since a spreadsheet's look-ups ignore it."""
    taken = {name.casefold() for name in used}
    for meter in found:
        names = chain([meter.id], map(partial("{}_{}".format, meter.id), count(2)))
        name = next(name for name in names if name.casefold() not in taken)
        taken.add(name.casefold())
        yield replace(meter, id=name, line=None)
