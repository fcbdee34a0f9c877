"""Which meters have gross errors more often than chance and the other meters allow."""

from collections.abc import Sequence

import numpy as np
from scipy.special import pdtrc

from lavgrid.health.periods import COUNT, SPIKE_SQUARES, SPIKES, Period
from lavgrid.health.search import FALSE_ALARM_RATE
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Mask

LEAST_SPIKES = 3
CONFIRMED_SHARE = 0.25

USUAL_SHARE = 1e-3
USUAL_FACTOR = 2.0
"""Any meter may have spikes in this share of its frames, or this many times as often as the
quieter nine tenths of the meters."""


class Spikes:
    """The meters' counts of spikes, against a Poisson distribution at the usual rate.

    Args:
        meters: The user's own.
        periods: The sums.
        checked: The meters whose spikes can be seen.
    Attributes:
        counts: Each meter's spikes.
    """

    def __init__(self, meters: Meters, periods: Sequence[Period], checked: Mask) -> None:
        sums = np.sum([period.sums[:, meters.first_row] for period in periods], axis=0)
        self.counts, frames = sums[SPIKES], sums[COUNT] + sums[SPIKES]
        self._squares = np.bincount(
            meters.row_meter, np.sum([p.sums[SPIKE_SQUARES] for p in periods], axis=0)
        )
        self._sizes = self._squares / np.where(meters.sigma > 0, meters.sigma, np.inf) ** 2
        shares = np.sort(self.counts[checked] / np.maximum(frames[checked], 1))
        quieter = shares[: -1 - len(shares) // 10].sum() / max(len(shares), 1)
        self._expected = max(USUAL_SHARE, USUAL_FACTOR * quieter) * frames

    def exceeds(self, place: int, count: float) -> bool:
        """Whether so many gross errors of one meter are more than chance."""
        rare = pdtrc(count - 1, self._expected[place]) < FALSE_ALARM_RATE / len(self.counts)
        return bool(count >= LEAST_SPIKES and rare)

    def confirmed(self, place: int, squares: float) -> bool:
        """Whether a meter's spikes were its own. An estimator may blame it for another's fault.

        Args:
            place: The meter's index.
            squares: What is left of them once the known faults are allowed for.
        """
        return bool(squares > CONFIRMED_SHARE * self._squares[place])

    def suspects(self) -> list[int]:
        """The meters whose spikes are more than chance, those with the largest first."""
        some = np.flatnonzero(self.counts >= LEAST_SPIKES)
        ordered = some[np.argsort(-self._sizes[some])].tolist()
        return [place for place in ordered if self.exceeds(place, self.counts[place])]

    def squares(self, place: int) -> float:
        """About the squared normal deviate that is as rare as a meter's count."""
        chance = pdtrc(self.counts[place] - 1, self._expected[place])
        return float(-2 * np.log(max(chance, np.finfo(float).tiny)))
