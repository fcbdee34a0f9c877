"""Sends a worker's messages to their Kafka topics, and retries until the broker confirms them."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from aiokafka.errors import KafkaError, MessageSizeTooLargeError, RecordListTooLargeError

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import why_absent
from lavstream.kafka.producer import Producer
from lavstream.messages import (
    PART_BYTES,
    EstimateMessage,
    FlagsMessage,
    Message,
    RejectedMessage,
    ReportMessage,
    encode,
)
from lavstream.worker.ports import Undeliverable

log = logging.getLogger(__name__)

RETRY_SECONDS = 0.5

PROBE_SECONDS = 1.0
"""How often the broker is asked whether it is there."""

SILENCE_SECONDS = 5.0
"""A broker that has not answered a probe in this time counts as absent."""

TOO_LARGE = (MessageSizeTooLargeError, RecordListTooLargeError)
"""Refusals caused by the message itself. An operator can fix any other, such as an ACL."""


class KafkaSink:
    """A `ResultSink` on the four result topics.

    Compressing a snapshot's results takes as long as solving it, so only leverage reports and large
    messages are compressed.

    Args:
        cluster: The brokers, and the prefix of the topics.
        delivered: Called with each message once it is confirmed.
    """

    def __init__(
        self, cluster: Cluster, delivered: Callable[[Message], None] = lambda _: None
    ) -> None:
        self._cluster, self._delivered = cluster, delivered
        self._producers: dict[bool, Producer] = {}
        """By whether they compress."""
        self._topic_of = {
            EstimateMessage: cluster.topics.estimates,
            FlagsMessage: cluster.topics.flags,
            ReportMessage: cluster.topics.leverage,
            RejectedMessage: cluster.topics.rejected,
        }
        self._no_broker = f"waiting for the broker at {cluster.broker}"
        self._absence: str | None = self._no_broker
        self._refusals: Counter[str] = Counter()

    @property
    def not_ready_reason(self) -> str | None:
        """Why results cannot be delivered just now."""
        return self._absence or next(iter(self._refusals), None)

    async def connect(self) -> None:
        """Wait for the broker, however long it takes, and create the topics if it allows."""
        for compress in (False, True):
            self._producers[compress] = await self._connect(compress)
        await self._producers[False].request_topics()

    async def watch(self) -> None:
        """Probe the broker, to keep `not_ready_reason` up to date. Runs until cancelled."""
        while True:
            try:
                async with asyncio.timeout(SILENCE_SECONDS):
                    absent = await self._producers[False].absent_topics()
            except TimeoutError:
                absent = None
            if absent is None:
                self._absence = self._no_broker + await why_absent(self._cluster)
            else:
                self._absence = f"waiting for the topics {', '.join(absent)}" if absent else None
            await asyncio.sleep(PROBE_SECONDS)

    async def deliver(self, *messages: Message) -> None:
        """Send messages, and retry until each is confirmed.

        Raises:
            Undeliverable: One is too large for its topic.
        """
        sends = (self._send(message, fatal=TOO_LARGE) for message in messages)
        for outcome in await asyncio.gather(*sends, return_exceptions=True):
            if outcome is not None:
                raise outcome
        for message in messages:
            self._delivered(message)

    async def reject(self, message: RejectedMessage) -> None:
        """Send a rejection. There is nothing to fall back on, so this never gives up."""
        await self._send(message, fatal=())
        self._delivered(message)

    async def close(self) -> None:
        for producer in self._producers.values():
            await producer.close()

    async def _connect(self, compress: bool) -> Producer:
        while True:
            with suppress(KafkaError, ValueError):  # The latter comes from SCRAM.
                return await Producer.connect(self._cluster, compress=compress)
            self._absence = self._no_broker + await why_absent(self._cluster)
            await asyncio.sleep(RETRY_SECONDS)

    async def _send(self, message: Message, fatal: tuple[type[Exception], ...]) -> None:
        topic, value = self._topic_of[type(message)], encode(message)
        is_report = isinstance(message, ReportMessage)
        key = message.key if isinstance(message, ReportMessage) else message.grid
        refusal: Counter[str] = Counter()
        try:
            while True:
                try:
                    if not is_report and len(value) <= PART_BYTES:
                        with suppress(*TOO_LARGE):
                            await self._producers[False].send(topic, [(key, value)])
                            return
                    await self._producers[True].send(topic, [(key, value)])
                    return
                except fatal as error:
                    cause = f"a result of {len(value)} bytes is too large for the topic {topic}"
                    raise Undeliverable(cause) from error
                except KafkaError as error:
                    self._refusals -= refusal
                    refusal = Counter([f"cannot deliver to {topic}: {type(error).__name__}"])
                    self._refusals += refusal
                    await asyncio.sleep(RETRY_SECONDS)
        finally:
            self._refusals -= refusal
