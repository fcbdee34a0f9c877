"""What the page knows of an estimate's snapshot: its switching state and its residuals.

A worker hands both over with each result. The standalone monitor has only the snapshot's bytes,
and derives the same from them when a browser asks.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from lavgrid import InputError, Meters, Network, Snapshot, Switching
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

    def switching_in(self, network: Network | None) -> Switching:
        """The switching state that the estimate used."""
        return self.switching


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

    def switching_in(self, network: Network | None) -> Switching | None:
        """The switching state that the estimate used, or None if that cannot be told."""
        snapshot = self._decoded(network)
        return snapshot.switching if snapshot else None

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
        if (snapshot := self._decoded(meters.network)) is None:
            return None
        try:
            residuals = residuals_at(meters, snapshot, vm_pu, va_deg, angle_references)
        except InputError:
            residuals = None
        return SolvedSnapshot(snapshot.switching, meters.ids, residuals)

    def _decoded(self, network: Network | None) -> Snapshot | None:
        try:
            snapshot = decode_snapshot(self.payload)
            if network is None or not self.overruled:
                return snapshot
            places = network.find_switchable(self.overruled).tolist()
            return replace(snapshot, switching=with_reversed(network, snapshot.switching, places))
        except InputError:
            return None


KeptSnapshot = SolvedSnapshot | RawSnapshot
