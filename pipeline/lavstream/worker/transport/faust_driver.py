"""Faust's aiokafka driver, changed so that it passes on our steps and commits our offsets.

Left to itself, Faust commits past events that it skipped or whose agent raised, and drops records
whose offset is lower than one that it has seen.
"""

import asyncio
import logging
from collections.abc import Mapping
from typing import Any, Protocol, cast

from faust.transport.drivers import aiokafka as driver
from faust.types import TP, ConsumerMessage, Message

from lavstream.worker.transport.group_member import GroupMember
from lavstream.worker.transport.lease import Step
from lavstream.worker.transport.snapshot_reader import SnapshotReader

faust_log = logging.getLogger("faust")
"""Without it, our subclasses would log Faust's messages under our name."""


class StepMessage(ConsumerMessage):
    """Carries a step through Faust. Its offset is always 0, so that Faust drops none."""

    def __init__(self, tp: TP, step: Step, generation: int) -> None:
        super().__init__(tp.topic, tp.partition, 0, 0, 0, None, None, b"", None, tp=tp)
        self.step, self.generation_id = step, generation


class _App(Protocol):
    member: GroupMember
    reader: SnapshotReader

    async def hand_over(self) -> None: ...


class _ConsumerThread(driver.AIOKafkaConsumerThread):
    logger = faust_log

    def _create_worker_consumer(self, transport: driver.Transport) -> Any:
        return cast(_App, self.app).member.new_consumer()

    async def on_start(self) -> None:
        await super().on_start()
        self._watching = asyncio.create_task(cast(_App, self.app).member.watch())

    async def on_thread_stop(self) -> None:
        if hasattr(self, "_watching"):
            self._watching.cancel()
        await super().on_thread_stop()

    async def _fetch_records(self, *_: Any, **__: Any) -> Any:
        if self._watching.done():
            self._watching.result()  # It only ends by a fault.
        app = cast(_App, self.app)
        steps: dict[TP, list[Step]] = {}
        for step in await app.reader.poll() if self.consumer.flow_active else ():
            steps.setdefault(TP(app.member.topic, step.partition), []).append(step)
        return steps

    async def seek_to_committed(self) -> Mapping[TP, int]:
        """Faust calls this when it has discarded what was fetched."""
        if (lease := cast(_App, self.app).member.lease) is not None:
            lease.round += 1
        return {}

    def verify_event_path(self, now: float, tp: TP) -> None:
        """Skip a check that only logs, and that raises if it meets a lost assignment."""


class _Consumer(driver.Consumer):
    logger = faust_log

    def _new_consumer_thread(self) -> _ConsumerThread:
        return _ConsumerThread(self, loop=self.loop, beacon=self.beacon)

    def _to_message(self, tp: TP, record: Any) -> ConsumerMessage:
        return StepMessage(tp, record, self.app.consumer_generation_id)

    async def wait_empty(self) -> None:
        """Before a rebalance or a stop, finish the records in flight and commit them."""
        await cast(_App, self.app).hand_over()
        await self.force_commit()

    async def force_commit(self, topics: Any = None, start_new_transaction: bool = True) -> bool:
        await self._thread.call_thread(cast(_App, self.app).member.commit)
        return True

    def track_message(self, message: Message) -> None:
        """Keep no list of messages: the lease knows what is done."""

    def ack(self, message: Message) -> bool:
        message.acked = True
        return True

    def highwater(self, tp: TP) -> int:
        """Faust asks for each message, and aiokafka raises if the partition was just lost."""
        return 0

    def on_buffer_full(self, tp: TP) -> None:
        """Let the fetcher wait for room. Faust would pause the partition for a whole second."""


class Transport(driver.Transport):
    Consumer = _Consumer
