"""The one subclass of aiokafka's consumer, for snapshots, results and readings alike."""

import asyncio
from typing import Any

from aiokafka import AIOKafkaConsumer, ConsumerRecord, TopicPartition
from aiokafka.consumer import fetcher
from aiokafka.errors import OffsetOutOfRangeError, for_code
from aiokafka.protocol.fetch import FetchRequest

from lavstream.kafka.batches import Batches
from lavstream.kafka.cluster import EMBEDDED_FETCH_WAIT_MS, Cluster
from lavstream.kafka.metadata import Layout, describe

# aiokafka has no setting for this.
fetcher.MemoryRecords = Batches

CLOSE_SECONDS = 5.0

PREFETCH_SECONDS = 60.0
"""While one partition's records wait to be taken, the others are not fetched for this long. The
broker would hold that fetch, and the busy partition's next one would wait behind it."""


class Consumer(AIOKafkaConsumer):  # type: ignore[misc]
    """A consumer that commits nothing by itself. `why_unreadable` tells which records are faults.

    Args:
        cluster: The brokers, and how to log in.
        options: Further keyword arguments for aiokafka.
    """

    def __init__(self, cluster: Cluster, **options: Any) -> None:
        super().__init__(**cluster.consumer_options() | options)
        self.embedded = False

    async def start(self) -> None:
        """Connect once. Raises KafkaError if no broker answers, or it refuses the login."""
        await super().start()
        self._fetcher._prefetch_backoff = PREFETCH_SECONDS
        self.embedded = (await self.describe()).embedded
        if self.embedded:
            self._fetcher._fetch_max_wait_ms = EMBEDDED_FETCH_WAIT_MS

    async def describe(self, *topics: str) -> Layout:
        """The topics' ids and leaders. Raises KafkaError if no broker answers."""
        return await describe(self._client, *topics)

    async def fetch_one(self, partition: TopicPartition, offset: int) -> Any:
        """Read one record of an assigned topic, and move no position.

        Returns:
            The record, or None if the broker no longer has it.
        Raises:
            KafkaError: The partition's leader does not answer, or refuses.
        """
        wanted = [(partition.topic, [(partition.partition, offset, 1)])]
        leader = self._client.cluster.leader_for_partition(partition)
        answer = await self._client.send(leader, FetchRequest(0, 1, 1, 0, wanted))
        ((_, ((_, code, *_, data),)),) = answer.topics
        if code not in (0, OffsetOutOfRangeError.errno):
            raise for_code(code)(partition.topic)
        batches = Batches(data or b"")
        entries = batches.next_batch() if batches.has_next() else ()
        for each in (entry for entry in entries if entry.offset == offset):
            fields = offset, each.timestamp, 0, each.key, each.value, None, -1, -1, each.headers
            return ConsumerRecord(*partition, *fields)
        return None

    async def close(self) -> None:
        """Disconnect. Without a broker, `stop` may hang, or end in a CancelledError of its own."""
        for closing in (self.stop, self._client.close):
            await asyncio.wait([asyncio.create_task(closing())], timeout=CLOSE_SECONDS)
