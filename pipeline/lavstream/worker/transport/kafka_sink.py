"""Sends a worker's messages to their Kafka topics, and retries until the broker confirms them."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from aiokafka.errors import (
    KafkaError,
    MessageSizeTooLargeError,
    RecordListTooLargeError,
    TopicAuthorizationFailedError,
)

from lavstream.kafka.cluster import Cluster
from lavstream.kafka.diagnosis import explained, why_absent
from lavstream.kafka.producer import Producer
from lavstream.kafka.topics import check_leverage_topic, create_topics
from lavstream.messages import (
    EstimateMessage,
    FlagsMessage,
    Message,
    RejectedMessage,
    ReportMessage,
)
from lavstream.result_codec import ResultEncoder
from lavstream.worker.ports import Undeliverable

log = logging.getLogger(__name__)

RETRY_SECONDS, LONGEST_RETRY_SECONDS = 0.5, 4.0
"""The pause doubles after each refusal, since each attempt opens a new connection."""

UNCONFIRMED_SECONDS = 3.0
"""A message that waits longer than this for its confirmation makes the worker not ready."""

CREATE_SECONDS = 10.0
"""How often topics are asked for, until all have been seen once."""

PROBE_SECONDS = 1.0
"""How often the broker is asked whether it is there."""

SILENCE_SECONDS = 5.0
"""A broker that has not answered a probe in this time counts as absent."""

PLAIN_BYTES = 1_000_000
"""A message up to this size fits Kafka's default limit, and is not compressed."""

TOO_LARGE = (MessageSizeTooLargeError, RecordListTooLargeError)
"""Refusals caused by the message itself. An operator can fix any other, such as an ACL."""


@dataclass(eq=False)
class _Delivery:
    topic: str
    started: float = field(default_factory=time.monotonic)
    refusal: KafkaError | None = None


class KafkaSink:
    """A `ResultSink` on the four result topics.

    Compressing a snapshot's results takes longer than solving it, so only leverage reports and
    large messages are compressed.

    Args:
        cluster: The brokers, and the prefix of the topics.
        delivered: Called with each message once it is confirmed.
        binary: Whether estimates and flags are sent in the binary form.
    """

    def __init__(
        self,
        cluster: Cluster,
        delivered: Callable[[Message], None] = lambda _: None,
        *,
        binary: bool = False,
    ) -> None:
        self._encoder = ResultEncoder(binary)
        self._cluster, self._delivered = cluster, delivered
        self._plain, self._gzip = Producer(cluster, compress=False), Producer(cluster)
        self._plain_bytes = dict.fromkeys(cluster.topics.names, PLAIN_BYTES)
        """By topic, the most that is sent uncompressed. A refusal lowers it."""
        self._plain_bytes[cluster.topics.leverage] = 0
        self._topic_of = {
            EstimateMessage: cluster.topics.estimates,
            FlagsMessage: cluster.topics.flags,
            ReportMessage: cluster.topics.leverage,
            RejectedMessage: cluster.topics.rejected,
        }
        self._no_broker = f"waiting for the broker at {cluster.broker}"
        self._absence: str | None = self._no_broker
        self._deliveries: list[_Delivery] = []
        self._is_absent, self._login_fails = True, False

    @property
    def not_ready_reason(self) -> str | None:
        """Why results cannot be delivered just now."""
        return self._absence or next(filter(None, map(self._obstacle, self._deliveries)), None)

    @property
    def restart_reason(self) -> str | None:
        """Why only a restart would let results be delivered, or None."""
        return self._cluster.security.restart_reason() if self._login_fails else None

    async def connect(self) -> None:
        """Wait for the broker and the topics, however long it takes. Create them if it allows."""
        asked = -math.inf
        while not await self._probe():
            if not self._is_absent and time.monotonic() > asked + CREATE_SECONDS:
                asked = time.monotonic()
                await create_topics(self._cluster)
                with suppress(KafkaError):
                    await self._plain.name_topics(self._cluster.topics.names)
            else:
                await asyncio.sleep(RETRY_SECONDS)
        await check_leverage_topic(self._cluster)

    async def watch(self) -> None:
        """Probe the broker, to keep `not_ready_reason` up to date. Runs until cancelled."""
        while True:
            await asyncio.sleep(PROBE_SECONDS)
            await self._probe()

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
        await asyncio.gather(self._plain.close(), self._gzip.close())

    async def _probe(self) -> bool:
        """Whether the broker answers and has all the topics."""
        names = self._cluster.topics
        asking = asyncio.create_task(self._plain.describe(*names.names))
        try:
            if not (await asyncio.wait([asking], timeout=SILENCE_SECONDS))[0]:
                self._absence = self._no_broker
            topics = (await asking).topics
        except KafkaError:
            cause = await why_absent(self._cluster)
            self._absence, self._is_absent = self._no_broker + cause, True
            self._login_fails = bool(cause)
            return False
        finally:
            asking.cancel()
        self._is_absent = self._login_fails = False
        absent = [name for name, topic in topics.items() if not topic.leaders]
        self._absence = f"waiting for the topics {', '.join(absent)}" if absent else None
        for name in (name for name in absent if topics[name].forbidden):
            operation = "Read" if name == names.snapshots else "Write"
            cause = explained(TopicAuthorizationFailedError(), operation)
            self._absence = f"cannot use {name}: {cause}"
        return not absent

    def _obstacle(self, delivery: _Delivery) -> str | None:
        topic, refusal = delivery.topic, delivery.refusal
        if refusal is None and time.monotonic() < delivery.started + UNCONFIRMED_SECONDS:
            return None
        refusal = refusal or self._plain.refusal_of(topic) or self._gzip.refusal_of(topic)
        cause = explained(refusal, "Write") if refusal else "the broker does not confirm"
        return f"cannot deliver to {topic}: {cause}"

    async def _send(self, message: Message, fatal: tuple[type[Exception], ...]) -> None:
        topic, value = self._topic_of[type(message)], self._encoder.encode(message)
        key = message.key if isinstance(message, ReportMessage) else message.grid
        self._deliveries.append(delivery := _Delivery(topic))
        pause = RETRY_SECONDS
        try:
            while True:
                plain = len(value) <= self._plain_bytes[topic]
                try:
                    return await (self._plain if plain else self._gzip).send(topic, [(key, value)])
                except KafkaError as error:
                    if plain and isinstance(error, TOO_LARGE):
                        self._plain_bytes[topic] = len(value) // 2
                        continue
                    if isinstance(error, fatal):
                        cause = f"a result of {len(value)} bytes is too large for the topic {topic}"
                        raise Undeliverable(f"{cause}: raise its max.message.bytes") from error
                    delivery.refusal = error
                await asyncio.sleep(pause)
                pause = min(2 * pause, LONGEST_RETRY_SECONDS)
        finally:
            self._deliveries.remove(delivery)
