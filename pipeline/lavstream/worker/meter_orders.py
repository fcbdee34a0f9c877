"""Reads compact and binary snapshots that were made before a worker's meters were reloaded."""

from lavgrid import Meters, Snapshot
from lavgrid._service import Cache, MeterOrder

ORDERS_KEPT = 4


class MeterOrders:
    """The orders of the meters files that each grid has lately had. Threads may share it.

    A feed and its worker cannot take up a new file at the same instant, and snapshots wait in the
    topic meanwhile. Those in an earlier order are read by id, as they would be in plain JSON.
    """

    def __init__(self) -> None:
        self._known: dict[str, Cache[MeterOrder]] = {}

    def add(self, grid: str, meters: Meters) -> None:
        """Remember the order of meters that are in force for a grid."""
        known = self._known.setdefault(grid, Cache(ORDERS_KEPT))
        known.fetch(meters.order, lambda: MeterOrder(meters))

    def fitted(self, snapshot: Snapshot, meters: Meters) -> Snapshot:
        """Return the snapshot, with its readings by id if they are in an earlier order.

        Args:
            snapshot: One of a grid that is served. In an unknown order, it is returned as it is.
            meters: That grid's meters in force.
        Raises:
            InputError: It has not as many numbers as its order.
        """
        self.add(snapshot.grid, meters)
        if snapshot.packed is None or snapshot.packed.meter_order == meters.order:
            return snapshot
        earlier = self._known[snapshot.grid].get(snapshot.packed.meter_order)
        return earlier.unpack(snapshot) if earlier else snapshot
