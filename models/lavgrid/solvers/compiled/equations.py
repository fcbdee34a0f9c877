"""`NormalEquations` in compiled loops, on the one pattern that a model has."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.numerics.arrays import Floats, Indices, Mask, ranges
from lavgrid.solvers.compiled import kernels
from lavgrid.solvers.compiled.cholesky import BLOCK, Records
from lavgrid.solvers.compiled.jacobian import Jacobian
from lavgrid.solvers.compiled.layout import layout_of
from lavgrid.solvers.compiled.simd import WIDE
from lavgrid.solvers.normal_equations import LANES, Mixes

MOST_PATH_BLOCKS = 2_000_000
"""72 MB. Covariances that need more are found in parts."""


@dataclass(eq=False)
class _Buffers:
    """What one set of equations works in. New ones cost more to touch than to fill."""

    jacobian: Jacobian
    order: kernels.Order
    inverse: Records
    work: Records
    filled_for: Mask | None = None
    """The free columns, if `jacobian` holds the entries of a linear model in its usual axes."""

    @classmethod
    def of(cls, model: MeasurementModel) -> "_Buffers":
        layout = layout_of(model)
        jacobian, rows = layout.jacobian(), layout.rows.astype(np.uint32)
        places, variables = np.argsort(rows).astype(np.uint32), layout.variables.astype(np.int64)
        order = kernels.Order(rows, places, variables, model.parts)
        inverse = np.zeros_like(jacobian.factors.blocks)
        return cls(jacobian, order, inverse, np.zeros(len(variables), BLOCK))


_idle: WeakKeyDictionary[MeasurementModel, list[_Buffers]] = WeakKeyDictionary()


class CompiledEquations:
    """Its arguments are those of `Factorise`. Only one thread at a time may use it."""

    def __init__(
        self,
        model: MeasurementModel,
        state: Floats,
        weights: Floats,
        free: Mask,
        axes: PhasorAxes | None,
    ) -> None:
        self._idle = _idle.setdefault(model, [])
        try:
            self._buffers = buffers = self._idle.pop()
        except IndexError:
            self._buffers = buffers = _Buffers.of(model)
        self._both = h, order = buffers.jacobian, buffers.order
        self._rows, self._states = len(weights), len(free)
        if axes:
            turns = axes.row_turns[order.rows].repeat(np.diff(h.starts))
            h = h._replace(coefficient=h.coefficient * turns)
        if axes or buffers.filled_for is not free:
            kernels.linearise(h, order, np.ascontiguousarray(state), free)
        buffers.filled_for = free if model.linear and not axes else None
        self.smallest_pivot = kernels.factor(*self._both, weights)

    def __del__(self) -> None:
        if hasattr(self, "smallest_pivot"):
            self._idle.append(self._buffers)

    @property
    def variances(self) -> Floats:
        return self._inverse[0][: self._buffers.order.parts].T.ravel()

    @property
    def pair_covariances(self) -> Floats:
        return np.asarray(self._inverse[0][2])

    @property
    def row_variances(self) -> Floats:
        return self._inverse[1]

    def step(self, pulls: Floats) -> Floats:
        return self._by_column(kernels.solve, pulls, self._states)

    def moves(self, step: Floats) -> Floats:
        return self._by_column(kernels.multiply, step, self._rows)

    def spread(self, rows: Indices, pulls: Floats, wanted: Mask) -> Floats:
        lanes = np.zeros((2 * len(self._buffers.work) + 1) * LANES).view(WIDE)
        sums = wanted.astype(float)
        kernels.spread(*self._both, lanes, _signed(rows), pulls.ravel().view(WIDE), sums)
        return sums

    def covariances(self, mixes: Mixes, first: Indices, second: Indices) -> Floats:
        mixes = Mixes(_signed(mixes.starts), _signed(mixes.rows), mixes.amounts)
        ends, work = np.zeros(len(mixes.starts), np.int64), self._buffers.work
        kernels.trace_paths(*self._both, mixes, ends, np.empty(0, np.uint32))
        if ends[-1] > MOST_PATH_BLOCKS and len(first) > 1:
            halves = zip(np.array_split(first, 2), np.array_split(second, 2), strict=True)
            return np.concatenate([self.covariances(*_only(mixes, *half)) for half in halves])
        path, solved = np.empty(ends[-1], np.uint32), np.empty(4 * ends[-1]).view(BLOCK)
        kernels.trace_paths(*self._both, mixes, ends, path)
        kernels.solve_paths(*self._both, mixes, ends, path, solved, work)
        products, pairs = np.zeros(4 * len(first)), (_signed(first), _signed(second))
        kernels.multiply_paths(ends, path, solved, work, *pairs, products.view(BLOCK))
        return -products.reshape(-1, 2, 2)

    def _by_column(self, kernel: Callable[..., None], given: Floats, size: int) -> Floats:
        if given.ndim > 1:
            columns = [self._by_column(kernel, column, size) for column in given.T]
            return np.array(columns).reshape(-1, size).T
        kernel(*self._both, np.ascontiguousarray(given), found := np.empty(size))
        return found

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        found = np.empty((3, len(self._buffers.work))), np.empty(self._rows)
        kernels.invert(*self._both, self._buffers.inverse, *found)
        return found


def _only(mixes: Mixes, first: Indices, second: Indices) -> tuple[Mixes, Indices, Indices]:
    """The same pairs, among no other mixes than they need."""
    used, places = np.unique(np.append(first, second), return_inverse=True)
    sizes = np.diff(mixes.starts)[used]
    entries = ranges(mixes.starts[used], sizes)
    fewer = Mixes(np.append(0, sizes.cumsum()), mixes.rows[entries], mixes.amounts[entries])
    return fewer, places[: len(first)], places[len(first) :]


def _signed(indices: Indices) -> Indices:
    """One type for all, or numba would compile a loop again for each."""
    return np.ascontiguousarray(indices, np.int64)
