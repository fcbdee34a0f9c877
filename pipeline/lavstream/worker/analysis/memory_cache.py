"""Reports kept packed in memory, beside the estimator's own cache and out of its traffic."""

import threading
import zlib
from collections import OrderedDict

import msgspec

from lavgrid import LeverageReport
from lavstream.messages import encode


class ReportCache:
    """Holds up to `limit` bytes, and lets the least recently used go. Threads may share it."""

    def __init__(self, limit: int) -> None:
        self._limit, self._size = limit, 0
        self._packed: OrderedDict[str, bytes] = OrderedDict()
        self._lock = threading.Lock()

    def __contains__(self, topology: str) -> bool:
        return topology in self._packed

    def get(self, topology: str) -> LeverageReport | None:
        with self._lock:
            if (packed := self._packed.get(topology)) is None:
                return None
            self._packed.move_to_end(topology)
        return msgspec.json.decode(zlib.decompress(packed), type=LeverageReport)

    def put(self, report: LeverageReport) -> int:
        """Gives the bytes that the report takes."""
        packed = zlib.compress(encode(report), level=1)
        with self._lock:
            self._size += len(packed) - len(self._packed.pop(report.topology, b""))
            self._packed[report.topology] = packed
            while self._size > self._limit:
                self._size -= len(self._packed.popitem(last=False)[1])
        return len(packed)
