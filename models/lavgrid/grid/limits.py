"""Voltage limits and branch ratings. They are for display and alarms, and affect no estimate."""

from dataclasses import dataclass

import numpy as np

from lavgrid.numerics.arrays import Floats

USUAL_VM_PU = (0.9, 1.1)
"""The lower and upper voltage limits of a bus for which the file gives none."""


@dataclass(frozen=True, eq=False)
class Limits:
    """The operating limits of a network.

    Attributes:
        vm_min_pu: The lowest allowed voltage magnitude, of shape (buses,).
        vm_max_pu: The highest allowed voltage magnitude, of shape (buses,).
        rating_mva: The apparent power rating, of shape (branches,). NaN where there is none.
    """

    vm_min_pu: Floats
    vm_max_pu: Floats
    rating_mva: Floats

    @classmethod
    def usual(cls, buses: int, branches: int) -> "Limits":
        """Make the limits for a network whose file gives none.

        Args:
            buses: The number of buses.
            branches: The number of branches.
        Returns:
            `USUAL_VM_PU` at every bus, and no ratings.
        """
        low, high = USUAL_VM_PU
        return cls(np.full(buses, low), np.full(buses, high), np.full(branches, np.nan))
