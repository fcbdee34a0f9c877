"""Consumes all five topics for `lavstream monitor`. It joins no group, and creates no topic."""

import asyncio
import logging
import time
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.consumer import Consumer
from lavstream.kafka.diagnosis import explained, why_absent
from lavstream.monitor.ingest.decoder import RecordDecoder
from lavstream.monitor.ingest.report_index import Place, ReportIndex

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
PROBE_SECONDS = 1.0
SILENCE_SECONDS = 5.0
POLL_MS = 100

LOOK_BACK = 8
"""Messages from before the start, in each partition: a grid that has stalled is still shown."""

OUTAGES = (KafkaError, TimeoutError, ValueError)
"""Errors that mean the broker is unavailable. ValueError comes from SCRAM."""


class TopicConsumer:
    """Reads the topics from just before their ends, and older leverage reports as needed.

    Args:
        cluster: The brokers, and the prefix of the topics.
        decoder: Takes each record. Its overview says which reports are needed.
    """

    def __init__(self, cluster: Cluster, decoder: RecordDecoder) -> None:
        self._cluster, self._decoder = cluster, decoder
        self._index = ReportIndex()
        self._recalled: list[list[Place]] = []
        """The reports that were last read again, so that a broken one is read only once."""
        self._ids: dict[str, str] = {}
        self._no_broker = f"waiting for the broker at {cluster.broker}"
        self.not_ready_reason: str | None = self._no_broker
        self._ends: dict[TopicPartition, int] = {}
        """Where each partition ended when it was first seen."""

    async def run(self) -> None:
        """Read until cancelled, and wait for the broker whenever it is absent."""
        consumer = await self._connect()
        try:
            while True:
                try:
                    async with asyncio.timeout(SILENCE_SECONDS):
                        await self._assign(consumer)
                    await self._read(consumer, time.monotonic() + PROBE_SECONDS)
                except OUTAGES as error:
                    await self._wait_after(error)
        finally:
            await consumer.close()

    async def _connect(self) -> Any:
        while True:
            consumer = Consumer(self._cluster)
            try:
                await consumer.start()
                return consumer
            except BaseException as error:
                await consumer.close()
                if not isinstance(error, OUTAGES):
                    raise
                await self._wait_after(error)

    async def _wait_after(self, error: Exception) -> None:
        if isinstance(error, TopicAuthorizationFailedError):
            self._set_readiness(f"cannot read {error.args[0]}: {explained(error, 'Read')}")
        else:
            self._set_readiness(self._no_broker + await why_absent(self._cluster))
        await asyncio.sleep(RETRY_SECONDS)

    async def _assign(self, consumer: Any) -> None:
        """Start reading any new partitions. The snapshots topic is optional."""
        topics = self._cluster.topics
        layout = (await consumer.describe(*topics.names)).topics
        present = {TopicPartition(name, n) for name, each in layout.items() for n in each.leaders}
        created = {name for name, each in layout.items() if self._is_new(name, each.id)}
        gone = {each for each in self._ends if each not in present or each.topic in created}
        kept = {each: end for each, end in self._ends.items() if each not in gone}
        if (new := list(present - kept.keys())) or gone:
            first = await consumer.beginning_offsets(new) if new else {}
            ends = await consumer.end_offsets(new) if new else {}
            positions = {old: await consumer.position(old) for old in kept}
            for each in new:
                recent = max(first[each], ends[each] - LOOK_BACK)
                positions[each] = first[each] if each.topic == topics.leverage else recent
            if positions:  # An empty list would make the client ask for every topic.
                consumer.assign(list(positions))
            for partition, offset in positions.items():
                consumer.seek(partition, offset)
            self._ends = kept | ends
        for name in created:
            self._decoder.on_new_topic(name)
        self._ids |= {name: each.id for name, each in layout.items() if each.id}
        for name in (topics.estimates, topics.flags, topics.leverage, topics.rejected):
            if layout[name].forbidden:
                hidden = explained(TopicAuthorizationFailedError(), "Read")
                return self._set_readiness(f"cannot read {name}: {hidden}")
        absent = [name for name in (topics.estimates, topics.flags) if not layout[name].leaders]
        return self._set_readiness(
            f"waiting for the topics {', '.join(absent)}" if absent else None
        )

    def _is_new(self, topic: str, topic_id: str) -> bool:
        return bool(topic_id) and self._ids.get(topic, topic_id) != topic_id

    async def _read(self, consumer: Any, until: float) -> None:
        topics = self._cluster.topics
        if not self._ends:
            await asyncio.sleep(PROBE_SECONDS)
        while self._ends and time.monotonic() < until:
            batches = await consumer.getmany(timeout_ms=POLL_MS)
            # A snapshot goes before its results, and those tell which report is worth keeping.
            for partition in sorted(batches, key=lambda each: topics.names.index(each.topic)):
                for record in batches[partition]:
                    old = record.offset < self._ends[partition]
                    if not (record.topic == topics.leverage and self._index.add(record) and old):
                        age = time.time() - record.timestamp / 1e3 if record.timestamp > 0 else 0
                        self._decoder.on_record(record, max(0.0, age) if old else 0)
                await asyncio.sleep(0)
            await self._recall_reports(consumer)

    async def _recall_reports(self, consumer: Any) -> None:
        wanted = [self._index.places(*each) for each in self._decoder.overview.lacking_reports()]
        for places in wanted:
            for partition, offset in () if places in self._recalled else places:
                if record := await consumer.fetch_one(partition, offset):
                    self._decoder.on_record(record, 0)
        self._recalled = wanted

    def _set_readiness(self, not_ready_reason: str | None) -> None:
        if not_ready_reason != self.not_ready_reason:
            log.info("%s", not_ready_reason or "ready")
        self.not_ready_reason = not_ready_reason
