"""A snapshot: the readings of one instant, with the switching state at that instant."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import TypeAlias

from lavgrid.grid.switching import Switching
from lavgrid.numerics.arrays import Floats
from lavgrid.reprs import short_repr

Reading: TypeAlias = float | tuple[float, float]
"""A value in its meter's unit; for a phasor, its magnitude and angle."""


@dataclass(frozen=True, eq=False)
class Packed:
    """A compact snapshot's readings. Leaving out the ids saves most of the time to parse them.

    Attributes:
        meter_order: The hash of the order that `numbers` is in: `Meters.order`.
        numbers: Shape (rows,), in the meters' units: one number for a meter, and a magnitude and an
            angle for a phasor. NaN where there is no reading.
    """

    meter_order: str
    numbers: Floats

    __repr__ = short_repr


@dataclass(frozen=True)
class Snapshot:
    """The readings of one instant, and the switching state in which they were taken.

    Attributes:
        values: By meter id, a value in the meter's unit, or a phasor's (magnitude, angle). None,
            also within a phasor, means that the meter has no reading.
        switching: The differences from the network file's switching state.
        invalid: The ids of meters whose reading is not to be used.
        grid: The name of the grid.
        time: When the readings were taken, with a time zone. By default, now.
        id: The sender's label for the snapshot, which is repeated in its results.
        packed: In the compact form this holds the readings, and `values` is empty.
        caveats: Sentences in which the sender says why the snapshot may not describe the grid.
            Its estimate is `degraded` at best, and has them among its reasons.
    """

    values: Mapping[str, Reading | tuple[float | None, float | None] | None]
    switching: Switching = field(default_factory=Switching)
    invalid: tuple[str, ...] = ()
    grid: str = "default"
    time: datetime = field(default_factory=lambda: datetime.now(UTC))
    id: str | int | None = None
    packed: Packed | None = None
    caveats: tuple[str, ...] = ()

    __repr__ = short_repr
