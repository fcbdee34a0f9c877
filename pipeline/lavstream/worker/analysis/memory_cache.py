"""An in-memory LRU cache of compressed leverage reports, bounded in bytes."""

import threading
import zlib

import msgspec
from cachetools import LRUCache

from lavgrid import LeverageReport
from lavstream.messages import encode


class ReportCache:
    """Leverage reports by fingerprint. Threads may share it.

    Args:
        limit: The most bytes to hold. Beyond it, the least recently used reports are evicted.
    """

    def __init__(self, limit: int) -> None:
        self._packed: LRUCache[str, bytes] = LRUCache(limit, getsizeof=len)
        self._lock = threading.Lock()

    def __contains__(self, topology: str) -> bool:
        return topology in self._packed

    def get(self, topology: str) -> LeverageReport | None:
        """The report of the configuration with this fingerprint, or None."""
        with self._lock:
            packed = self._packed.get(topology)
        if packed is None:
            return None
        return msgspec.json.decode(zlib.decompress(packed), type=LeverageReport)

    def put(self, report: LeverageReport) -> int:
        """Keep a report, unless it alone exceeds the limit. Returns its compressed bytes."""
        packed = zlib.compress(encode(report), level=1)
        if len(packed) <= self._packed.maxsize:
            with self._lock:
                self._packed[report.topology] = packed
        return len(packed)
