"""The primal-dual iterate of the interior-point method, and its row-wise updates in numpy.

A residual r is split as p - q, and its multiplier y in (-1, 1) is held as s = 1 - y and t = 1 + y,
which stay accurate near the bounds. Newton's step towards p s = q t = mu and A'y = 0 is

    A'D A dx = A'(D g + y)        dy = D (g - A dx)        1/D = p/s + q/t

where g is r for the predictor, and r minus the centring term for the corrector.
"""

from typing import NamedTuple, Self

import numpy as np

from lavgrid.numerics.arrays import Floats


class Point(NamedTuple):
    """The iterate and its work arrays, each of shape (rows,). The module defines the symbols."""

    r: Floats
    p: Floats
    q: Floats
    s: Floats
    t: Floats
    d: Floats
    dp: Floats
    dq: Floats
    dy: Floats
    pull: Floats
    """The right-hand side before it is multiplied by A', usually D g + y."""
    move: Floats
    """A dx."""
    give: Floats
    """Each row's multiplier of the softness (regularisation): 1, and more for a large norm."""

    @classmethod
    def of(cls, rows: int) -> Self:
        """Return an iterate of zeros for this many rows."""
        return cls(*np.zeros((len(cls._fields), rows)))

    def temper(self, times: float) -> None:
        """Set Huber weights, which cap each residual's influence at `times` the typical size."""
        cutoff = times * np.exp(np.log1p(abs(self.r)).mean())
        self.d[:] = cutoff / np.maximum(abs(self.r), cutoff)
        self.pull[:] = self.d * self.r

    def soften(self) -> None:
        """Replace the squared row norms in `give` by 1 plus their ratio to the typical one."""
        typical = np.exp(np.log1p(self.give).sum() / max(int(np.count_nonzero(self.give)), 1))
        self.give[:] = 1 + self.give / typical

    def centre(self, mu: float) -> None:
        """Start where p - q = r and p s = q t = mu."""
        r = self.r
        large = (mu + abs(r) + np.sqrt(mu**2 + r**2)) / 2
        small = mu / (2 - mu / large)
        self.p[:], self.q[:] = np.where(r > 0, large, small), np.where(r > 0, small, large)
        self.s[:], self.t[:] = mu / self.p, mu / self.q

    def totals(self, cap: float) -> tuple[float, float, float]:
        """Return the sums of |r|, of min(|r|, cap), and of |r| - y r (the duality gap)."""
        size = abs(self.r)
        slack = size * np.where(self.r > 0, self.s, self.t)
        return size.sum(), np.minimum(size, cap).sum(), slack.sum()

    def weigh(self, softness: float) -> None:
        """Prepare the predictor. 1/D stays above `softness` times `give`."""
        self.d[:] = 1 / (self.p / self.s + self.q / self.t + softness * self.give)
        self.pull[:] = self.d * self.r + (self.t - self.s) / 2

    def predict(self) -> tuple[float, float]:
        """Compute the predictor from `move`. Returns the mean of p s and q t before and after."""
        r, p, q, s, t, d, dp, dq, dy, _, move, _ = self
        dy[:] = d * (r - move)
        dp[:], dq[:] = p * (dy / s - 1), -q * (dy / t + 1)
        primal, dual = (1 / max(reach, 1.0) for reach in self._reaches())
        after = (p + primal * dp) * (s - dual * dy) + (q + primal * dq) * (t + dual * dy)
        return (p * s + q * t).mean() / 2, after.mean() / 2

    def aim(self, mu: float) -> None:
        """Prepare the corrector. Until `correct`, dp and dq hold the parts that do not need dy."""
        r, _, _, s, t, d, dp, dq, dy, pull, _, _ = self
        dp[:], dq[:] = (mu + dp * dy) / s, (mu - dq * dy) / t
        pull[:] = d * (r - dp + dq) + (t - s) / 2

    def correct(self) -> tuple[float, float]:
        """Compute the corrector from `move`, and return its `_reaches`."""
        r, p, q, s, t, d, dp, dq, dy, _, move, _ = self
        dy[:] = d * (r - dp + dq - move)
        dp += p * (dy / s - 1)
        dq -= q * (dy / t + 1)
        return self._reaches()

    def advance(self, primal: float, dual: float) -> None:
        """Take the step, with these primal and dual step lengths."""
        r, p, q, s, t, _, dp, dq, dy, _, move, _ = self
        r -= primal * move
        p += primal * dp
        q += primal * dq
        s -= dual * dy
        t += dual * dy

    def wavers(self, least: float, share: float) -> bool:
        """Whether `move` changes any residual above `least` by more than this share."""
        return bool(((abs(self.r) > least) & (abs(self.move) > share * abs(self.r))).any())

    def propose(self) -> None:
        """Put y in `pull`, to be made into a certificate."""
        self.pull[:] = (self.t - self.s) / 2

    def project(self, reach: float) -> float:
        """Subtract D A dx from the y in `pull`, and return its bound for moves up to `reach`.

        The bound is y'r, reduced where |y| exceeds 1: either by a penalty for each such row or by
        scaling all of y down, whichever gives the higher bound. `reach` is in sigmas.
        """
        self.pull[:] -= self.d * self.move
        bound, excess = (self.pull * self.r).sum(), np.maximum(abs(self.pull) - 1, 0)
        return float(
            max(bound / (1 + excess.max()), bound - (excess * (abs(self.r) + reach)).sum())
        )

    def _reaches(self) -> tuple[float, float]:
        """Return the largest relative decrease in a full step: of p or q, and of s or t."""
        primal = -min((self.dp / self.p).min(), (self.dq / self.q).min())
        return primal, max((self.dy / self.s).max(), -(self.dy / self.t).min())
