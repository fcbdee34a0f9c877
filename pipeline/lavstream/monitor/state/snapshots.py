"""What the page knows of an estimate's snapshot: its switching state and its residuals.

A worker hands both over with each result. The standalone monitor has only the snapshot's bytes,
and derives the same from them when a browser asks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lavgrid import InputError, Meters, Switching
from lavgrid._service import Floats, Residuals, decode_snapshot, residuals_at, with_reversed

METER_BYTES = 72
"""The most that `Residuals` hold for one meter: nine floats."""


@dataclass(frozen=True, eq=False)
class SolvedSnapshot:
    """A snapshot's switching state, and its residuals for the meters named in `meter_ids`."""

    switching: Switching
    meter_ids: tuple[str, ...]
    residuals: Residuals | None

    @property
    def size(self) -> int:
        """The bytes of memory that it takes."""
        return METER_BYTES * len(self.meter_ids)

    def solved(
        self, meters: Meters, vm_pu: Floats, va_deg: Floats, angle_references: Sequence[str]
    ) -> "SolvedSnapshot":
        """Itself: there is nothing left to derive."""
        return self


@dataclass(frozen=True, eq=False)
class RawSnapshot:
    """A snapshot as it was sent. Nothing decoded is kept, so that its size stays known."""

    payload: bytes
    overruled: Sequence[str] = ()
    """The uncertain positions that its estimate reversed."""

    @property
    def size(self) -> int:
        """The bytes of memory that it takes."""
        return len(self.payload)

    @property
    def switching(self) -> Switching | None:
        """The switching state, or None if the payload is no snapshot."""
        try:
            return decode_snapshot(self.payload).switching
        except InputError:
            return None

    def solved(
        self, meters: Meters, vm_pu: Floats, va_deg: Floats, angle_references: Sequence[str]
    ) -> SolvedSnapshot | None:
        """Derive the residuals at the published voltages.

        Args:
            meters: The grid's meters.
            vm_pu: The estimate's magnitudes, of shape (buses,).
            va_deg: The estimate's angles, of shape (buses,).
            angle_references: The estimate's, or none if it has none.
        Returns:
            None if the payload is no snapshot. Its residuals are None if it does not fit the grid.
        """
        try:
            snapshot = decode_snapshot(self.payload)
        except InputError:
            return None
        try:
            if places := meters.network.find_switchable(self.overruled).tolist():
                switching = with_reversed(meters.network, snapshot.switching, places)
                snapshot = replace(snapshot, switching=switching)
            residuals = residuals_at(meters, snapshot, vm_pu, va_deg, angle_references)
        except InputError:
            residuals = None
        return SolvedSnapshot(snapshot.switching, meters.ids, residuals)


KeptSnapshot = SolvedSnapshot | RawSnapshot
