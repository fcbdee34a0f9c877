"""The iterate of the interior-point method, and every pass over its rows, in numpy.

A residual r is split as p - q, and its multiplier y in (-1, 1) is held as s = 1 - y and t = 1 + y,
which keep their digits at the bounds. Newton's step towards p s = q t = mu and A'y = 0 is

    A'D A dx = A'(D g + y)        dy = D (g - A dx)        1/D = p/s + q/t

where g is r for the predictor, and r less the pull towards the centre for the corrector.
"""

from typing import NamedTuple, Self

import numpy as np

from lavgrid.numerics.arrays import Floats


class Point(NamedTuple):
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
    """D g + y, or whatever else is to be multiplied by A'."""
    move: Floats
    """A dx."""
    give: Floats
    """The row's share of softness: 1, and more for a stiff one."""

    @classmethod
    def of(cls, rows: int) -> Self:
        return cls(*np.zeros((len(cls._fields), rows)))

    def temper(self, times: float) -> None:
        """Prepare least squares in which no row pulls harder than so many typical ones."""
        cutoff = times * np.exp(np.log1p(abs(self.r)).mean())
        self.d[:] = cutoff / np.maximum(abs(self.r), cutoff)
        self.pull[:] = self.d * self.r

    def soften(self) -> None:
        """Turn the squares in `give` into 1 plus their ratio to a typical one."""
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
        """The sum of |r|, that with each term capped, and that of |r| - y r."""
        size = abs(self.r)
        slack = size * np.where(self.r > 0, self.s, self.t)
        return size.sum(), np.minimum(size, cap).sum(), slack.sum()

    def weigh(self, softness: float) -> None:
        """Prepare the predictor. 1/D stays above `softness` times `give`."""
        self.d[:] = 1 / (self.p / self.s + self.q / self.t + softness * self.give)
        self.pull[:] = self.d * self.r + (self.t - self.s) / 2

    def predict(self) -> tuple[float, float]:
        """Take the predictor from `move`: the mean of p s and q t now, and at its far end."""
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
        """Take the corrector from `move`, and return its `_reaches`."""
        r, p, q, s, t, d, dp, dq, dy, _, move, _ = self
        dy[:] = d * (r - dp + dq - move)
        dp += p * (dy / s - 1)
        dq -= q * (dy / t + 1)
        return self._reaches()

    def advance(self, primal: float, dual: float) -> None:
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
        """Take D A dx off the y in `pull`. Returns its bound for moves of up to `reach` sigmas.

        That is y'r, less what it costs that y may exceed its limits: row by row, or all shrunk.
        """
        self.pull[:] -= self.d * self.move
        bound, excess = (self.pull * self.r).sum(), np.maximum(abs(self.pull) - 1, 0)
        return float(
            max(bound / (1 + excess.max()), bound - (excess * (abs(self.r) + reach)).sum())
        )

    def _reaches(self) -> tuple[float, float]:
        """The most of its way to zero that a full step takes any p or q, and any s or t."""
        primal = -min((self.dp / self.p).min(), (self.dq / self.q).min())
        return primal, max((self.dy / self.s).max(), -(self.dy / self.t).min())
