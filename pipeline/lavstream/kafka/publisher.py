"""Sends snapshots to their Kafka topic, from asyncio or from blocking code."""

import asyncio
import gzip
import logging
from collections.abc import Callable, Coroutine, Iterator, Sequence
from contextlib import contextmanager
from threading import Thread
from typing import Any

from aiokafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from lavgrid import Snapshot
from lavgrid._service import encode_snapshot
from lavstream.errors import RunError, Undelivered
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import explained, why_absent
from lavstream.kafka.producer import Producer
from lavstream.kafka.topics import create_topics

# A failure reaches the caller as an exception; with no handler it would be printed as well.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


class SnapshotPublisher:
    """Sends snapshots, keyed by their grid. It connects at first use, and again after a failure.

    Args:
        cluster: The brokers, and the prefix of the topics.
    """

    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._producer = Producer(cluster)
        self._has_topics = False

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        """Send snapshots in order, and return once all are confirmed. Given none, only connect.

        Raises:
            Undelivered: The broker is absent or refuses. A later call may succeed.
            RunError: A snapshot is too large for the broker.
        """
        cluster, topic = self._cluster, self._cluster.topics.snapshots
        records = [(snapshot.grid, encode_snapshot(snapshot)) for snapshot in snapshots]
        try:
            await self._producer.connect()
            if not self._has_topics:
                await create_topics(cluster)
                self._has_topics = True
            await self._producer.send(topic, records)
        except (MessageSizeTooLargeError, RecordListTooLargeError):
            raise RunError(
                _too_large(max((value for _, value in records), key=len), topic)
            ) from None
        except KafkaError as error:
            self._has_topics = False
            cause = await why_absent(cluster) or f": {explained(error, 'Write')}"
            raise Undelivered(f"cannot send snapshots to {cluster.broker}{cause}") from None

    async def close(self) -> None:
        """Disconnect, if connected."""
        await self._producer.close()


def _too_large(value: bytes, topic: str) -> str:
    return (
        f"a snapshot of {len(value):,} bytes, {len(gzip.compress(value)):,} when compressed, is "
        f"larger than the topic {topic} takes: raise its max.message.bytes, or use the compact form"
    )


@contextmanager
def snapshot_publisher(cluster: Cluster) -> Iterator[Callable[[Snapshot], None]]:
    """Run a `SnapshotPublisher` in a thread, for blocking code.

    Args:
        cluster: The brokers, and the prefix of the topics.
    Yields:
        A function that sends one snapshot, and returns once it is confirmed.
    Raises:
        RunError: The broker is absent or refuses, on entry or on sending.
    """
    loop, publisher = asyncio.new_event_loop(), SnapshotPublisher(cluster)
    thread = Thread(target=loop.run_forever, name="publisher", daemon=True)
    thread.start()

    def wait(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    try:
        wait(publisher.deliver([]))
        yield lambda snapshot: wait(publisher.deliver([snapshot]))
    finally:
        wait(publisher.close())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
