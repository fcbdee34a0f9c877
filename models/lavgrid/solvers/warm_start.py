"""Warm start from the last estimate, with cold restarts if the solution is implausible."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from lavgrid.measurement.ac import AcModel
from lavgrid.numerics.arrays import Complexes, Floats, Mask, wrap
from lavgrid.numerics.statistics import threshold
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.solvers.problem import Fit, Problem, with_effort

POSSIBLE_VM_PU = (0.1, 3.0)
USUAL_VM_PU = (0.75, 1.3)
USUAL_BRANCH_ANGLE = np.radians(60)
"""The AC equations have other solutions, at low voltages or with branches past their limit of
stability. A state that is not usual gets a second opinion and is not tracked from. One that is
not possible is never reported."""

MISFIT_SIGMAS = 10.0
USUAL_MISFIT_SHARE = 0.2
"""Nor is it usual for more than this share of the redundant rows to be that far off."""


class WarmStart:
    """Fits each snapshot from the last good estimate, and from cold starts if that fails."""

    def __init__(self, fit: Callable[[Problem, Floats], Fit]) -> None:
        self._fit = fit
        self._last: tuple[ObservedSystem, Floats] | None = None

    def fit(self, system: ObservedSystem, problem: Problem) -> Fit:
        model = system.model
        if not isinstance(model, AcModel):
            return self._fit(problem, model.turn(model.flat_start(), problem.z))

        fits = []
        if (last := self._last) is not None:
            fit = self._fit(problem, model.turn(initial_state(system, *last), problem.z))
            if _usual(system, problem, fit) and not _may_be_mirrored(system, last[0], problem, fit):
                self._last = system, fit.state
                return fit
            fits.append(fit)
        for fit in self._cold_attempts(model, system, problem):
            fits.append(fit)
            if _usual(system, problem, fit):
                break
        possible = [f for f in fits if f.converged and _within(system, f.state, POSSIBLE_VM_PU)]
        if not possible:
            return with_effort(replace(fits[-1], converged=False), fits)
        # Between solutions that fit alike, to a sigma, the one that a grid can run in wins.
        best = min(possible, key=lambda fit: fit.objective - _usual_state(system, fit.state))
        if _usual(system, problem, best):
            self._last = system, best.state
        return with_effort(best, fits)

    def remember(self, system: ObservedSystem, state: Floats) -> None:
        """Start the next fit from a good estimate that was found in another way."""
        self._last = system, state

    def _cold_attempts(
        self, model: AcModel, system: ObservedSystem, problem: Problem
    ) -> Iterator[Fit]:
        if (currents := model.orienting_currents(system.active)).any():
            yield self._from_all_sides(model, problem, currents)
        yield self._from_cold(problem, model.turn(model.flat_start(), problem.z))
        yield self._from_cold(problem, model.turn(model.loaded_start(), problem.z))

    def _from_all_sides(self, model: AcModel, problem: Problem, currents: Mask) -> Fit:
        """Currents say little of the angle until the flows are known, and half a turn away lies
        a local minimum with those flows reversed."""
        start, quarter = model.turn(model.loaded_start(), problem.z), np.zeros(len(model.used))
        quarter[model.topology.island[model.meters.bus[currents]]] = np.pi / 2
        fits = [self._from_cold(problem, model.turned(start, k * quarter)) for k in range(4)]
        best = min(fits, key=lambda fit: (not fit.converged, np.round(fit.objective)))
        return with_effort(best, fits)

    def _from_cold(self, problem: Problem, start: Floats) -> Fit:
        """Current magnitudes do not say which way power flows, so they join once that is known."""
        magnitudes = (problem.model.row_kind == "im") & (problem.weights > 0)
        if not magnitudes.any():
            return self._fit(problem, start)
        first = self._fit(replace(problem, weights=np.where(magnitudes, 0, problem.weights)), start)
        second = self._fit(problem, first.state)
        if second.converged or not first.converged:
            return with_effort(second, [first, second])
        # A wrong ammeter that outweighs the rest can draw the fit along a long curved valley.
        misfit = float((problem.reading_weights * abs(first.residual))[magnitudes].sum())
        return with_effort(replace(first, objective=first.objective + misfit), [first, second])


def initial_state(system: ObservedSystem, earlier: ObservedSystem, state: Floats) -> Floats:
    """The last state, with buses that it did not know set to the mean of their island's."""
    if earlier is system:
        return state
    model = system.model
    voltages = np.stack(earlier.model.voltages(state)[::-1], axis=1)
    known, flat = earlier.observable_buses, model.flat_start()
    start = flat.reshape(-1, 2)
    turn: Complexes = np.exp(1j * (voltages[:, 0] - model.topology.flat_angles))
    start[: len(known), 0] += np.angle(turn[known].sum())
    start[: len(known)][known] = voltages[known]
    return flat


def _may_be_mirrored(
    system: ObservedSystem, earlier: ObservedSystem, problem: Problem, fit: Fit
) -> bool:
    """Whether currents may be holding a tracked fit in a local minimum, with some flow reversed."""
    if not system.has_mirror_images:
        return False
    weights = problem.reading_weights
    return earlier is not system or (weights * abs(fit.residual)).max() > threshold(len(weights))


def _usual(system: ObservedSystem, problem: Problem, fit: Fit) -> bool:
    return fit.converged and _usual_state(system, fit.state) and _usual_misfit(problem, fit)


def _within(system: ObservedSystem, state: Floats, limits: tuple[float, float]) -> bool:
    vm = system.model.voltages(state)[0][system.observable_buses]
    return bool(((limits[0] <= vm) & (vm <= limits[1])).all())


def _usual_state(system: ObservedSystem, state: Floats) -> bool:
    return is_usual_state(system, *system.model.voltages(state))


def is_usual_state(system: ObservedSystem, vm: Floats, va: Floats) -> bool:
    """Whether a grid could run at these voltages, which are by bus, in pu and radians."""
    (low, high), observable, topology = USUAL_VM_PU, system.observable_buses, system.model.topology
    if (observable & ((vm < low) | (vm > high))).any():
        return False
    start, end = topology.network.branches.from_bus, topology.network.branches.to_bus
    across = wrap(va[start] - va[end] - topology.positions.shift)
    torn = np.flatnonzero(topology.closed & ~(abs(across) <= USUAL_BRANCH_ANGLE))
    start, end, references = start[torn], end[torn], system.angle_references
    return not (observable[start] & observable[end] & (references[start] == references[end])).any()


def _usual_misfit(problem: Problem, fit: Fit) -> bool:
    far = problem.reading_weights * abs(fit.residual) > MISFIT_SIGMAS
    redundancy = np.count_nonzero(problem.weights) - problem.free.sum()
    return bool(far.sum() <= USUAL_MISFIT_SHARE * redundancy)
