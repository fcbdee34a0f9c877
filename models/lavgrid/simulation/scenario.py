"""The settings of a simulation: load swing, noise, bad and missing data, and outages."""

from dataclasses import dataclass

from lavgrid.errors import Fault, raise_if_any

RANDOM_OUTAGE = "random"

_RANGES = {
    "load_swing": (0, 1),
    "noise": (0, 1_000),
    "gross_share": (0, 1),
    "gross_sigmas": (0, 1_000_000),
    "missing_share": (0, 1),
    "switch_every": (1, 1_000_000_000),
}


@dataclass(frozen=True)
class Scenario:
    """What happens to the grid and its meters in a simulation.

    Attributes:
        load_swing: The most by which a bus's load departs from the network file's, as a share of
            it, from 0 to 1.
        noise: The standard deviation of each reading's noise, in its meter's sigmas.
        gross_share: The probability that a reading has a gross error, drawn anew for each frame.
        gross_sigmas: The size of a gross error, in its meter's sigmas.
        missing_share: The probability that a reading is absent, drawn anew for each frame.
        open: The names of branches that are open throughout.
        outages: The names of branches that trip in turn, repeatedly. "random" stands for any branch
            whose loss neither splits the grid nor leaves it without a power flow.
        switch_every: The number of frames that each outage lasts, and that precede each.
    Raises:
        InputError: A number is out of range.
    """

    load_swing: float = 0.05
    noise: float = 1.0
    gross_share: float = 0.0
    gross_sigmas: float = 20.0
    missing_share: float = 0.0
    open: tuple[str, ...] = ()
    outages: tuple[str, ...] = ()
    switch_every: int = 25

    def __post_init__(self) -> None:
        raise_if_any(
            Fault(f"must be from {low:,} to {high:,}, not {getattr(self, name)}", name)
            for name, (low, high) in _RANGES.items()
            if not low <= getattr(self, name) <= high
        )
