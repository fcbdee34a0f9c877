"""Remembers where each leverage report lies in its topic, so that any one can be read again."""

from typing import Any

from aiokafka import TopicPartition
from cachetools import LRUCache

from lavstream.monitor.state.frames import MOST_PARTS

MOST_REPORTS = 100_000
LONGEST_KEY = 300

Place = tuple[TopicPartition, int]


class ReportIndex:
    """The places of the newest reports' parts, by the keys GRID/TOPOLOGY/PART."""

    def __init__(self) -> None:
        self._places: LRUCache[bytes, dict[int, Place]] = LRUCache(MOST_REPORTS)

    def add(self, record: Any) -> bool:
        """Note a record of the leverage topic. Returns False if its key is not a report's."""
        report, _, part = (record.key or b"").rpartition(b"/")
        if len(record.key or b"") > LONGEST_KEY or not part.isdigit() or int(part) > MOST_PARTS:
            return False
        place = TopicPartition(record.topic, record.partition), record.offset
        self._places.setdefault(report, {})[int(part)] = place
        return True

    def places(self, grid: str, topology: str) -> list[Place]:
        """Where the known parts of a report lie, in their order."""
        parts = self._places.get(f"{grid}/{topology}".encode(errors="replace"), {})
        return [parts[number] for number in sorted(parts)]
