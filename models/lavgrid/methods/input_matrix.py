"""One H in the form that every method takes, from a network or from a bare matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from lavgrid.errors import Fault, InputError
from lavgrid.estimation.plan_cache import weighted_jacobian, why_unused
from lavgrid.estimator import Estimator, report_of, system_of
from lavgrid.leverage.matrix import analyse_matrix, matrix_rows
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN, WeightedJacobian
from lavgrid.methods.reports import MarginRow
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, digest, scale_rows
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import Action, Configuration, LeverageReport

Source: TypeAlias = "Estimator | Matrix | ArrayLike"

DEPENDENT = 1e-11
"""With rows and columns at unit length, a singular value or a row below this is round-off."""


class Hopeless(InputError):
    """A method would not finish on this H in any time that someone would wait."""


@dataclass(frozen=True, eq=False)
class Subject:
    ids: tuple[str, ...]
    rows: WeightedJacobian
    """Only the columns that are solved for. A meter that takes no part has empty rows."""
    unused: dict[int, str]
    place: Indices
    """For each column, a number that the columns of one bus share."""
    topology: str
    open: tuple[str, ...]
    analyse: Callable[..., LeverageReport]
    """The exact analysis, which takes `progress`."""
    system: ObservedSystem | None = None
    given: int | None = None
    """How many of the meters are the user's. Zero injections follow, and no result lists them."""

    @classmethod
    def of(cls, source: Source, configuration: Configuration | None = None) -> "Subject":
        if isinstance(source, Estimator):
            return cls._of_network(source, configuration or Configuration())
        if configuration is not None:
            raise InputError(Fault("a bare matrix has no configuration", "configuration"))
        rows = matrix_rows(source)
        ids = tuple(str(row + 1) for row in range(len(rows)))
        place = np.arange(rows.matrix.shape[1])
        exact = partial(analyse_matrix, rows.matrix, policy="keep")
        return cls(ids, rows, {}, place, digest(rows.hashes), (), exact)

    @classmethod
    def _of_network(cls, estimator: Estimator, configuration: Configuration) -> "Subject":
        system, network = system_of(estimator, configuration), estimator.network
        meters = system.model.meters
        ammeters = np.flatnonzero(system.active & ~system.deciding).tolist()
        whole, free = weighted_jacobian(meters, system.jacobian), np.flatnonzero(system.free)
        matrix = sparse.csr_array(
            scale_rows(whole.matrix, system.deciding[whole.row_meter])[:, free]
        )
        matrix.eliminate_zeros()
        opened = np.flatnonzero(network.branches.in_service & ~system.model.topology.closed)
        return cls(
            meters.ids,
            WeightedJacobian(matrix, whole.row_meter, whole.exact),
            why_unused(system) | dict.fromkeys(ammeters, "a current magnitude outvotes nobody"),
            free // system.model.parts,
            system.fingerprint,
            tuple(network.branch_names[branch] for branch in opened),
            partial(report_of, estimator, configuration),
            system,
            len(estimator.meters),
        )

    @cached_property
    def active(self) -> Mask:
        return ~np.isin(np.arange(len(self.ids)), list(self.unused))

    @cached_property
    def judged(self) -> Mask:
        return self.active & ~self.rows.exact

    @cached_property
    def reduced(self) -> Floats:
        """H, dense, on a basis of the directions that move some row and no exact constraint.

        Its columns are independent. No margin and no hat value depends on the choice of basis.
        """
        dense, exact = self.rows.matrix.toarray(), self.rows.exact[self.rows.row_meter]
        dense /= _lengths(dense, axis=0)
        lengths = _lengths(dense, axis=1)
        unit = dense / lengths
        if exact.any() and unit.size:
            unit = unit @ linalg.null_space(unit[exact], DEPENDENT)
        moves = (np.linalg.norm(unit, axis=1) > DEPENDENT) & ~exact
        if not moves.any():
            return np.zeros((len(unit), 0))
        basis = linalg.orth(unit[moves].T, DEPENDENT)
        reduced: Floats = (unit * moves[:, None]) @ basis * lengths
        return reduced

    def outcome(self, meter: int, reason: str) -> tuple[Action, str]:
        """A row's action and reason: this reason, unless the meter is not judged."""
        if meter in self.unused:
            return "unused", self.unused[meter]
        if self.rows.exact[meter]:
            return "use", "an exact constraint: it is trusted, not judged"
        return "use", reason

    def margin_row(self, meter: int, margin: float, is_exact: bool = True) -> MarginRow:
        """An infinite margin stands for none."""
        critical, leverage = margin <= CRITICAL_MARGIN, margin <= LEVERAGE_MARGIN
        reason = "safe: the other meters outvote it"
        if leverage:
            reason = "critical: nothing checks it" if critical else "a leverage point"
        shown = 0.0 if critical else margin if margin < np.inf else None
        outcome = self.outcome(meter, reason)
        return MarginRow(self.ids[meter], leverage, critical, shown, is_exact, *outcome)


def _lengths(dense: Floats, axis: int) -> Floats:
    largest = abs(dense).max(axis=axis, keepdims=True, initial=0.0)
    return np.where(largest > 0, largest, 1.0)
