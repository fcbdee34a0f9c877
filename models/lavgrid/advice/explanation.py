"""The explanation of one meter's margin: which buses its error moves, and which meters resist."""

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
from lavgrid.reprs import short_repr
from lavgrid.results import Configuration, Verdict

HELD_MARGIN = 1e9
"""An upper bound in the linear program. Only exact constraints give a margin this large."""

NEGLIGIBLE_MOVE = 1e-9
"""A move below this share of the largest is round-off."""

DIFFERENCE_STEP = 1e-4
"""In per unit or radians: small enough a step for polar voltages to be linear in the state."""


@dataclass(frozen=True)
class Move:
    """The change in one bus's voltage for each sigma of error that the estimate follows.

    Attributes:
        bus: The bus's id.
        vm_pu: The change in magnitude.
        va_deg: The change in angle.
    """

    bus: str
    vm_pu: float
    va_deg: float


@dataclass(frozen=True)
class Opponent:
    """A meter that resists an error in the meter being explained.

    Attributes:
        id: Its id.
        strength: Its residual, in its own sigmas, when the estimate follows one sigma of the error.
            All strengths add up to the margin.
        weight: The plan's factor on its 1/sigma.
    """

    id: str
    strength: float
    weight: float


@dataclass(frozen=True)
class Explanation:
    """Why one meter has its margin: the change of state that follows its error at least cost.

    Attributes:
        verdict: The meter's row of the leverage report.
        margin: The exact margin, even where the report has only a bound. None if the meter is not
            judged, or no reading of it can move the estimate.
        moves: The voltages that change, the largest change first.
        references: The ids of the buses that those angles are relative to. Empty where meters give
            the angle.
        opponents: The meters that resist the change, the strongest first.
        planned_margin: The margin under the plan's weights. None for a dropped meter.
    """

    verdict: Verdict
    margin: float | None
    moves: tuple[Move, ...] = ()
    references: tuple[str, ...] = ()
    opponents: tuple[Opponent, ...] = ()
    planned_margin: float | None = None

    __repr__ = short_repr


def explain(
    estimator: Estimator, meter_id: str, configuration: Configuration | None = None
) -> Explanation:
    """Explain why a meter is a leverage point, or why it is not.

    Args:
        estimator: The estimator that has the meter.
        meter_id: The meter's id.
        configuration: The switching state and the missing meters. By default, the network file's
            state with every meter reporting.
    Returns:
        The meter's margin, with the buses and the other meters that determine it.
    Raises:
        InputError: No meter has this id, or the configuration does not fit the network.
    """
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
    jacobian = weighted_jacobian(meters, system.jacobian)
    judged = system.active[meter] and not jacobian.exact[meter]
    if not judged or (direction := _weakest_direction(jacobian, system, meter)) is None:
        return Explanation(verdict, None)

    strengths = _resistance(jacobian, system, direction)
    strengths[meter] = 0.0
    opponents = tuple(
        Opponent(meters.ids[other], float(strengths[other]), report.rows[other].weight)
        for other in _largest_first(strengths, NEGLIGIBLE_MOVE)
    )
    planned = np.inf
    if verdict.weight:
        weights = np.array([row.weight for row in report.rows]) * system.active
        planned = whole_margins(jacobian, weights, np.array([meter]))[0]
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


def _weakest_direction(
    jacobian: WeightedJacobian, system: ObservedSystem, meter: int
) -> Floats | None:
    """The v that moves the meter by one sigma, and the others by the least in all.

    It is the multiplier of the equalities in: max t with sum y_i h_i = t h_j and |y_i| <= 1.
    """
    own = jacobian.row_meter == meter
    others = np.flatnonzero(system.active[jacobian.row_meter] & ~own & (jacobian.lengths > 0))
    free, lengths = np.flatnonzero(system.free), jacobian.lengths[others]
    if not (length := jacobian.lengths[own].max()) or not len(free):
        return None
    unit_rows = scale_rows(jacobian.matrix[others], 1 / lengths)
    capacity = np.where(jacobian.exact[jacobian.row_meter[others]], np.inf, lengths / length)
    bounds = np.column_stack([np.append(-capacity, 0), np.append(capacity, HELD_MARGIN)])
    cost = np.append(np.zeros(len(others)), -1.0)

    margin, direction = HELD_MARGIN / 2, np.zeros(len(system.free))
    for target in np.flatnonzero(own).tolist():
        balance = sparse.vstack([unit_rows, -jacobian.targets[[target]] / length])
        by_column = sparse.csr_array(balance.T)[free]
        solved = linprog(cost, A_eq=by_column, b_eq=np.zeros(len(free)), bounds=bounds)  # type: ignore[call-overload]
        if not solved.success or solved.x is None:
            raise RuntimeError(f"a margin's program was not solved: {solved.message}")
        if solved.x[-1] < margin:
            margin, direction[free] = solved.x[-1], solved["eqlin"].marginals
    moved = (jacobian.matrix @ direction)[own]
    return direction / np.copysign(abs(moved).sum(), moved[0]) if moved.any() else None


def _resistance(jacobian: WeightedJacobian, system: ObservedSystem, direction: Floats) -> Floats:
    moved = np.bincount(jacobian.row_meter, abs(jacobian.matrix @ direction))
    return np.where(system.active & ~jacobian.exact, moved, 0.0)


def _moves(system: ObservedSystem, direction: Floats) -> tuple[Move, ...]:
    model, step = system.model, DIFFERENCE_STEP / abs(direction).max()
    start = model.flat_start()
    vm_up, va_up = model.voltages(start + step * direction)
    vm_down, va_down = model.voltages(start - step * direction)
    turned = np.angle(np.exp(1j * (va_up - va_down)))
    change = np.nan_to_num([vm_up - vm_down, turned]) * system.observable_buses / (2 * step)
    change[abs(change) <= NEGLIGIBLE_MOVE * abs(direction).max()] = 0.0
    buses, (vm, va) = model.topology.network.buses.ids, change
    return tuple(
        Move(buses[bus], float(vm[bus]), float(np.degrees(va[bus])))
        for bus in _largest_first(np.hypot(vm, va), 0.0)
    )


def _largest_first(sizes: Floats, floor: float) -> list[int]:
    return [int(place) for place in np.argsort(-sizes, kind="stable") if sizes[place] > floor]
