"""A choice of bad meters among a few candidates, and what changing that choice would cost.

The cost of calling a set B bad is the chi-square of the other meters, plus a price for each meter
in B. With rows in sigmas and G the gain of the believed meters, let P = A G^-1 A', and K = I - P on
believed rows and -I - P on the others. Moving a meter across changes the chi-square by -r'K^-1 r on
its own rows, and sweeping K and r on those rows gives the same two for the new choice.
"""

from dataclasses import dataclass

import numpy as np

from lavgrid.numerics.arrays import Floats, Indices, Mask

LEAST_REDUNDANCY = 1e-4
"""A meter whose residual has less variance is never left out: the others would predict it only to
within 100 sigmas, and the curvature of the AC model would outweigh what they say."""

TRACE_VARIANCE = 1e-6
"""Added to a pivot, as if a meter that is left out kept a trace of weight. So a phasor can go even
if one of its two parts is critical."""

SAME_DEVICE_DISCOUNT = 6.0
"""Off the price of P once Q of the same place is bad, and the reverse. It is less than the margin
for a rival, so it picks the likelier of two explanations without hiding the other."""

LEAST_GAIN = 0.02
"""A change must lower the cost by this much, or round-off would swap tied meters for ever."""

DEPARTED_REACH = 100.0
"""The factor on the squared correlation of a meter that has jumped, where the nearest to a suspect
are sought. Two such meters can together mimic an error on one that each alone barely affects."""

WHOLE_SWEEP_ROWS = 150
NEGLIGIBLE = 1e-7
"""With more rows, a sweep leaves out those whose squared correlation with its own is less than the
second. On a large grid that is most of them."""

NO_PARTNER = -1


@dataclass(eq=False)
class Explanation:
    """Arrays are by candidate, or by row, where every candidate has `parts` neighbouring rows."""

    meters: Indices
    """The candidates, as indices into all meters."""
    parts: int
    k: Floats
    r: Floats
    bad: Mask
    price: Floats
    partner: Indices
    """The candidate that is the other half of a P and Q pair, or NO_PARTNER."""
    cost: float = 0.0
    """Against the explanation that this one was made as."""

    def changes(self) -> Floats:
        """For each candidate, what moving it across would add to the cost.

        Infinite for one that cannot be spared.
        """
        squares, redundancy = self._squares()
        price = self.price - SAME_DEVICE_DISCOUNT * (self.bad[self.partner] & (self.partner >= 0))
        leaving = np.where(redundancy < LEAST_REDUNDANCY, np.inf, price - squares)
        return np.where(self.bad, squares - price, leaving)

    def move(self, candidate: int, change: float) -> None:
        """Move a candidate across, at the cost that `changes` gave for it."""
        k, r, sign = self.k, self.r, -1.0 if self.bad[candidate] else 1.0
        least = 1.0 if self.bad[candidate] else TRACE_VARIANCE
        for row in range(self.parts * candidate, self.parts * (candidate + 1)):
            pivot = max(sign * k[row, row], least)
            column, own = k[row] / pivot, r[row]
            r -= (sign * own) * column
            if len(r) <= WHOLE_SWEEP_ROWS:
                k -= (sign * column)[:, None] * k[row]
            else:
                # Pivots may later fall from a million to one, and what is left out would not.
                changes = column * k[row]
                least_change = NEGLIGIBLE * np.minimum(abs(k.diagonal()), 1.0)
                near = np.flatnonzero(changes * max(changes.max(), 1.0) > least_change)
                k[near[:, None], near] -= (sign * column[near])[:, None] * k[row, near]
            k[row] = k[:, row] = column
            k[row, row], r[row] = -sign / pivot, own / pivot
        self.bad[candidate] ^= True
        self.cost += change

    def restore_needed(self) -> None:
        """Take back bad meters until the others determine what each of the rest would read."""
        while self.bad.any():
            spread = (-self.k.diagonal()).reshape(-1, self.parts).min(axis=1) * self.bad
            if (needed := spread > 1 / LEAST_REDUNDANCY).any():
                candidate = int(np.where(needed, self._squares()[0], np.inf).argmin())
                self.move(candidate, 0.0)
            else:
                return

    def descend(self, held: int | None = None) -> None:
        """Make the best single move while it lowers the cost, but never of the `held` candidate."""
        for _ in range(3 * len(self.meters)):
            changes = self.changes()
            if held is not None:
                changes[held] = np.inf
            best = int(changes.argmin())
            if not changes[best] < -LEAST_GAIN:
                return
            self.move(best, changes[best])

    def correlations(self, candidates: Indices) -> Floats:
        """For each of these and each candidate, the squared correlation of their residuals.

        For a bad meter that is as if it were believed, and so 1 for one that only it checks.
        """
        parts, pivots = self.parts, abs(self.k.diagonal())
        own = self.k.reshape(-1, parts, len(pivots))[candidates] ** 2
        own /= np.maximum(pivots.reshape(-1, parts, 1)[candidates], TRACE_VARIANCE)
        shared = own.sum(axis=1)
        shared /= pivots + shared * self.bad[candidates, None] + TRACE_VARIANCE
        return np.asarray(np.maximum(shared[:, ::parts], shared[:, parts - 1 :: parts]))

    def part(self, candidates: Indices) -> "Explanation":
        """A copy in which only these candidates can move."""
        rows = (self.parts * candidates[:, None] + np.arange(self.parts)).ravel()
        place = np.full(len(self.meters) + 1, NO_PARTNER)
        place[candidates] = np.arange(len(candidates))
        partner = self.partner[candidates]
        outside = self.bad[partner] & (partner >= 0) & (place[partner] < 0)
        return Explanation(
            self.meters[candidates],
            self.parts,
            self.k[rows[:, None], rows],
            self.r[rows],
            self.bad[candidates],
            self.price[candidates] - SAME_DEVICE_DISCOUNT * outside,
            place[partner],
        )

    def copy(self) -> "Explanation":
        arrays = self.k.copy(), self.r.copy(), self.bad.copy(), self.price, self.partner
        return Explanation(self.meters, self.parts, *arrays, self.cost)

    def _squares(self) -> tuple[Floats, Floats]:
        """By candidate, |r'K^-1 r| on its own rows, and the largest of their pivots.

        A pivot is at least 1 for a bad meter and 0 for a believed one. Round-off from many sweeps
        can take it past that, and a sweep on such a pivot would multiply the error without bound.
        """
        bad, diagonal, r = self.bad.repeat(self.parts), self.k.diagonal(), self.r
        pivots = np.maximum(np.where(bad, -diagonal, diagonal), bad)
        if self.parts == 1:
            return r * r / np.maximum(pivots, TRACE_VARIANCE), pivots
        first, second = np.maximum(pivots[::2], TRACE_VARIANCE), pivots[1::2]
        slope = self.k.diagonal(1)[::2] * np.where(self.bad, -1, 1) / first
        rest = np.maximum(second - slope * slope * first, TRACE_VARIANCE)
        # A scalar's second row is empty, and says nothing of its redundancy.
        redundancy = np.maximum(first, second * (second != 1))
        return r[::2] ** 2 / first + (r[1::2] - slope * r[::2]) ** 2 / rest, redundancy
