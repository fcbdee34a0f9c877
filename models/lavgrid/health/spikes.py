"""Which meters have gross errors more often than chance and the other meters allow."""

from collections.abc import Sequence

import numpy as np
from scipy.special import pdtrc

from lavgrid.health.periods import COUNT, SPIKE_SQUARES, SPIKES, Period
from lavgrid.health.search import FALSE_ALARM_RATE
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Mask

LEAST_SPIKES = 3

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
        excused: Those whose spikes have another cause.
    """

    def __init__(
        self, meters: Meters, periods: Sequence[Period], checked: Mask, excused: Mask
    ) -> None:
        sums = np.sum([period.sums[:, meters.first_row] for period in periods], axis=0)
        self._counts, frames = sums[SPIKES], sums[COUNT] + sums[SPIKES]
        self._sizes = sums[SPIKE_SQUARES] / np.where(meters.sigma > 0, meters.sigma, np.inf) ** 2
        shares = np.sort(self._counts[checked] / np.maximum(frames[checked], 1))
        quieter = shares[: -1 - len(shares) // 10].sum() / max(len(shares), 1)
        self._expected = max(USUAL_SHARE, USUAL_FACTOR * quieter) * frames
        self._excused = excused

    def exceeds(self, place: int, count: float) -> bool:
        """Whether so many gross errors of one meter are more than chance."""
        rare = pdtrc(count - 1, self._expected[place]) < FALSE_ALARM_RATE / len(self._counts)
        return bool(count >= LEAST_SPIKES and rare and not self._excused[place])

    def suspects(self) -> list[int]:
        """The meters whose spikes are more than chance, those with the largest first."""
        some = np.flatnonzero(self._counts >= LEAST_SPIKES)
        ordered = some[np.argsort(-self._sizes[some])].tolist()
        return [place for place in ordered if self.exceeds(place, self._counts[place])]

    def squares(self, place: int) -> float:
        """About the squared normal deviate that is as rare as a meter's count."""
        chance = pdtrc(self._counts[place] - 1, self._expected[place])
        return float(-2 * np.log(max(chance, np.finfo(float).tiny)))
