"""A cache of certificates, so that most margins can be bounded without a linear program.

A certificate bounds a margin under any weights, and most stay valid after a change of topology. The
cache makes an analysis faster and never changes its result.
"""

from typing import NamedTuple

import numpy as np

from lavgrid.leverage.bounds import Directions, Supports
from lavgrid.leverage.sparse_vectors import Vector, end_to_end
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Matrix

NO_CERTIFICATE = -1

GROWTH = 2.0
"""Once a cache has grown by this factor, it is pruned to what has been used since the last time."""


class Bounds(NamedTuple):
    """Bounds on some margins, and the number of the certificate that proves each."""

    value: Floats
    certificate: Indices


class CertificateCache:
    """The certificates found for one H, and for the earlier ones that it has followed.

    Args:
        jacobian: The weighted Jacobian.
    """

    def __init__(self, jacobian: WeightedJacobian) -> None:
        self.jacobian = jacobian
        self.directions, self.supports = Directions(), Supports()
        self._pruned_size = 0

    def follow(self, jacobian: WeightedJacobian) -> None:
        """Change to another H of the same meters, such as the one after a switching."""
        earlier, size = self.jacobian, len(self.directions) + len(self.supports)
        if 0 < GROWTH * self._pruned_size < size:
            self.directions = self.directions.pruned(earlier)
            self.supports = self.supports.pruned(earlier)
            self._pruned_size = 0
        self._pruned_size = self._pruned_size or len(self.directions) + len(self.supports)
        self.jacobian = jacobian
        if (changed := jacobian.meter_hashes != earlier.meter_hashes).any():
            columns = np.zeros(jacobian.matrix.shape[1], bool)
            for either in (earlier, jacobian):
                columns[either.columns_of(np.flatnonzero(changed))] = True
            self.directions.follow(jacobian, columns)
            self.supports.follow(jacobian, changed[jacobian.row_meter])

    def add(self, directions: dict[int, Vector], supports: dict[int, Vector]) -> None:
        """Store new directions and supports, each by the target for which it was found."""
        jacobian = self.jacobian
        if directions:
            numbers = self.directions.add(jacobian, end_to_end([*directions.values()]))
            self.directions.index(jacobian.row_meter[[*directions]], numbers)
        if supports:
            self.supports.add(jacobian, np.array([*supports]), end_to_end([*supports.values()]))

    def upper_bounds(self, weights: Floats, meters: Indices) -> Bounds:
        """Under these weights, an upper bound for each of some meters, given in rising order."""
        numbers = self.directions.of(meters if self._few(meters) else None)
        meter, bound, number = self.directions.bounds(numbers, weights, self.jacobian.exact)
        place = meters.searchsorted(meter)
        asked = np.append(meters, -1)[place] == meter
        upper = np.full(len(meters), np.inf)
        np.minimum.at(upper, place := place[asked], bound := bound[asked])
        return _with_proofs(upper, place, bound, number[asked], self.directions)

    def lower_bounds(self, weights: Floats, targets: Indices) -> Bounds:
        """Under these weights, a lower bound for each of some targets, given in rising order."""
        jacobian, supports = self.jacobian, self.supports
        if self._few(targets):
            bound = supports.bounds(jacobian, number := supports.of(targets), weights)
            place = targets.searchsorted(supports.target[number])
        else:
            places = np.full(len(jacobian.row_meter), -1)
            places[targets] = np.arange(len(targets))
            number, bound = supports.all_bounds(jacobian, weights, places >= 0)
            place = places[supports.target[number]]
        lower = np.where(jacobian.empty_targets[targets], np.inf, 0.0)
        np.maximum.at(lower, place, bound)
        return _with_proofs(lower, place, bound, number, supports)

    def moves(self) -> Matrix:
        """Return sum |h v| by direction and meter, before weights: shape (directions, meters)."""
        moves = self.directions.moves.matrix(self.directions.of(None), len(self.jacobian))
        moves.eliminate_zeros()
        return moves

    def _few(self, asked: Indices) -> bool:
        """Whether to look up their certificates one by one, and not to go through all."""
        return 8 * len(asked) < len(self.jacobian)


def _with_proofs(
    best: Floats, place: Indices, bound: Floats, number: Indices, store: Directions | Supports
) -> Bounds:
    proofs, proves = np.full(len(best), NO_CERTIFICATE), bound == best[place]
    proofs[place[proves]] = number[proves]
    store.used[proofs[proofs != NO_CERTIFICATE]] = True
    return Bounds(best, proofs)
