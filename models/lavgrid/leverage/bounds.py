"""Upper and lower bounds on margins, from stored certificates."""

from collections import defaultdict
from itertools import chain

import numpy as np

from lavgrid.leverage.sparse_vectors import SparseVectors, appended
from lavgrid.leverage.weighted_jacobian import Hashes, WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Mask, entry_rows

NEGLIGIBLE_MOVE = 1e-10
"""A move below this share of a direction's largest move is round-off."""

HIGHEST_EDGE = 3.0
"""No margin is compared with a threshold above this, so higher upper bounds are skipped."""


class Directions:
    """Directions v in state space. Each gives an upper bound for every meter that it moves.

    Attributes:
        vectors: The directions, by column.
        moves: For each, sum |h v| by meter, before weights. It may hold zeros.
        holds: For each, whether `moves` is that of the present H.
        used: For each, whether it has been the best for some meter since this was last cleared.
    """

    def __init__(self) -> None:
        self.vectors, self.moves = SparseVectors(), SparseVectors()
        self.holds: Mask = np.zeros(0, bool)
        self.used: Mask = np.zeros(0, bool)
        self._largest: Floats = np.zeros(0)
        self._of_meter: defaultdict[int, list[int]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self.vectors)

    def add(
        self,
        jacobian: WeightedJacobian,
        vectors: tuple[Indices, Floats, Indices],
        largest: Floats | None = None,
    ) -> Indices:
        """Store directions, given end to end, and return their numbers.

        `largest` gives each one's largest move in an earlier H. The row that made it may be gone,
        and then nothing else would show that the remaining moves are round-off.
        """
        count, meters, first = len(vectors[2]), len(jacobian), len(self)
        numbers, by_column = self.vectors.extend(*vectors), jacobian.by_column
        products = self.vectors.matrix(numbers, by_column.shape[0]) @ by_column
        direction, row, move = entry_rows(products), products.indices, abs(products.data)
        largest = np.zeros(count) if largest is None else largest
        np.maximum.at(largest, direction, move)
        real = move > NEGLIGIBLE_MOVE * largest[direction]
        # Each gets an entry for meter 0, so that none is empty.
        keys = direction[real] * meters + jacobian.row_meter[row[real]]
        keys, place = np.unique(np.append(keys, np.arange(count) * meters), return_inverse=True)
        sums = np.bincount(place[: real.sum()], move[real], len(keys)).astype(np.float64)
        direction, meter = np.divmod(keys, meters)

        self.moves.extend(meter, sums, np.bincount(direction))
        self._largest = appended(self._largest, first, largest)
        self.holds = appended(self.holds, first, np.ones(count, bool))
        self.used = appended(self.used, first, np.ones(count, bool))
        useful = (1 + HIGHEST_EDGE) * sums > np.bincount(direction, sums)[direction]
        self.index(meter[useful], numbers[direction[useful]])
        return numbers

    def index(self, meters: Indices, numbers: Indices) -> None:
        """Have `of` list these directions for these meters."""
        for meter, number in zip(meters.tolist(), numbers.tolist(), strict=True):
            self._of_meter[meter].append(number)

    def of(self, meters: Indices | None) -> Indices:
        """The directions that are worth trying for these meters, or for all."""
        if meters is None:
            return np.flatnonzero(self.holds[: len(self)])
        numbers = _listed(self._of_meter, meters)
        return numbers[self.holds[numbers]]

    def follow(self, jacobian: WeightedJacobian, columns: Mask) -> None:
        """Compute anew the moves of the directions on these columns, where H has changed."""
        stale = np.flatnonzero(self.vectors.touching(columns) & self.holds[: len(self)])
        if len(stale):
            self.holds[stale] = False
            self.add(jacobian, self.vectors.entries(stale), self._largest[stale])

    def pruned(self, jacobian: WeightedJacobian) -> "Directions":
        """A store of those that have been used."""
        pruned, kept = Directions(), np.flatnonzero((self.used & self.holds)[: len(self)])
        if len(kept):
            pruned.add(jacobian, self.vectors.entries(kept), self._largest[kept])
        pruned.used[:] = False
        return pruned

    def bounds(
        self, numbers: Indices, weights: Floats, exact: Mask
    ) -> tuple[Indices, Floats, Indices]:
        """The upper bounds that some directions prove: each one's meter, value and direction."""
        meter, move, sizes = self.moves.entries(numbers)
        own, direction = move * weights[meter], np.arange(len(numbers)).repeat(sizes)
        counted = np.where(exact[meter] & (own > 0), np.inf, own)
        total = np.bincount(direction, counted)[direction]
        useful = ((1 + HIGHEST_EDGE) * own > total).nonzero()[0]
        return meter[useful], total[useful] / own[useful] - 1, numbers[direction[useful]]

    def variances(self, numbers: Indices, weights: Floats) -> tuple[Indices, Floats, Indices]:
        """Lower bounds on the variance with which the rest predict a meter's summed rows.

        Each is given as its meter, value and direction. Only meters at full weight have a say.
        """
        meter, move, sizes = self.moves.entries(numbers)
        direction, squares = np.arange(len(numbers)).repeat(sizes), move**2
        counted = np.where(weights[meter] == 1, squares, 0.0)
        total = np.bincount(direction, counted)[direction]
        rest = total - counted + NEGLIGIBLE_MOVE * squares + np.finfo(float).tiny
        return meter, squares / rest, numbers[direction]


