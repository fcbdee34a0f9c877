"""The one wrapper of aiokafka's producer, for snapshots and results alike."""

import asyncio
from collections.abc import Iterable
from typing import Any, Self

from aiokafka import AIOKafkaProducer

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.topics import create_topics


class Producer:
    """A connected producer. Get one from `connect`; what to retry is the caller's decision."""

    def __init__(self, cluster: Cluster, producer: Any) -> None:
        self._cluster, self._producer = cluster, producer

    @classmethod
    async def connect(cls, cluster: Cluster, *, compress: bool = True) -> Self:
        """Connect once. After a failure, nothing is left open.

        Args:
            cluster: The brokers, and how to log in.
            compress: Whether records are compressed with gzip.
        Raises:
            KafkaError: No broker answers, or it refuses the login.
            ValueError: The broker fails SCRAM's check that it knows the password.
        """
        options = cluster.producer_options() | ({} if compress else {"compression_type": None})
        producer = AIOKafkaProducer(**options)
        try:
            await producer.start()
        except BaseException:
            await producer.stop()
            raise
        return cls(cluster, producer)

    async def send(self, topic: str, records: Iterable[tuple[str | None, bytes]]) -> None:
        """Send records in order, and return once the broker has confirmed them all.

        Args:
            topic: The topic's full name.
            records: Each record's key, or None, and its value.
        Raises:
            KafkaError: A record was refused, or not confirmed in time.
        """
        send = self._producer.send
        sent = [await send(topic, value, key and key.encode()) for key, value in records]
        await asyncio.gather(*sent)

    async def request_topics(self) -> None:
        """Create all our topics: by request, or by naming them to a broker that creates on use."""
        await create_topics(self._cluster)
        await self._producer.client.set_topics(self._cluster.topics.names)

    async def absent_topics(self) -> list[str] | None:
        """Ask the broker which of our topics do not exist. Returns None if it does not answer."""
        client = self._producer.client
        if not await client.force_metadata_update():
            return None
        names = self._cluster.topics.names
        return [name for name in names if not client.cluster.partitions_for_topic(name)]

    async def close(self) -> None:
        """Send what is queued, and disconnect."""
        await self._producer.stop()
