"""The readings of one instant, with the switching state in which they were taken."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TypeAlias

from lavgrid.grid.switching import Switching
from lavgrid.numerics.arrays import Floats

Reading: TypeAlias = float | tuple[float, float]
"""A value in its meter's unit; for a phasor, its magnitude and angle."""


@dataclass(frozen=True, eq=False)
class Packed:
    """Readings without their ids, which take most of the time in reading a large snapshot."""

    meter_order: str
    """The fingerprint of the order that `numbers` is in: `Meters.order`."""
    numbers: Floats
    """One for a meter and two for a phasor, in the meters' units. NaN where there is none."""


@dataclass(frozen=True)
class Snapshot:
    values: Mapping[str, Reading | tuple[float | None, float | None] | None]
    """By meter id. None, in a phasor too, says that the meter has no reading."""
    switching: Switching = field(default_factory=Switching)
    invalid: tuple[str, ...] = ()
    """Meters whose reading is not to be used."""
    grid: str = "default"
    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    id: str | int | None = None
    packed: Packed | None = None
    """In the compact form this holds the readings, and `values` is empty."""
