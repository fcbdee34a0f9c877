"""The threshold beyond which a residual is more than noise."""

import numpy as np
from scipy.special import ndtri

from lavgrid.numerics.arrays import Floats, Mask

FALSE_ALARM_RATE = 1e-4
"""The chance that a snapshot with nothing but Gaussian noise has any meter called bad."""


def threshold(rows: int, rate: float = FALSE_ALARM_RATE) -> float:
    """Bonferroni's bound on normalised residuals, so that false alarms do not grow with the grid.

    Args:
        rows: How many residuals are tested.
        rate: The chance that noise alone takes any of them beyond the bound.

    Returns:
        The bound in standard deviations: 4.7 for 44 rows, and 5.7 for 10,000.
    """
    return float(-ndtri(rate / (2 * max(rows, 1))))


def squared_limits(limit: float, is_phasor: Mask) -> Floats:
    """By meter, the square of a bound; for a phasor, the two-part chi-square that is as rare."""
    return np.where(is_phasor, limit**2 + np.log(np.pi / 2 * limit**2), limit**2)
