"""Certificates, kept so that most questions about margins need no linear program.

A certificate bounds a margin under any weights, and most survive a change of topology. They make
an analysis faster and never change its outcome.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from lavgrid.leverage.bounds import Directions, Supports
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Matrix

Vector = tuple[Indices, Floats]

FRESH = 200
"""So many new certificates of a kind are kept apart, which spares copying all for each one."""

SHELVES = 3
"""A pool for the same H is taken over as it stands, unless it is in more parts than this."""

GROWTH = 1.5
"""Once a pool has grown by this factor, it is cut down to what the last analysis used."""


@dataclass(frozen=True, eq=False)
class _Shelf:
    directions: Directions
    supports: Supports

    def __len__(self) -> int:
        return len(self.directions.used) + len(self.supports.used)


class CertificateCache:
    """The certificates for one H: those inherited from an earlier pool, and those found since."""

    def __init__(self, rows: WeightedJacobian, earlier: "CertificateCache | None" = None) -> None:
        self.rows = rows
        self.hints: dict[int, Indices] = earlier.hints if earlier else {}
        """For a target, the rows of its latest support, whether or not that still holds."""
        self._directions: list[Vector] = []
        self._supports: list[tuple[int, Vector]] = []
        self._settled: int = earlier._settled if earlier else 0
        self._last: tuple[Floats, Floats, Floats] | None = None
        self.shelves: list[_Shelf] = []
        if earlier and earlier.rows is rows and len(earlier.shelves) <= SHELVES:
            self.shelves = [*earlier.shelves]
        elif earlier and earlier.shelves:
            size = sum(map(len, earlier.shelves))
            overgrown = 0 < GROWTH * self._settled < size
            self.shelves = [_merged(rows, earlier.shelves, only_used=overgrown)]
            if overgrown or not self._settled:
                self._settled = len(self.shelves[0])

    def moves(self) -> Matrix:
        """How far each direction moves each meter, whatever its weight."""
        parts = [_stack([], len(self.rows)), *(shelf.directions.moves for shelf in self.shelves)]
        return sparse.csr_array(sparse.vstack(parts, "csr"))

    def add(self, directions: list[Vector], supports: dict[int, Vector]) -> None:
        rows, self._last = self.rows, None
        if max(len(self._directions), len(self._supports)) > FRESH:
            self._directions, self._supports = [], []
        elif self._directions or self._supports:
            self.shelves.pop()
        self._directions += directions
        self._supports += supports.items()
        self.hints.update((target, places) for target, (places, _) in supports.items())
        if self._directions or self._supports:
            target = np.array([target for target, _ in self._supports], int)
            multiples = _stack([vector for _, vector in self._supports], rows.matrix.shape[0])
            vectors = _stack(self._directions, rows.matrix.shape[1])
            shelf = _Shelf(Directions(rows, vectors), Supports(rows, multiples, target))
            shelf.directions.used[:] = shelf.supports.used[:] = True
            self.shelves.append(shelf)

    def best_direction(self, meter: int, weights: Floats) -> Vector | None:
        """The direction that gives a meter its lowest bound."""
        best, least = None, np.inf
        for part in (shelf.directions for shelf in self.shelves):
            movers, bounds = part.bounds_on(meter, weights)
            if len(bounds) and bounds.min() < least:
                best, least = _row(part.vectors, movers[bounds.argmin()]), bounds.min()
        return best

    def best_supports(self, weights: Floats) -> dict[int, Vector]:
        """For each target that has one, the support that gives it its highest bound."""
        lower, _ = self.bounds(weights)
        best = {}
        for supports in (shelf.supports for shelf in self.shelves):
            bound = supports.strengths(self._ease(weights))
            for place in np.flatnonzero((bound >= lower[supports.target]) & (bound > 0)):
                best[int(supports.target[place])] = _row(supports.multiples, place)
        return best

    def _ease(self, weights: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return 1 / self.rows.capacity(weights)

    def bounds(self, weights: Floats) -> tuple[Floats, Floats]:
        """Under these weights, a lower bound for each target and an upper one for each meter."""
        if self._last is None or not np.array_equal(weights, self._last[0]):
            self._last = weights.copy(), *self._read(weights)
        return self._last[1].copy(), self._last[2].copy()

    def _read(self, weights: Floats) -> tuple[Floats, Floats]:
        rows, ease = self.rows, self._ease(weights)
        lower, upper = np.where(rows.empty_targets, np.inf, 0.0), np.full(len(rows), np.inf)
        for shelf in self.shelves:
            shelf.supports.tighten(lower, ease)
            shelf.directions.tighten(upper, weights)
        return lower, upper


def _merged(rows: WeightedJacobian, shelves: list[_Shelf], only_used: bool) -> _Shelf:
    directions, supports = [s.directions for s in shelves], [s.supports for s in shelves]
    vectors = sparse.csr_array(sparse.vstack([part.vectors for part in directions], "csr"))
    multiples = sparse.csr_array(sparse.vstack([part.multiples for part in supports], "csr"))
    target = np.concatenate([part.target for part in supports])
    signature = np.concatenate([part.signature for part in supports])
    if only_used:
        vectors = vectors[np.flatnonzero(np.concatenate([part.used for part in directions]))]
        keep = np.flatnonzero(np.concatenate([part.used for part in supports]))
        multiples, target, signature = multiples[keep], target[keep], signature[keep]
    return _Shelf(Directions(rows, vectors), Supports(rows, multiples, target, signature))


def _row(matrix: Matrix, row: int | np.integer) -> Vector:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return matrix.indices[entries], matrix.data[entries]


def _stack(vectors: list[Vector], width: int) -> Matrix:
    starts = np.cumsum([0, *(len(places) for places, _ in vectors)])
    places = np.concatenate([np.zeros(0, np.intp), *(places for places, _ in vectors)])
    entries = np.concatenate([np.zeros(0), *(entries for _, entries in vectors)])
    return sparse.csr_array((entries, places, starts), shape=(len(vectors), width))
