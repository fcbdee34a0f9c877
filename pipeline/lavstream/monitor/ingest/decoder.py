"""Decodes and checks the topics' records, which anyone may have written, for the overview."""

import logging
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence, Sized
from typing import Any

from prometheus_client import CollectorRegistry, Counter, disable_created_metrics

from lavgrid._service import peek_grid
from lavstream.kafka.batches import is_replayed, why_unreadable
from lavstream.kafka.cluster import Topics
from lavstream.messages import (
    SCHEMA,
    EstimateMessage,
    FlagsMessage,
    KafkaSource,
    Message,
    RejectedMessage,
    ReportMessage,
)
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import DecodedBadMeter
from lavstream.monitor.state.grid_state import History
from lavstream.monitor.state.overview import Overview
from lavstream.result_codec import decode_result

log = logging.getLogger(__name__)

MOST_PARTITIONS = 1024
MOST_COUNTED = 100_000
"""The lag of one grid in one partition is counted up to this."""


class _Estimate(EstimateMessage, frozen=True, kw_only=True):
    source: KafkaSource

    def __post_init__(self) -> None:
        optional = self.vm_sd_pu, self.va_sd_deg, self.angle_references or ()
        of_buses: list[Sized] = [self.buses, self.vm_pu, self.va_deg, *filter(None, optional)]
        of_branches: list[Sized] = []
        if self.flows:
            of_branches.append(self.flows.branches)
            for name, column in self.flows.columns().items():
                (of_buses if "injected" in name else of_branches).append(column)
        if any(len({*map(len, alike)}) > 1 for alike in (of_buses, of_branches)):
            raise ValueError("the lists of an estimate differ in length")


class _Flags(FlagsMessage, frozen=True, kw_only=True):
    source: KafkaSource
    bad: Sequence[DecodedBadMeter]  # type: ignore[assignment]


class _Rejected(RejectedMessage, frozen=True, kw_only=True):
    source: KafkaSource


class _PendingOffsets:
    """One grid's snapshots in one partition that have no result yet."""

    def __init__(self) -> None:
        self._offsets: deque[int] = deque(maxlen=MOST_COUNTED)
        self._first = self._done = -1

    def add(self, offset: int) -> None:
        self._first = offset if self._first < 0 else self._first
        if offset > (self._offsets[-1] if self._offsets else self._done):
            self._offsets.append(offset)

    def finish(self, offset: int) -> None:
        self._done = offset
        while self._offsets and self._offsets[0] <= offset:
            self._offsets.popleft()

    def length(self) -> int:
        """Of the snapshots from before the monitor started, those of other grids count too."""
        unseen = max(0, self._first - self._done - 1) if self._done >= 0 else 0
        return len(self._offsets) + unseen


class RecordDecoder:
    """Feeds an `Overview` from Kafka records, and counts each grid's lag.

    Args:
        topics: The topics' names.
        displays: The display data of the grids whose files were given, by name.
        history: Keeps the frames and the events.
    """

    def __init__(
        self, topics: Topics, displays: Mapping[str, DisplayData], history: History | None = None
    ) -> None:
        self.overview = Overview(displays, displays.get, self._lag, history=history)
        self._topics = topics
        self._queues: dict[str, dict[int, _PendingOffsets]] = defaultdict(
            lambda: defaultdict(_PendingOffsets)
        )
        self._kinds: dict[str, type[Message]] = {
            topics.estimates: _Estimate,
            topics.flags: _Flags,
            topics.leverage: ReportMessage,
            topics.rejected: _Rejected,
        }
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        text = "Records of the result topics that were no results, and were skipped."
        self._broken = Counter("lavstream_monitor_broken", text, registry=self.registry)

    def on_record(self, record: Any, ago: float) -> None:
        """Take one record. One that cannot be decoded is logged, counted and skipped.

        Args:
            record: An aiokafka record of any of our topics.
            ago: Its age in seconds if it was written before the monitor started, and else 0.
        """
        if cause := why_unreadable(record):
            self._skip(record, cause)
        if record.value is None:  # How a compacted topic is told to forget a key.
            return
        stamp = record.timestamp / 1e3 if (record.timestamp or 0) > 0 else None
        if record.topic == self._topics.snapshots:
            self._on_snapshot(record, stamp)
            return
        try:
            message = decode_result(record.value, self._kinds[record.topic])
            if message.schema != SCHEMA:
                raise ValueError(f"its schema is not {SCHEMA}")
        except ValueError as error:
            self._skip(record, error)
            return
        source = message.source if isinstance(message, _Estimate | _Rejected) else None
        if source and (queue := self._queue(message.grid, source.partition)):
            queue.finish(source.offset)
        self.overview.on_message(message, stamp, ago)

    def on_new_topic(self, topic: str) -> None:
        """Take note that a topic was deleted and created again, so that its offsets start anew."""
        log.warning("the topic %s was deleted and created again", topic)
        if topic == self._topics.snapshots:
            self._queues.clear()

    def _skip(self, record: Any, cause: object) -> None:
        self._broken.inc()
        place = record.topic, record.partition, record.offset
        log.warning("skipped a record of %s, partition %d, offset %d: %.200s", *place, cause)

    def _on_snapshot(self, record: Any, stamp: float | None) -> None:
        if (grid := peek_grid(record.value)) is not None:
            self.overview.on_sender(grid, is_replayed(record))
        if (queue := self._queue(grid, record.partition)) is not None:
            queue.add(record.offset)
        source = KafkaSource(record.topic, record.partition, record.offset)
        self.overview.on_snapshot(source, record.value, stamp)

    def _queue(self, grid: str | None, partition: int) -> _PendingOffsets | None:
        known = grid is not None and grid in self.overview.states
        return (
            self._queues[grid or ""][partition]
            if known and 0 <= partition < MOST_PARTITIONS
            else None
        )

    def _lag(self, grid: str) -> int:
        return sum(queue.length() for queue in self._queues.get(grid, {}).values())
