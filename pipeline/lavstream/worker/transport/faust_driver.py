"""Faust's aiokafka driver, changed so that it takes our client settings and commits our offsets.

Left to itself, Faust also commits past events that it skipped or whose agent raised.
"""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Protocol, cast

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError
from faust.transport.drivers import aiokafka as driver
from faust.types import TP, Message
from mode.utils.futures import notify

log = logging.getLogger(__name__)

faust_log = logging.getLogger("faust")
"""Without it, our subclasses would log Faust's messages under our name."""


RETRY_SECONDS = 1.0


class _App(Protocol):
    consumer_options: dict[str, Any]
    uncommitted: dict[TP, int]
    expected: dict[TP, int]
    ends: dict[TP, int]
    group_refusal: str | None

    async def settle(self) -> None: ...


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = faust_log

    def _create_worker_consumer(self, transport: driver.Transport) -> Any:
        return AIOKafkaConsumer(**cast(_App, self.app).consumer_options)

    async def on_start(self) -> None:
        await super().on_start()
        self._watching = asyncio.gather(self._watch_group(), self._watch_ends())

    async def on_thread_stop(self) -> None:
        self._watching.cancel()
        await super().on_thread_stop()

    async def _watch_group(self) -> None:
        """After a refusal aiokafka waits for a poll to take the error, and Faust never polls."""
        coordinator, app = self._ensure_consumer()._coordinator, cast(_App, self.app)
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            try:
                coordinator.check_errors()
            except KafkaError as error:
                app.group_refusal = type(error).__name__
            else:
                app.group_refusal = None

    async def _watch_ends(self) -> None:
        """A fetch tells where a partition ends, but a worker that is behind seldom fetches."""
        consumer, app = self._ensure_consumer(), cast(_App, self.app)
        while True:
            await asyncio.sleep(RETRY_SECONDS)
            with suppress(KafkaError, TimeoutError):
                ends = await consumer.end_offsets(list(consumer.assignment()))
                app.ends = {TP(*tp): end for tp, end in ends.items()}

    async def seek_to_committed(self) -> Mapping[TP, int]:
        committed = cast(Mapping[TP, int], await self.call_thread(self._rewind))
        cast(_App, self.app).expected = {TP(*tp): at for tp, at in committed.items() if at}
        return committed

    async def _rewind(self) -> Any:
        # Faust discards what it fetched during a rebalance and seeks back. Where nothing is
        # committed yet, aiokafka would stay where it is, past the discarded records.
        consumer = self._ensure_consumer()
        committed = await consumer.seek_to_committed()
        if fresh := [partition for partition, offset in committed.items() if not offset]:
            await consumer.seek_to_beginning(*fresh)
        return committed

    async def _commit(self, offsets: Mapping[TP, int]) -> bool:
        try:
            await self._ensure_consumer().commit(
                {TopicPartition(*tp): offset for tp, offset in offsets.items()}
            )
        except KafkaError as error:
            # Faust would crash. The next commit makes up for this one, or records are repeated.
            log.warning("offsets were not committed: %s", type(error).__name__)
            return False
        return True

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Skip a check that only logs, and that raises if it meets a lost assignment."""


class _Consumer(driver.Consumer):
    logger = faust_log

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    async def on_partitions_revoked(self, revoked: set[TP]) -> None:
        await super().on_partitions_revoked(revoked)
        # That was the last chance to commit: the partitions may now be another worker's.
        cast(_App, self.app).uncommitted.clear()

    async def wait_empty(self) -> None:
        """Before a rebalance or a stop, finish the records in flight and commit them."""
        await super().wait_empty()
        await cast(_App, self.app).settle()
        await self.commit()

    async def force_commit(self, topics: Any = None, start_new_transaction: bool = True) -> bool:
        uncommitted = cast(_App, self.app).uncommitted
        if not uncommitted:
            return False
        for lost in uncommitted.keys() - self.assignment():
            del uncommitted[lost]
        offsets = dict(uncommitted)
        if not offsets or not await self._commit(offsets):
            return False
        for tp, offset in offsets.items():
            if uncommitted.get(tp) == offset:
                del uncommitted[tp]
        return True

    def ack(self, message: Message) -> bool:
        """Let a rebalance or a stop go on, which waits for the agent. Commit nothing."""
        message.acked = True
        self._unacked_messages.discard(message)
        notify(self._waiting_for_ack)
        return True

    async def _add_gap(self, tp: TP, offset_from: int, offset_to: int) -> None:
        """Keep no list of offsets that hold no record: only Faust's own commits prune it."""

    def on_buffer_full(self, tp: TP) -> None:
        """Let the fetcher wait for room. Faust would pause the partition for a whole second."""


class Transport(driver.Transport):
    Consumer = _Consumer
