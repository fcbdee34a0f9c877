"""Sends snapshots to Kafka from plain, blocking code."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from threading import Thread
from typing import Any, TypeVar

from aiokafka import AIOKafkaProducer
from aiokafka.errors import KafkaError

from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.measurement.snapshot import Snapshot
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent
from lavstream.kafka.topics import create_topics

T = TypeVar("T")

# A failure reaches the caller as an exception; with no handler it would be printed as well.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


@contextmanager
def snapshot_publisher(cluster: Cluster) -> Iterator[Callable[[Snapshot], None]]:
    """Give a function that sends a snapshot, keyed by its grid, and returns once it is delivered.

    Raises RunError if the broker is absent or refuses.
    """
    loop = asyncio.new_event_loop()
    thread = Thread(target=loop.run_forever, name="publisher", daemon=True)
    thread.start()

    def wait(work: Coroutine[Any, Any, T]) -> T:
        try:
            return asyncio.run_coroutine_threadsafe(work, loop).result()
        except KafkaError as error:
            cause = wait(why_absent(cluster)) or f": {error}"
            raise RunError(f"cannot send snapshots to {cluster.broker}{cause}") from error

    async def new_producer() -> Any:
        return AIOKafkaProducer(**cluster.producer_options())

    def publish(snapshot: Snapshot) -> None:
        value, key = encode_snapshot(snapshot), snapshot.grid.encode()
        wait(producer.send_and_wait(cluster.topics.snapshots, value, key))

    producer = wait(new_producer())
    try:
        wait(producer.start())
        wait(create_topics(cluster))
        yield publish
    finally:
        wait(producer.stop())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
