"""The input of every method: a weighted Jacobian, from an estimator or from a user's matrix."""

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


class TooLargeError(InputError):
    """A method would take too long on this H."""


@dataclass(frozen=True, eq=False)
class InputMatrix:
    """A weighted Jacobian, with what the methods need to report on its meters.

    Attributes:
        ids: The meters' ids.
        jacobian: H over sigma, with only the columns that are estimated. A meter that takes no part
            has empty rows.
        unused: By meter index, why each meter that takes no part is left out.
        place: For each column, a number that the columns of one bus share.
        topology: The fingerprint of the configuration, or of the matrix.
        open: The names of the branches that the switching state opens.
        analyse: Runs the exact analysis. It takes `progress` by name.
        system: The observed system, or None for a user's matrix.
        given: How many of the meters are the user's, or None for all. Zero injections follow them,
            and are listed in no result.
    """

    ids: tuple[str, ...]
    jacobian: WeightedJacobian
    unused: dict[int, str]
    place: Indices
    topology: str
    open: tuple[str, ...]
    analyse: Callable[..., LeverageReport]
    system: ObservedSystem | None = None
    given: int | None = None

    @classmethod
    def of(cls, source: Source, configuration: Configuration | None = None) -> "InputMatrix":
        """Build the input from an estimator or a matrix.

        Args:
            source: An estimator, or a matrix of shape (rows, states) whose rows are already divided
                by their sigmas.
            configuration: For an estimator, the switching state and the missing meters.
        Returns:
            The weighted Jacobian and its meters.
        Raises:
            InputError: The matrix is not usable, or the configuration does not fit the source.
        """
        if isinstance(source, Estimator):
            return cls._of_network(source, configuration or Configuration())
        if configuration is not None:
            raise InputError(Fault("a bare matrix has no configuration", "configuration"))
        jacobian = matrix_rows(source)
        ids = tuple(str(row + 1) for row in range(len(jacobian)))
        place = np.arange(jacobian.matrix.shape[1])
        exact = partial(analyse_matrix, jacobian.matrix, policy="keep")
        return cls(ids, jacobian, {}, place, digest(jacobian.hashes), (), exact)

    @classmethod
    def _of_network(cls, estimator: Estimator, configuration: Configuration) -> "InputMatrix":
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
        return self.active & ~self.jacobian.exact

    @cached_property
    def reduced(self) -> Floats:
        """H, dense, on a basis of the directions that move some row and no exact constraint.

        Its columns are independent. No margin and no hat value depends on the choice of basis.
        """
        dense, exact = self.jacobian.matrix.toarray(), self.jacobian.exact[self.jacobian.row_meter]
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

    def action_and_reason(self, meter: int, reason: str) -> tuple[Action, str]:
        """A row's action and reason: this reason, unless the meter is not judged."""
        if meter in self.unused:
            return "unused", self.unused[meter]
        if self.jacobian.exact[meter]:
            return "use", "an exact constraint: it is trusted, not judged"
        return "use", reason

    def margin_row(self, meter: int, margin: float, is_exact: bool = True) -> MarginRow:
        """Make a meter's report row from its margin. An infinite margin is reported as None."""
        critical, leverage = margin <= CRITICAL_MARGIN, margin <= LEVERAGE_MARGIN
        reason = "safe: the other meters outvote it"
        if leverage:
            reason = "critical: nothing checks it" if critical else "a leverage point"
        shown = 0.0 if critical else margin if margin < np.inf else None
        action_and_reason = self.action_and_reason(meter, reason)
        return MarginRow(self.ids[meter], leverage, critical, shown, is_exact, *action_and_reason)


def _lengths(dense: Floats, axis: int) -> Floats:
    largest = abs(dense).max(axis=axis, keepdims=True, initial=0.0)
    return np.where(largest > 0, largest, 1.0)
