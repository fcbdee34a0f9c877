"""One meter's margin, taken apart: the cheapest way for the estimate to follow a wrong reading."""

from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from lavgrid.errors import Fault, InputError
from lavgrid.estimation.plan_cache import weighted_jacobian
from lavgrid.estimator import Estimator, report_of, system_of
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, scale_rows
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import Configuration, Verdict

HELD_MARGIN = 1e9
"""Only exact constraints resist this much."""

STILL = 1e-9
"""What moves by less than this share of the largest move is round-off."""

NUDGE = 1e-4
"""In per unit or radians: small enough a step for polar voltages to be linear in the state."""


@dataclass(frozen=True)
class Move:
    """How far a bus's voltage goes for each sigma of error that the estimate follows."""

    bus: str
    vm_pu: float
    va_deg: float


@dataclass(frozen=True)
class Opponent:
    id: str
    strength: float
    """The sigmas by which it is then wrong. All strengths add up to the margin."""
    weight: float
    """The factor that the plan puts on it."""


@dataclass(frozen=True)
class Explanation:
    verdict: Verdict
    margin: float | None
    """Exact, also where the report has a bound. None if no reading can move the estimate."""
    moves: tuple[Move, ...] = ()
    """The largest first, as are the opponents."""
    references: tuple[str, ...] = ()
    """The buses that those angles are relative to; none where meters give the angle."""
    opponents: tuple[Opponent, ...] = ()
    planned_margin: float | None = None
    """The margin under the plan's weights; None for a dropped meter."""


def explain(
    estimator: Estimator, meter_id: str, configuration: Configuration | None = None
) -> Explanation:
    """Why a meter is a leverage point, or is not. Raises InputError if no meter has this id."""
    meters = estimator.meters
    if meter_id not in meters.index:
        alike = get_close_matches(meter_id, meters.ids)
        hint = f"; the nearest are {', '.join(alike)}" if alike else ""
        raise InputError(Fault(f"no meter has the id {meter_id!r:.60}{hint}"))
    meter, configuration = meters.index[meter_id], configuration or Configuration()
    report, system = report_of(estimator, configuration), system_of(estimator, configuration)
    verdict, meters = report.rows[meter], system.model.meters
    if system.deciding[meter]:
        system = replace(system, active=system.deciding)
    rows = weighted_jacobian(meters, system.jacobian)
    judged = system.active[meter] and not rows.exact[meter]
    if not judged or (direction := _weakest_direction(rows, system, meter)) is None:
        return Explanation(verdict, None)

    strengths = _resistance(rows, system, direction)
    strengths[meter] = 0.0
    opponents = tuple(
        Opponent(meters.ids[other], float(strengths[other]), report.rows[other].weight)
        for other in _largest_first(strengths, STILL)
    )
    planned = np.inf
    if verdict.weight:
        weights = np.array([row.weight for row in report.rows]) * system.active
        planned = whole_margins(rows, weights, np.array([meter]))[0]
    topology, buses = system.model.topology, estimator.network.buses.ids
    references = system.model.references(system.present)
    home = topology.island[references] == topology.island[meters.bus[meter]]
    return Explanation(
        verdict,
        sum((opponent.strength for opponent in opponents), 0.0),
        _moves(system, direction),
        tuple(buses[bus] for bus in references[home]),
        opponents,
        float(planned) if planned < np.inf else None,
    )


def _weakest_direction(rows: WeightedJacobian, system: ObservedSystem, meter: int) -> Floats | None:
    """The v that moves the meter by one sigma, and the others by the least in all.

    It is the multiplier of the equalities in: max t with sum y_i h_i = t h_j and |y_i| <= 1.
    """
    own = rows.row_meter == meter
    others = np.flatnonzero(system.active[rows.row_meter] & ~own & (rows.lengths > 0))
    free, lengths = np.flatnonzero(system.free), rows.lengths[others]
    if not (length := rows.lengths[own].max()) or not len(free):
        return None
    unit_rows = scale_rows(rows.matrix[others], 1 / lengths)
    capacity = np.where(rows.exact[rows.row_meter[others]], np.inf, lengths / length)
    bounds = np.column_stack([np.append(-capacity, 0), np.append(capacity, HELD_MARGIN)])
    cost = np.append(np.zeros(len(others)), -1.0)

    margin, direction = HELD_MARGIN / 2, np.zeros(len(system.free))
    for target in np.flatnonzero(own).tolist():
        balance = sparse.vstack([unit_rows, -rows.targets[[target]] / length])
        by_column = sparse.csr_array(balance.T)[free]
        solved = linprog(cost, A_eq=by_column, b_eq=np.zeros(len(free)), bounds=bounds)  # type: ignore[call-overload]
        if not solved.success or solved.x is None:
            raise RuntimeError(f"a margin's program was not solved: {solved.message}")
        if solved.x[-1] < margin:
            margin, direction[free] = solved.x[-1], solved["eqlin"].marginals
    moved = (rows.matrix @ direction)[own]
    return direction / np.copysign(abs(moved).sum(), moved[0]) if moved.any() else None


def _resistance(rows: WeightedJacobian, system: ObservedSystem, direction: Floats) -> Floats:
    moved = np.bincount(rows.row_meter, abs(rows.matrix @ direction))
    return np.where(system.active & ~rows.exact, moved, 0.0)


def _moves(system: ObservedSystem, direction: Floats) -> tuple[Move, ...]:
    model, step = system.model, NUDGE / abs(direction).max()
    start = model.flat_start()
    vm_up, va_up = model.voltages(start + step * direction)
    vm_down, va_down = model.voltages(start - step * direction)
    turned = np.angle(np.exp(1j * (va_up - va_down)))
    change = np.nan_to_num([vm_up - vm_down, turned]) * system.observable_buses / (2 * step)
    change[abs(change) <= STILL * abs(direction).max()] = 0.0
    buses, (vm, va) = model.topology.network.buses.ids, change
    return tuple(
        Move(buses[bus], float(vm[bus]), float(np.degrees(va[bus])))
        for bus in _largest_first(np.hypot(vm, va), 0.0)
    )


def _largest_first(sizes: Floats, floor: float) -> list[int]:
    return [int(place) for place in np.argsort(-sizes, kind="stable") if sizes[place] > floor]
