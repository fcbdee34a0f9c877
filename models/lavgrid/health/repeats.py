"""What repeated readings say: which meters are frozen, and how many readings are new."""

from collections.abc import Sequence

import numpy as np

from lavgrid.health.periods import COUNT, PREDICTED, REPEATS, RESIDUAL, Period
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Mask

STILL_FRAMES = 8
STILL_FACTOR = 4
"""A meter is still if it repeats so many times, and this many times as long as most meters."""

FROZEN_FRAMES = 30
LIVELY_SHARE = 0.75
LIVELY_FRAMES = 20
PEERS = 4
"""A longer run is a fault in itself where readings otherwise change in this share of the frames:
the meter's own in so many other frames, or else those of nine in ten meters of its kind."""

ZERO_SIGMAS = 3.0
"""An idle line may read the same small value for ever."""

EXACT_SIGMAS = 0.1
"""With smaller residuals the readings have no noise, and a regulated voltage never changes."""


class Repeats:
    """Each meter's longest run of periods in which its reading never changed.

    Attributes:
        start: The run's first period, of shape (meters,).
        end: The period after its last.
        still: The meters with a long run. One is frozen if the others show that it is wrong.
        frozen: Those that are frozen whatever the others show.
        fresh: By row, the share of readings that count as new. A feed that holds a value until the
            next scan repeats its noise too.
    """

    def __init__(self, meters: Meters, periods: Sequence[Period]) -> None:
        sums = np.array([period.sums[:, meters.first_row] for period in periods])
        count, changes = sums[:, COUNT], sums[:, COUNT] - sums[:, REPEATS]
        changes[0] = (changes[0] - (periods[0].first == 0)).clip(0)
        self.start, self.end, start = np.zeros((3, len(meters)), int)
        longest, run = np.zeros((2, len(meters)))
        for period in range(len(periods)):
            same = changes[period] == 0
            run, start = (run + count[period]) * same, np.where(same, start, period + 1)
            longer = run >= longest
            longest[longer], self.start[longer], self.end[longer] = (
                run[longer],
                start[longer],
                period + 1,
            )
        total, changed = count.sum(axis=0), changes.sum(axis=0)
        reports = (total > 0) & (meters.sigma > 0)
        share, usual, lively = changed / np.maximum(total - 1, 1), *np.zeros((2, len(meters)))
        last = np.nan_to_num(periods[-1].samples[0])
        for kind in set(meters.kind[reports]):
            alike = reports & (meters.kind == kind)
            usual[alike] = np.median(share[alike])
            noisy = np.median(meters.sizes(last)[alike] / meters.sigma[alike]) > EXACT_SIGMAS
            if noisy and alike.sum() >= PEERS:
                lively[alike] = np.sort(share[alike])[1 + alike.sum() // 10]
        others = total - longest
        lively = np.where(others >= LIVELY_FRAMES, changed / np.maximum(others, 1), lively)
        typical = np.median(longest[reports]) if reports.any() else 0.0
        self.still: Mask = reports & (longest >= max(STILL_FRAMES, STILL_FACTOR * typical))
        means = np.array([meters.sizes(p.mean(PREDICTED) + p.mean(RESIDUAL)) for p in periods])
        held = means[(self.end - 1).clip(0), np.arange(len(meters))]
        self.frozen: Mask = self.still & (longest >= FROZEN_FRAMES) & (lively > LIVELY_SHARE)
        self.frozen &= held > ZERO_SIGMAS * meters.sigma
        fresh = np.maximum(np.maximum(share, usual), 1 / np.maximum(total, 1))
        self.fresh: Floats = np.where(reports & changed.any(), fresh, 1.0)[meters.row_meter]
