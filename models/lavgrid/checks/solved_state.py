"""Compares the network as it was read with the solved power flow that its file holds.

The file's own program made those results from the same data. Flows that differ show a misread, or a
file that was edited after it was solved.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.checks.findings import Finding, Level
from lavgrid.errors import Fault
from lavgrid.formats.account import SolvedState
from lavgrid.grid.network import Network
from lavgrid.grid.topology import Topology
from lavgrid.numerics.arrays import Complexes, Floats, sums_at
from lavgrid.wording import listed

SHARE_OF_A_FLOW = 0.01
SHARE_OF_THE_LARGEST_FLOW = 0.001
"""Beyond the rounding of the voltages, these allow for the tolerance of the file's power flow."""

MOST_PLACES = 0.25
"""If a larger share of the places disagrees, the stored state is likely no solution at all."""

_MOST_DECIMALS = 9


class _Comparison(NamedTuple):
    """By place: its name, and our MVA less the file's, of which a part that agrees is 0."""

    names: list[str]
    difference: Complexes


def check_solved_state(network: Network, solved: SolvedState, file: str) -> Iterator[Finding]:
    """Check a network's flows and injections against its file's, at the file's voltages.

    Args:
        network: The network, which is no node-breaker model.
        solved: What its reader found of a solved state.
        file: The file's name, for messages.
    Yields:
        A warning if a few places disagree. A note if many do, or if the results need not fit
        the model. Nothing for a flat start.
    """
    voltage = np.array([solved.voltages.get(bus, np.nan) for bus in network.buses.ids], complex)
    if len(np.unique(np.angle(voltage[np.isfinite(voltage)]).round(_MOST_DECIMALS))) < 2:
        return
    topology = Topology(network)
    # A radial grid is often solved without its transformers' phase shifts.
    unshifted = Topology(network, replace(topology.positions, shift=topology.positions.shift * 0))
    tried = [_compare(circuit, solved, voltage) for circuit in (topology, unshifted)]
    names, difference = min(tried, key=lambda one: abs(one.difference).sum())
    worst = np.argsort(-abs(difference), kind="stable")[: np.count_nonzero(difference)]
    if not len(worst):
        return
    places = listed([f"{names[k]} by {abs(difference[k]):.3g} MVA" for k in worst], most=5)
    cause = f"the power flow in the file differs from the model's at {len(worst)} of {len(names)}"
    is_local = len(worst) <= max(2, MOST_PLACES * len(names)) and len(worst) < len(names)
    level: Level = "warning" if is_local and not solved.may_differ else "note"
    fix = "solve the case and save it again; if they still differ, it is misread there"
    yield Finding(level, Fault(f"{cause} places: {places}", file=file), fix)


def _compare(topology: Topology, solved: SolvedState, stored: Complexes) -> _Comparison:
    network, node = topology.network, topology.node
    buses, branches = network.buses, network.branches
    variables = _variables(topology, stored)
    at = node[np.concatenate([branches.from_bus, branches.to_bus])]
    flow = variables[at] * np.conj(np.asarray(topology.end_current @ variables))
    size = np.nan_to_num(abs(flow))
    allowed = _rounding(stored) * (
        abs(topology.end_current) @ (np.arange(topology.size) < len(node))
    )
    allowed += SHARE_OF_A_FLOW * size
    floor = SHARE_OF_THE_LARGEST_FLOW * size.max(initial=0.0)

    series = {name: k for k, name in enumerate(network.branch_names) if branches.impedance[k]}
    names, rows = [], []
    for (name, side), mva in solved.flows.items():
        end = series.get(name, 0) + side * len(branches)
        if name in series and topology.live[at[end]]:
            names.append(f"branch {name} (side {side + 1})")
            rows.append((flow[end], mva, allowed[end]))
    injected = np.array([solved.injections.get(bus, complex(np.nan, np.nan)) for bus in buses.ids])
    injected[list(buses.internal)] = 0
    injected[topology.references] = complex(np.nan, np.nan)  # Its power is often stale.
    count, voltage = len(node), variables[node]
    drawn = abs(voltage) ** 2 * topology.positions.shunt.conj()
    balance = sums_at(at, flow, count) + sums_at(node, drawn, count)
    given = np.stack([np.bincount(node, part, count) for part in (injected.real, injected.imag)])
    slack = np.bincount(at, allowed, count)
    for bus in np.flatnonzero(topology.live & (node == np.arange(count)) & np.isfinite(stored)):
        names.append(f"bus {buses.ids[bus]}")
        rows.append((balance[bus], complex(*given[:, bus]), slack[bus]))

    model, filed, limits = np.array(rows, complex).reshape(-1, 3).T
    parts = np.stack([model.real, model.imag]) * network.base_mva - [filed.real, filed.imag]
    known = np.isfinite(parts).any(axis=0)
    parts[~(abs(parts) > (limits.real + floor) * network.base_mva)] = 0
    compared = [name for name, kept in zip(names, known, strict=True) if kept]
    return _Comparison(compared, (parts[0] + 1j * parts[1])[known])


def _variables(topology: Topology, stored: Complexes) -> Complexes:
    """The stored voltages, with those of star points and boundaries solved from them."""
    node, known = topology.node, np.isfinite(stored)
    variables = np.zeros(topology.size, complex)
    variables[: len(node)][topology.live] = np.nan
    variables[node[known]] = stored[known]
    inner = np.flatnonzero(np.isnan(variables))
    inner = np.intersect1d(inner, node[list(topology.network.buses.internal)])
    if len(inner):
        # Each is joined only to buses that are no such point.
        law = (topology.bus_voltage[:, inner].T @ topology.bus_current).tocsr()
        variables[inner] = 0
        variables[inner] = -(law @ variables) / law[:, inner].diagonal()
    return variables


def _rounding(stored: Complexes) -> float:
    """How far two stored voltages may lie from the true ones together, by their decimals."""
    known = stored[np.isfinite(stored)]
    return _last_decimal(np.abs(known)) + float(
        np.radians(_last_decimal(np.angle(known, deg=True)))
    )


def _last_decimal(values: Floats) -> float:
    exact = (d for d in range(2, _MOST_DECIMALS) if np.allclose(values, values.round(d), 0, 1e-11))
    return 10.0 ** -next(exact, _MOST_DECIMALS)
