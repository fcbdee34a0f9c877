"""Consumes all five topics for `lavstream monitor`. It joins no group, and creates no topic."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent

log = logging.getLogger(__name__)

RETRY_SECONDS = 1.0
PROBE_SECONDS = 1.0
SILENCE_SECONDS = 5.0
FETCH_MS = 50

LOOK_BACK = 8
"""Messages from before the start, in each partition: a grid that has stalled is still shown."""

OUTAGES = (KafkaError, TimeoutError, ValueError)
"""Errors that mean the broker is unavailable. ValueError comes from SCRAM."""

OnRecord = Callable[[Any, float], None]
"""Takes a record, and its age in seconds if it was written before the consumer started."""


class TopicConsumer:
    """Reads the topics from just before their ends, and leverage reports from the start.

    Args:
        cluster: The brokers, and the prefix of the topics.
        on_record: Called with each record.
    """

    def __init__(self, cluster: Cluster, on_record: OnRecord) -> None:
        self._cluster, self._on_record = cluster, on_record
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
            await _close(consumer)

    async def _connect(self) -> Any:
        options = self._cluster.consumer_options() | {"fetch_max_wait_ms": FETCH_MS}
        while True:
            consumer = AIOKafkaConsumer(**options)
            try:
                await consumer.start()
                return consumer
            except BaseException as error:
                await _close(consumer)
                if not isinstance(error, OUTAGES):
                    raise
                await self._wait_after(error)

    async def _wait_after(self, error: Exception) -> None:
        if isinstance(error, TopicAuthorizationFailedError):
            self._set_readiness(f"not allowed to read all the topics under {self._cluster.prefix}")
        else:
            self._set_readiness(self._no_broker + await why_absent(self._cluster))
        await asyncio.sleep(RETRY_SECONDS)

    async def _assign(self, consumer: Any) -> None:
        """Start reading any new partitions. The snapshots topic is optional."""
        topics = self._cluster.topics
        # Asking for a topic by name would make it, with the cluster's defaults.
        layout = await consumer._client.fetch_all_metadata()
        numbers = {name: layout.partitions_for_topic(name) or () for name in topics.names}
        present = {TopicPartition(name, n) for name, ns in numbers.items() for n in ns}
        if new := list(present - self._ends.keys()):
            first, ends = await consumer.beginning_offsets(new), await consumer.end_offsets(new)
            positions = {old: await consumer.position(old) for old in self._ends}
            for each in new:
                recent = max(first[each], ends[each] - LOOK_BACK)
                positions[each] = first[each] if each.topic == topics.leverage else recent
            consumer.assign(list(positions))
            for partition, offset in positions.items():
                consumer.seek(partition, offset)
            self._ends |= ends
        absent = [name for name in (topics.estimates, topics.flags) if not numbers[name]]
        self._set_readiness(f"waiting for the topics {', '.join(absent)}" if absent else None)

    async def _read(self, consumer: Any, until: float) -> None:
        if not self._ends:
            await asyncio.sleep(PROBE_SECONDS)
        while self._ends and time.monotonic() < until:
            batches = await consumer.getmany(timeout_ms=FETCH_MS)
            # A snapshot goes before its results, and those tell which report is worth keeping.
            names = self._cluster.topics.names
            for partition in sorted(batches, key=lambda each: names.index(each.topic)):
                for record in batches[partition]:
                    old = record.offset < self._ends[partition] and (record.timestamp or 0) > 0
                    self._on_record(
                        record, max(0.0, time.time() - record.timestamp / 1e3) if old else 0
                    )
                await asyncio.sleep(0)

    def _set_readiness(self, not_ready_reason: str | None) -> None:
        if not_ready_reason != self.not_ready_reason:
            log.info("%s", not_ready_reason or "ready")
        self.not_ready_reason = not_ready_reason


async def _close(consumer: Any) -> None:
    """Without a broker, `stop` may end early in a CancelledError that is not ours."""
    for closing in (consumer.stop, consumer._client.close):
        await asyncio.wait([asyncio.create_task(closing())], timeout=SILENCE_SECONDS)
