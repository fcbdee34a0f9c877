"""Where a feed's snapshots go: Kafka, or standard output."""

import asyncio
import logging
import sys
from collections.abc import Sequence
from typing import Any, Protocol

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError, MessageSizeTooLargeError

from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.measurement.snapshot import Snapshot
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent
from lavstream.kafka.topics import create_topics

log = logging.getLogger(__name__)


class Undelivered(RunError):
    """Sending failed, and may succeed later."""


class Outlet(Protocol):
    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        """Return once all have arrived, in order. With none, only connect. Raises RunError."""

    async def close(self) -> None: ...


class StandardOutput:
    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        # In a thread, so that a slow reader does not make the sources seem silent.
        lines = b"".join(encode_snapshot(snapshot) + b"\n" for snapshot in snapshots)
        await asyncio.to_thread(self._write, lines)

    async def close(self) -> None:
        pass

    @staticmethod
    def _write(lines: bytes) -> None:
        sys.stdout.buffer.write(lines)
        sys.stdout.buffer.flush()


class KafkaOutlet:
    def __init__(self, cluster: Cluster) -> None:
        self._cluster = cluster
        self._producer: Any = None

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        cluster = self._cluster
        try:
            if self._producer is None:
                self._producer = AIOKafkaProducer(**cluster.producer_options())
                await self._producer.start()
                await create_topics(cluster)
            send, topic = self._producer.send, cluster.topics.snapshots
            sent = [await send(topic, encode_snapshot(s), s.grid.encode()) for s in snapshots]
            await asyncio.gather(*sent)
        except MessageSizeTooLargeError:
            raise RunError(f"a snapshot is larger than {cluster.broker} takes") from None
        except KafkaError as error:
            await self.close()
            cause = await why_absent(cluster) or f": {error}"
            raise Undelivered(f"cannot send snapshots to {cluster.broker}{cause}") from None

    async def close(self) -> None:
        producer, self._producer = self._producer, None
        if producer is not None:
            await producer.stop()
