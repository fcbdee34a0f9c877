"""The threshold beyond which a residual is more than noise."""

from scipy.special import ndtri

FALSE_ALARM_RATE = 1e-4
"""The chance that a snapshot with nothing but Gaussian noise has any meter called bad."""


def threshold(rows: int) -> float:
    """Bonferroni's bound on normalised residuals, so that false alarms do not grow with the grid.

    Args:
        rows: How many residuals are tested.

    Returns:
        The bound in standard deviations: 4.7 for 44 rows, and 5.7 for 10,000.
    """
    return float(-ndtri(FALSE_ALARM_RATE / (2 * max(rows, 1))))
