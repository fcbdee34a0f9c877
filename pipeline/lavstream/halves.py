"""Detection of two feeds that send one grid's snapshots side by side, each with its own meters."""

import logging
import math
from collections.abc import Iterator, Set
from dataclasses import dataclass, replace
from threading import Lock

import numpy as np

from lavgrid import Meters, Snapshot
from lavgrid._service import Floats

log = logging.getLogger(__name__)

MEMORY_SECONDS = 120.0
"""By the snapshots' own times. Longer than any scan, so that the finding lasts between scans."""

CAVEAT = "Two feeds send this grid's snapshots with different meters, and are not merged."


class _Reporting(Set[str]):
    """The ids of the meters that have a number in a compact snapshot, found only when asked for."""

    def __init__(self, meters: Meters, numbers: Floats) -> None:
        self._ids, self._index = meters.ids, meters.index
        self._reports = ~np.isnan(numbers)[meters.first_row]

    def __contains__(self, name: object) -> bool:
        return name in self._index and bool(self._reports[self._index[str(name)]])

    def __iter__(self) -> Iterator[str]:
        return map(self._ids.__getitem__, np.flatnonzero(self._reports))

    def __len__(self) -> int:
        return int(np.count_nonzero(self._reports))


def _meters_in(snapshot: Snapshot, meters: Meters | None) -> Set[str]:
    packed = snapshot.packed
    if meters is None or packed is None:
        return snapshot.values.keys()
    fits = (packed.meter_order, len(packed.numbers)) == (meters.order, len(meters.row_meter))
    return _Reporting(meters, packed.numbers) if fits else frozenset()


@dataclass
class _Turns:
    meters: Set[str]
    others: Set[str] = frozenset()
    """The meters of the last snapshot that shared none with the one after it."""
    returned_at: float = -math.inf
    """When those last came back."""


class Halves:
    """Watches snapshots for sets of meters that take turns. Threads may share it.

    Args:
        remedy: What the warning tells the user to do.
    """

    def __init__(self, remedy: str = "join them with `lavstream feed merge`") -> None:
        self._remedy, self._lock = remedy, Lock()
        self._streams: dict[str, _Turns] = {}

    def checked(
        self, stream: str, snapshot: Snapshot, known_meters: Meters | None = None
    ) -> Snapshot:
        """Return the snapshot, with a caveat if its stream has lately carried unmerged halves.

        Args:
            stream: The name of its grid or topic.
            snapshot: The stream's next.
            known_meters: The grid's meters. Without them a compact snapshot is not looked at.
        """
        if not (meters := _meters_in(snapshot, known_meters)):
            return snapshot
        time = snapshot.time.timestamp()
        with self._lock:
            turns = self._streams.setdefault(stream, _Turns(meters))
            known = abs(time - turns.returned_at) <= MEMORY_SECONDS
            if meters.isdisjoint(turns.meters):
                if not meters.isdisjoint(turns.others):
                    if not known:
                        log.warning(
                            "%r: snapshots with %r take turns with snapshots with %r, and share no "
                            "meter, so each is only a part of the grid: %s",
                            stream[:60],
                            *(next(iter(each))[:60] for each in (meters, turns.meters)),
                            self._remedy,
                        )
                    known, turns.returned_at = True, time
                turns.others = turns.meters
            turns.meters = meters
        return replace(snapshot, caveats=(*snapshot.caveats, CAVEAT)) if known else snapshot
