"""The one wrapper of aiokafka's producer, for snapshots and results alike."""

import asyncio
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaProducer
from aiokafka.errors import (
    ClusterAuthorizationFailedError,
    KafkaConnectionError,
    KafkaError,
    RequestTimedOutError,
    for_code,
)
from aiokafka.protocol.produce import ProduceRequest

from lavstream.kafka.cluster import REQUEST_SECONDS, Cluster
from lavstream.kafka.metadata import Layout, describe

FLUSH_SECONDS = 3.0
"""For the other records of a connection that is being closed."""


class Producer:
    """An idempotent producer. What to retry is the caller's decision.

    It connects at first use, and anew after every failure: a refused record leaves a gap in its
    sequence numbers, and the brokers may have moved.

    Args:
        cluster: The brokers, and how to log in.
        compress: Whether records are compressed with gzip.
    """

    def __init__(self, cluster: Cluster, *, compress: bool = True) -> None:
        self._options = cluster.producer_options()
        if not compress:
            self._options["compression_type"] = None
        self._producer: Any = None
        self._connecting = asyncio.Lock()
        self._closing: set[asyncio.Task[None]] = set()
        self.refusals: dict[tuple[str, int], KafkaError] = {}
        """By topic and partition, the broker's last answer if it was one of the refusals that
        aiokafka retries without a word."""

    async def connect(self) -> Any:
        """Connect, unless connected, and give aiokafka's producer.

        Raises:
            KafkaError: No broker answers, or it refuses the login.
        """
        async with self._connecting:
            if self._producer is None:
                try:
                    self._producer = await self._open(idempotent=True)
                except ClusterAuthorizationFailedError:
                    # We may write to no topic yet, or the broker is older than Kafka 2.8.
                    self._producer = await self._open(idempotent=False)
            return self._producer

    async def send(
        self, topic: str, records: Iterable[tuple[str | None, bytes]], *headers: tuple[str, bytes]
    ) -> None:
        """Send records in order, and return once the broker has confirmed them all.

        Args:
            topic: The topic's full name.
            records: Each record's key, or None, and its value.
            *headers: For every record.
        Raises:
            KafkaError: A record was refused, or not confirmed in time.
        """
        producer, sent = await self.connect(), []
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                for key, value in records:
                    fields = key and key.encode(), None, round(1000 * time.time()), [*headers]
                    sent.append(await producer.send(topic, value, *fields))
                await asyncio.gather(*sent)
        except (KafkaError, TimeoutError) as error:
            self._retire(producer)
            if isinstance(error, KafkaError):
                raise
            raise self.refusal_of(topic) or RequestTimedOutError() from None

    def refusal_of(self, topic: str) -> KafkaError | None:
        """The refusal with which the broker last answered for a partition of this topic, if any."""
        return next((error for (name, _), error in self.refusals.items() if name == topic), None)

    async def name_topics(self, topics: Iterable[str]) -> None:
        """Ask for topics by name, which makes some brokers create them."""
        await (await self.connect()).client.set_topics(list(topics))

    async def describe(self, *topics: str) -> Layout:
        """The topics' ids and leaders. Raises KafkaError if no broker answers."""
        producer = await self.connect()
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                return await describe(producer.client, *topics)
        except (KafkaError, TimeoutError) as error:
            self._retire(producer)
            raise KafkaConnectionError("no broker answers") from error

    async def close(self) -> None:
        """Send what is queued, and disconnect."""
        self._retire(self._producer)
        await asyncio.gather(*self._closing)

    async def _open(self, idempotent: bool) -> Any:
        producer = AIOKafkaProducer(**self._options, enable_idempotence=idempotent)
        send = producer.client.send

        async def send_and_note(node: int, request: Any, **options: Any) -> Any:
            answer = await send(node, request, **options)
            if isinstance(request, ProduceRequest):
                self._note_refusals(answer)
            return answer

        producer.client.send = send_and_note
        try:
            async with asyncio.timeout(REQUEST_SECONDS):
                await producer.start()
        except BaseException as error:
            await _stop(producer)
            if isinstance(error, TimeoutError | ValueError):  # The latter comes from SCRAM.
                raise KafkaConnectionError(str(error)) from error
            raise
        return producer

    def _note_refusals(self, answer: Any) -> None:
        for topic, partitions in answer.topics:
            for partition, code, *_ in partitions:
                self.refusals.pop((topic, partition), None)
                if code and for_code(code).retriable:
                    self.refusals[topic, partition] = for_code(code)()

    def _retire(self, producer: Any) -> None:
        if producer is not None and producer is self._producer:
            self._producer = None
            self._closing.add(closing := asyncio.create_task(_stop(producer)))
            closing.add_done_callback(self._closing.discard)


async def _stop(producer: Any) -> None:
    """An idempotent producer retries without end, so fail what is left after a while."""
    accumulator = producer._message_accumulator
    with suppress(TimeoutError):
        await asyncio.wait_for(accumulator.flush(), FLUSH_SECONDS)
    accumulator.fail_all(KafkaConnectionError("the connection was closed"))
    if (sender := producer._sender.sender_task) is not None:
        sender.cancel()
        await asyncio.wait([sender], timeout=FLUSH_SECONDS)
    producer._closed = True
    await producer.client.close()