class Supports:
    """Combinations y of other rows that add up to a target, whose margin is then >= 1/max|y|.

    Each carries a signature, the sum of its rows' hashes, and holds in any H with those same rows.

    Attributes:
        multiples: The supports, by row.
        target: For each, its target.
        holds: For each, whether its rows are those of the present H.
        used: For each, whether it has been the best for its target since this was last cleared.
    """

    def __init__(self) -> None:
        self.multiples = SparseVectors()
        self.target: Indices = np.zeros(0, np.intp)
        self.holds: Mask = np.zeros(0, bool)
        self.used: Mask = np.zeros(0, bool)
        self._signature: Hashes = np.zeros(0, np.uint64)
        self._at_full_weight: Floats = np.zeros(0)
        self._last: tuple[Floats | float, Floats] = 1.0, np.zeros(0)
        """The weights of the last plan, and each support's bound under them."""
        self._of_target: defaultdict[int, list[int]] = defaultdict(list)

    def __len__(self) -> int:
        return len(self.multiples)

    def add(
        self,
        jacobian: WeightedJacobian,
        targets: Indices,
        multiples: tuple[Indices, Floats, Indices],
    ) -> Indices:
        """Store supports of these targets, given end to end, and return their numbers."""
        first, (rows, y, sizes) = len(self), multiples
        numbers, starts = self.multiples.extend(*multiples), sizes.cumsum() - sizes
        self.target = appended(self.target, first, targets)
        self.holds = appended(self.holds, first, np.ones(len(targets), bool))
        self.used = appended(self.used, first, np.ones(len(targets), bool))
        self._signature = appended(self._signature, first, self._signatures(jacobian, numbers))
        loads = np.maximum.reduceat(abs(y) * jacobian.strain[rows], starts)
        self._at_full_weight = appended(self._at_full_weight, first, loads)
        for target, number in zip(targets.tolist(), numbers.tolist(), strict=True):
            self._of_target[target].append(number)
        return numbers

    def of(self, targets: Indices) -> Indices:
        """The supports of these targets that hold."""
        numbers = _listed(self._of_target, targets)
        return numbers[self.holds[numbers]]

    def latest_rows(self, target: int) -> Indices | None:
        """The rows of a target's latest support, whether or not that still holds."""
        numbers = self._of_target.get(target)
        return self.multiples[numbers[-1]][0] if numbers else None

    def follow(self, jacobian: WeightedJacobian, rows: Mask) -> None:
        """Find out which supports hold, now that the meters of these rows have changed."""
        stale = np.flatnonzero(self.multiples.touching(rows) | rows[self.target[: len(self)]])
        self.holds[stale] = self._signatures(jacobian, stale) == self._signature[stale]

    def pruned(self, jacobian: WeightedJacobian) -> "Supports":
        """A store of those that have been used, and that hold."""
        pruned, kept = Supports(), np.flatnonzero((self.used & self.holds)[: len(self)])
        pruned.add(jacobian, self.target[kept], self.multiples.entries(kept))
        pruned.used[:] = False
        return pruned

    def bounds(self, jacobian: WeightedJacobian, numbers: Indices, weights: Floats) -> Floats:
        """The lower bound that each of some supports gives its target."""
        rows, y, sizes = self.multiples.entries(numbers)
        own = weights[jacobian.row_meter[self.target[numbers]]]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            loads = abs(y) * jacobian.strain[rows] / weights[jacobian.row_meter[rows]]
            return 1 / (own * np.maximum.reduceat(loads, sizes.cumsum() - sizes))

    def all_bounds(
        self, jacobian: WeightedJacobian, weights: Floats, targets: Mask
    ) -> tuple[Indices, Floats]:
        """The supports that hold for the marked targets, and the lower bound that each gives."""
        target, holds = self.target[: len(self)], self.holds[: len(self)]
        bounds = 1 / self._at_full_weight[: len(self)]
        # One plan is much like the last, so only the supports in which they differ are read.
        planned = ((weights > 0) & (weights != 1)).any()
        earlier, known = self._last if planned else (1.0, bounds)
        bounds[: len(known)], stale = known, np.arange(len(self)) >= len(known)
        if (differing := (weights != earlier)[jacobian.row_meter]).any():
            stale |= self.multiples.touching(differing) | differing[target]
        bounds[stale] = self.bounds(jacobian, np.flatnonzero(stale), weights)
        if planned:
            self._last = weights.copy(), bounds
        numbers = np.flatnonzero(holds & targets[target])
        return numbers, bounds[numbers]

    def _signatures(self, jacobian: WeightedJacobian, numbers: Indices) -> Hashes:
        rows, _, sizes = self.multiples.entries(numbers)
        own = jacobian.meter_hashes[jacobian.row_meter[self.target[numbers]]]
        return own + np.add.reduceat(jacobian.hashes[rows], sizes.cumsum() - sizes)


def _listed(lists: dict[int, list[int]], keys: Indices) -> Indices:
    found = set(chain.from_iterable(filter(None, map(lists.get, keys.tolist()))))
    return np.fromiter(found, np.intp, len(found))
