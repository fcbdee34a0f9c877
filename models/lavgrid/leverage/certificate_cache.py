"""A cache of certificates, so that most margins can be bounded without a linear program.

A certificate bounds a margin under any weights, and most stay valid after a change of topology. The
cache makes an analysis faster and never changes its result.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lavgrid.leverage.bounds import Directions, Supports
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Matrix

Vector = tuple[Indices, Floats]
"""A sparse vector: its indices and its entries."""

OPEN_BLOCK_SIZE = 200
"""A new block starts after this many certificates of one kind, so that adding one does not copy
them all."""

MOST_BLOCKS = 3
"""An earlier cache for the same H is reused without merging if it has at most this many blocks."""

GROWTH = 1.5
"""Once a cache has grown by this factor, it is pruned to what the last analysis used."""


@dataclass(frozen=True, eq=False)
class _Block:
    directions: Directions
    supports: Supports

    def __len__(self) -> int:
        return len(self.directions.used) + len(self.supports.used)


class CertificateCache:
    """The certificates for one H: those inherited from an earlier cache, and those found since.

    Args:
        jacobian: The weighted Jacobian.
        earlier: The cache of an H of the same shape, such as the one before a switching.
    """

    def __init__(
        self, jacobian: WeightedJacobian, earlier: "CertificateCache | None" = None
    ) -> None:
        self.rows = jacobian
        self.hints: dict[int, Indices] = earlier.hints if earlier else {}
        """For a target, the rows of its latest support, whether or not that still holds."""
        self._directions: list[Vector] = []
        self._supports: list[tuple[int, Vector]] = []
        self._pruned_size: int = earlier._pruned_size if earlier else 0
        self._last: tuple[Floats, Floats, Floats] | None = None
        self.blocks: list[_Block] = []
        if earlier and earlier.rows is jacobian and len(earlier.blocks) <= MOST_BLOCKS:
            self.blocks = [*earlier.blocks]
        elif earlier and earlier.blocks:
            size = sum(map(len, earlier.blocks))
            overgrown = 0 < GROWTH * self._pruned_size < size
            self.blocks = [_merged(jacobian, earlier.blocks, only_used=overgrown)]
            if overgrown or not self._pruned_size:
                self._pruned_size = len(self.blocks[0])

    def moves(self) -> Matrix:
        """Return sum |h v| by direction and meter, before weights: shape (directions, meters)."""
        parts = [_stack([], len(self.rows)), *(block.directions.moves for block in self.blocks)]
        return sparse.csr_array(sparse.vstack(parts, "csr"))

    def add(self, directions: list[Vector], supports: dict[int, Vector]) -> None:
        """Store new directions, and new supports by their target."""
        jacobian, self._last = self.rows, None
        if max(len(self._directions), len(self._supports)) > OPEN_BLOCK_SIZE:
            self._directions, self._supports = [], []
        elif self._directions or self._supports:
            self.blocks.pop()
        self._directions += directions
        self._supports += supports.items()
        self.hints.update((target, places) for target, (places, _) in supports.items())
        if self._directions or self._supports:
            target = np.array([target for target, _ in self._supports], int)
            multiples = _stack([vector for _, vector in self._supports], jacobian.matrix.shape[0])
            vectors = _stack(self._directions, jacobian.matrix.shape[1])
            block = _Block(Directions(jacobian, vectors), Supports(jacobian, multiples, target))
            block.directions.used[:] = block.supports.used[:] = True
            self.blocks.append(block)

    def best_direction(self, meter: int, weights: Floats) -> Vector | None:
        """The direction that gives a meter its lowest bound."""
        best, least = None, np.inf
        for part in (block.directions for block in self.blocks):
            movers, bounds = part.bounds_on(meter, weights)
            if len(bounds) and bounds.min() < least:
                best, least = _row(part.vectors, movers[bounds.argmin()]), bounds.min()
        return best

    def best_supports(self, weights: Floats) -> dict[int, Vector]:
        """For each target that has one, the support that gives it its highest bound."""
        lower, _ = self.bounds(weights)
        best = {}
        for supports in (block.supports for block in self.blocks):
            bound = supports.lower_bounds(self._inverse_capacity(weights))
            for place in np.flatnonzero((bound >= lower[supports.target]) & (bound > 0)):
                best[int(supports.target[place])] = _row(supports.multiples, place)
        return best

    def _inverse_capacity(self, weights: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / self.rows.capacity(weights)

    def bounds(self, weights: Floats) -> tuple[Floats, Floats]:
        """Under these weights, a lower bound for each target and an upper one for each meter."""
        if self._last is None or not np.array_equal(weights, self._last[0]):
            self._last = weights.copy(), *self._read(weights)
        return self._last[1].copy(), self._last[2].copy()

    def _read(self, weights: Floats) -> tuple[Floats, Floats]:
        jacobian, inverse_capacity = self.rows, self._inverse_capacity(weights)
        lower, upper = np.where(jacobian.empty_targets, np.inf, 0.0), np.full(len(jacobian), np.inf)
        for block in self.blocks:
            block.supports.tighten(lower, inverse_capacity)
            block.directions.tighten(upper, weights)
        return lower, upper


def _merged(jacobian: WeightedJacobian, blocks: list[_Block], only_used: bool) -> _Block:
    directions, supports = [s.directions for s in blocks], [s.supports for s in blocks]
    vectors = sparse.csr_array(sparse.vstack([part.vectors for part in directions], "csr"))
    multiples = sparse.csr_array(sparse.vstack([part.multiples for part in supports], "csr"))
    target = np.concatenate([part.target for part in supports])
    signature = np.concatenate([part.signature for part in supports])
    if only_used:
        vectors = vectors[np.flatnonzero(np.concatenate([part.used for part in directions]))]
        keep = np.flatnonzero(np.concatenate([part.used for part in supports]))
        multiples, target, signature = multiples[keep], target[keep], signature[keep]
    return _Block(Directions(jacobian, vectors), Supports(jacobian, multiples, target, signature))


def _row(matrix: Matrix, row: int | np.integer) -> Vector:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[entries], matrix.data[entries]


def _stack(vectors: list[Vector], width: int) -> Matrix:
    starts = np.cumsum([0, *(len(places) for places, _ in vectors)])
    places = np.concatenate([np.zeros(0, np.intp), *(places for places, _ in vectors)])
    entries = np.concatenate([np.zeros(0), *(entries for _, entries in vectors)])
    return sparse.csr_array((entries, places, starts), shape=(len(vectors), width))
