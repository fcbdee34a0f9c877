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
from lavgrid._service import binary_message, encode_snapshot
from lavstream.errors import RunError, Undelivered
from lavstream.kafka.batches import REPLAY
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import explained, why_absent
from lavstream.kafka.producer import Producer
from lavstream.kafka.topics import create_topics

# A failure reaches the caller as an exception; with no handler it would be printed as well.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())

Encode = Callable[[Snapshot], bytes]


class SnapshotPublisher:
    """Sends snapshots, keyed by their grid. It connects at first use, and again after a failure.

    Args:
        cluster: The brokers, and the prefix of the topics.
        binary: Encodes a snapshot in the binary form, which gzip would hardly shrink. Without it,
            snapshots are sent as compressed JSON.
        replayed: Whether to mark the snapshots as coming from a file.
    """

    def __init__(
        self, cluster: Cluster, binary: Encode | None = None, replayed: bool = False
    ) -> None:
        self._headers = [REPLAY] * replayed
        self._cluster, self._encode = cluster, binary or encode_snapshot
        self._producer = Producer(cluster, compress=binary is None)
        self._has_topics = False

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        """Send snapshots in order, and return once all are confirmed. Given none, only connect.

        Raises:
            Undelivered: The broker is absent or refuses. A later call may succeed.
            RunError: A snapshot is too large for the broker.
        """
        cluster, topic = self._cluster, self._cluster.topics.snapshots
        records = [(snapshot.grid, self._encode(snapshot)) for snapshot in snapshots]
        try:
            await self._producer.connect()
            if not self._has_topics:
                await create_topics(cluster)
                self._has_topics = True
            await self._producer.send(topic, records, *self._headers)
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
    cause = f"is larger than the topic {topic} takes: raise its max.message.bytes"
    if binary_message.is_binary(value):
        return f"a snapshot of {len(value):,} bytes {cause}"
    sizes = f"{len(value):,} bytes, {len(gzip.compress(value)):,} when compressed,"
    return f"a snapshot of {sizes} {cause}, or use the compact form or --binary"


@contextmanager
def snapshot_publisher(
    cluster: Cluster, binary: Encode | None = None
) -> Iterator[Callable[[Snapshot], None]]:
    """Run a `SnapshotPublisher` in a thread, for blocking code.

    Args:
        cluster: The brokers, and the prefix of the topics.
        binary: Encodes a snapshot in the binary form. By default, snapshots are sent as JSON.
    Yields:
        A function that sends one snapshot, and returns once it is confirmed.
    Raises:
        RunError: The broker is absent or refuses, on entry or on sending.
    """
    loop, publisher = asyncio.new_event_loop(), SnapshotPublisher(cluster, binary)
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
