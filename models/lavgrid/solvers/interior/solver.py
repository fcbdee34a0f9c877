"""The interior-point LAV solver, with `linprog` as its fallback."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any, Protocol
from weakref import WeakKeyDictionary

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.solvers.interior import portable
from lavgrid.solvers.lav import HIGHS, NOISE_SIGMAS, Descent
from lavgrid.solvers.normal_equations import Factorise, warm_up
from lavgrid.solvers.problem import Problem
from lavgrid.wording import how_to_install

TIE_BREAK = 5e-7
"""Weights are lowered by up to this share, each by another. Between readings that tie, the method
would end halfway, where an error is spread too thin to be seen. This takes it to one of them."""

JUMP = 0.03
"""In radians or per unit. Noise seldom moves an estimate this far from the one before."""

GROSS_SIGMAS = 10.0
OUTVOTED_SIGMAS = 0.1
FEW_SHARE = 0.1
CUTTING_ROUNDS = 2
"""For `_without_jumping`. The second round is for a grid that has really moved as well."""

STRAYED_SIGMAS = 0.01
"""More than the accepted duality gap can add to the objective of a start that was optimal."""

_GOLDEN = (5**0.5 - 1) / 2


class Workspace(Protocol):
    def minimise(
        self, problem: Problem, weights: Floats, start: Floats
    ) -> tuple[Floats, bool, int]:
        """The last state, whether it is proven optimal, and the steps that it took."""


class InteriorPointSolver:
    """Leaves to `linprog` what it cannot prove. It may be shared between threads."""

    def __init__(self) -> None:
        self._loops = loops()
        self.factorise: Factorise = self._loops.Equations
        self._layouts: WeakKeyDictionary[MeasurementModel, tuple[Any, list[Workspace]]]
        self._layouts = WeakKeyDictionary()

    def descend(self, problem: Problem, weights: Floats, start: Floats) -> Descent:
        untied = weights * _untied(len(weights))
        with self._workspace(problem.model) as workspace:
            state, proven, steps = workspace.minimise(problem, untied, start)
            proven = proven and bool(np.isfinite(state).all())
            if proven and _dragged(problem, untied, start, state):
                nearer, more = _without_jumping(workspace, problem, untied, start)
                state, steps = state if nearer is None else nearer, steps + more
        if proven and not _strayed(problem, weights, start, state):
            return Descent(state, True, steps)
        reference = HIGHS.descend(problem, weights, start)
        return reference._replace(steps=steps + reference.steps, fallbacks=1)

    def warm(self, model: MeasurementModel) -> None:
        start = model.flat_start()
        nothing, held = np.zeros(len(model.row_kind)), np.zeros(len(start), bool)
        with self._workspace(model) as workspace:
            workspace.minimise(Problem(model, nothing, nothing, held), nothing, start)
        warm_up(self.factorise(model, start, nothing, held, None), len(nothing))

    @contextmanager
    def _workspace(self, model: MeasurementModel) -> Iterator[Workspace]:
        """One that no other thread has. There are as many as were ever in use at once."""
        if model not in self._layouts:
            self._layouts[model] = self._loops.layout_of(model), []
        layout, idle = self._layouts[model]
        try:
            workspace = idle.pop()
        except IndexError:
            workspace = self._loops.Workspace(layout)
        yield workspace
        idle.append(workspace)


def loops() -> ModuleType:
    """The module with `layout_of`, `Workspace` and `Equations`: compiled, if numba is there."""
    try:
        import_module("numba")
    except ImportError as error:
        logging.getLogger(__name__).warning(
            "the interior solver is slower without numba (%s): %s", error, how_to_install("fast")
        )
        return portable
    return import_module("lavgrid.solvers.interior.compiled.workspace")


def _dragged(problem: Problem, weights: Floats, start: Floats, end: Floats) -> bool:
    """Whether a bus has jumped towards one lone gross error. Many meters show a real change."""
    model = problem.model
    if (near := _jumped(model, start, end)) is None:
        return False
    before, after = (weights * abs(model.residual(problem.z, x)) for x in (start, end))
    pulling = near & (before > GROSS_SIGMAS) & (before - after > NOISE_SIGMAS)
    return len(np.unique(model.meters.row_meter[pulling])) == 1


def _jumped(model: MeasurementModel, start: Floats, end: Floats) -> Mask | None:
    """The rows that look at a bus which has jumped, if one has.

    Angles count across branches: a change of load turns distant buses a long way together.
    """
    if model.linear or abs(change := end - start).max() <= JUMP:
        return None
    topology = model.topology
    branches, parts = topology.network.branches, change.reshape(-1, 2)
    ends = topology.node[branches.from_bus], topology.node[branches.to_bus]
    torn = topology.closed & (abs(parts[ends[0], 0] - parts[ends[1], 0]) > JUMP)
    jumped = abs(parts[:, 1]) > JUMP
    jumped[ends[0][torn]] = jumped[ends[1][torn]] = True
    return model.pattern @ np.repeat(jumped, 2) > 0 if jumped.any() else None


def _without_jumping(
    workspace: Workspace, problem: Problem, weights: Floats, start: Floats
) -> tuple[Floats | None, int]:
    """The optimum near a start that only a few gross errors contradict, if any; and the steps.

    The method's first steps are those of least squares, so a gross error can drag them to a distant
    local optimum. An optimum depends only on the signs of the residuals that it leaves. So it is
    sought with those errors cut down, and holds if each keeps its sign.
    """
    model, steps = problem.model, 0
    residual = model.residual(problem.z, start)
    sigmas = weights * residual
    gross = abs(sigmas) > GROSS_SIGMAS
    for _ in range(CUTTING_ROUNDS):
        if not 0 < gross.sum() <= FEW_SHARE * np.count_nonzero(weights):
            break
        rows = problem.z.copy()
        rows[gross] -= residual[gross] * (1 - GROSS_SIGMAS / abs(sigmas[gross]))
        state, proven, more = workspace.minimise(replace(problem, z=rows), weights, start)
        steps += more
        if not proven or not np.isfinite(state).all():
            break
        outvoted = np.sign(sigmas) * weights * model.residual(rows, state) > OUTVOTED_SIGMAS
        if outvoted[gross].all():
            return state, steps
        gross &= outvoted
    return None, steps


def _strayed(problem: Problem, weights: Floats, start: Floats, end: Floats) -> bool:
    """Whether it ended worse than it began. The method does not always descend, and so can cross
    into the local minimum that an ammeter has for a reversed flow."""
    model = problem.model
    if not model.has_ammeters:
        return False
    before, after = (abs(model.residual(problem.z, state)) for state in (start, end))
    return bool(weights @ (after - before) > STRAYED_SIGMAS)


@cache
def _untied(rows: int) -> Floats:
    """Multiples of the golden ratio keep the factors of nearby rows far apart."""
    return 1 - TIE_BREAK * (np.arange(rows) * _GOLDEN % 1)
