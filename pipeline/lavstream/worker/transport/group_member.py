"""A worker's place in its consumer group: its lease, its commits, its lag and what is wrong.

It runs in the consumer's thread. The worker's loop only reads `lease`, `lag` and the reasons.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import OffsetAndMetadata, TopicPartition
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    InconsistentGroupProtocolError,
    InvalidSessionTimeoutError,
    KafkaError,
    TopicAuthorizationFailedError,
)

from lavstream.kafka.consumer import Consumer
from lavstream.kafka.diagnosis import explained
from lavstream.kafka.metadata import TopicLayout
from lavstream.settings import Settings
from lavstream.worker.transport.earlier_groups import Handled, handled_by_others, is_of_topic
from lavstream.worker.transport.lease import Lease

log = logging.getLogger(__name__)

PROBE_SECONDS = 1.0
ANSWER_SECONDS = 10.0

REFUSAL_SECONDS = 3.0
"""A refusal holds for this long, unless it comes again."""

REBALANCE_SECONDS = 28.0
"""How long the group waits for a worker to hand over. It must be under REQUEST_SECONDS."""

FOR_EVER_MS = 2**31 - 1

REFUSALS = (
    GroupAuthorizationFailedError,
    InconsistentGroupProtocolError,
    InvalidSessionTimeoutError,
    TopicAuthorizationFailedError,
)
"""An operator must clear these. A restart would not."""


class GroupMember:
    """Keeps a lease on what the group assigns to this worker.

    Args:
        settings: The cluster, the group, and where a new group starts.
    """

    consumer: Consumer

    def __init__(self, settings: Settings) -> None:
        self._settings, self._start = settings, settings.start
        self._group, self.topic = settings.consumer_group, settings.cluster.topics.snapshots
        self.lease: Lease | None = None
        self.ends: dict[int, int] = {}
        self._layout = TopicLayout("", {}, forbidden=False)
        self._topic_id = ""
        """The last that was seen. It outlasts the topic."""
        self._probed = -ANSWER_SECONDS
        self._refusal = "", 0.0
        self._leasing = asyncio.Lock()

    def new_consumer(self) -> Consumer:
        """Make the consumer, in the thread that is to run it."""
        self.consumer = Consumer(
            self._settings.cluster,
            group_id=self._group,
            group_instance_id=self._settings.instance_id or None,
            session_timeout_ms=round(1000 * self._settings.session_seconds),
            rebalance_timeout_ms=round(1000 * REBALANCE_SECONDS),
            # A standby, or a worker whose results are refused, does not poll and is still well.
            max_poll_interval_ms=FOR_EVER_MS,
            auto_offset_reset="none",
        )
        return self.consumer

    @property
    def refusal(self) -> str | None:
        """Why the cluster refuses us at present, or None."""
        reason, until = self._refusal
        return reason if time.monotonic() < until else None

    @property
    def is_consuming(self) -> bool:
        """Whether we hold our share, which may be no partition at all, and the broker answers."""
        lease, answers = self.lease, time.monotonic() < self._probed + 2 * ANSWER_SECONDS
        return lease is not None and self.holds(lease) and answers and not self.refusal

    @property
    def lacks_leader(self) -> bool:
        """Whether a partition of the topic has no leader."""
        return -1 in self._layout.leaders.values()

    def lag(self) -> int:
        """The offsets that wait in the partitions of the last lease."""
        reached, ends = self.lease.reached if self.lease else {}, self.ends
        return sum(max(0, ends.get(number, 0) - offset) for number, offset in reached.items())

    def holds(self, lease: Lease) -> bool:
        """Whether records may be fetched under this lease."""
        return not lease.closed and lease.assignment is self._assignment()

    async def watch(self) -> None:
        """Each second, take the group's errors and ask where the topic ends, until cancelled."""
        while True:
            async with self.attempt():
                self._take_group_errors()
            async with self.attempt():
                await self._probe()
                await self.current_lease()
            await asyncio.sleep(PROBE_SECONDS)

    @asynccontextmanager
    async def attempt(self) -> AsyncIterator[None]:
        """Limit the time of some requests. If they fail, note why and go on."""
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                yield
        except REFUSALS as error:
            of_topic = isinstance(error, TopicAuthorizationFailedError)
            what = f"read {self.topic}" if of_topic else f"join the consumer group {self._group}"
            until = time.monotonic() + REFUSAL_SECONDS
            self._refusal = f"cannot {what}: {explained(error, 'Read')}", until
        except (KafkaError, TimeoutError) as error:
            logging.getLogger("aiokafka").info("a request failed: %r", error)

    async def current_lease(self) -> Lease | None:
        """The lease, made anew after a rebalance or for a new topic. None during a rebalance."""
        if self.lease is not None and self.holds(self.lease):
            return self.lease
        async with self._leasing:
            assignment, lease = self._assignment(), self.lease
            if assignment is not None and (
                lease is None or (lease.assignment, lease.topic_id) != (assignment, self._topic_id)
            ):
                await self._take_lease(assignment)
        return self.lease if self.lease and self.holds(self.lease) else None

    async def commit(self) -> None:
        """Commit what is delivered. If this fails, the next commit makes up for it."""
        lease = self.lease
        if lease is None or lease.assignment is not self._last_assignment():
            return
        if due := dict(lease.reached.items() - lease.committed.items()):
            try:
                await asyncio.wait_for(self._commit(due, lease.topic_id), ANSWER_SECONDS / 2)
                lease.committed |= due
            except (KafkaError, TimeoutError) as error:
                log.warning("offsets were not committed: %s", explained(error, "Read"))

    def partitions(self, numbers: Iterable[int]) -> list[TopicPartition]:
        return [TopicPartition(self.topic, number) for number in numbers]

    def _last_assignment(self) -> Any:
        subscription = self.consumer._subscription.subscription
        return subscription and subscription.assignment

    def _assignment(self) -> Any:
        rebalancing = self.consumer._subscription.reassignment_in_progress
        return None if rebalancing else self._last_assignment()

    def _take_group_errors(self) -> None:
        """After an error aiokafka waits for a poll to take it, and may have stopped heartbeats."""
        coordinator = self.consumer._coordinator
        if coordinator._heartbeat_task is not None and coordinator._heartbeat_task.done():
            coordinator.request_rejoin()
        coordinator.check_errors()

    async def _probe(self) -> None:
        self._layout = layout = (await self.consumer.describe(self.topic)).topics[self.topic]
        if layout.forbidden:
            raise TopicAuthorizationFailedError(self.topic)
        if layout.id and layout.id != self._topic_id:
            if self._topic_id:
                self._report_new_topic()
            if self.lease is not None:
                self.lease.closed = True
            self._topic_id = layout.id
        led = self.partitions(number for number, leader in layout.leaders.items() if leader >= 0)
        ends = await self.consumer.end_offsets(led) if led else {}
        self.ends = self.ends | {each.partition: end for each, end in ends.items()}
        self._probed = time.monotonic()

    def _report_new_topic(self) -> None:
        self._start, self.ends = "earliest", {}
        text = "the topic %s was deleted and created again: it is read from its start, and %s"
        log.error(text, self.topic, "snapshots that still waited in the old one are lost")

    async def _take_lease(self, assignment: Any) -> None:
        if self.lease is not None:
            self.lease.closed = True
        await self._probe()
        topic_id, everywhere = self._topic_id, self.partitions(self._layout.leaders)
        noted = await self.consumer._coordinator.fetch_committed_offsets(everywhere)
        committed = {
            p.partition: at for p, (at, note) in noted.items() if is_of_topic(note, topic_id)
        }
        if len(committed) < len(noted) and self.lease is None:
            self._report_new_topic()
        handled = await handled_by_others(
            self.consumer, self._settings, everywhere, topic_id, committed
        )
        starts = committed | await self._first_offsets(
            [each for each in everywhere if each.partition not in committed],
            handled,
            latest=self._start == "latest" and not noted,
        )
        if everywhere:
            self._start = "earliest"  # From now on the group is not new.
        ours = {each.partition for each in assignment.tps}
        if (assignment, topic_id) == (self._assignment(), self._topic_id) and ours <= starts.keys():
            self.lease = Lease(
                assignment, topic_id, {n: starts[n] for n in ours}, handled, committed
            )

    async def _first_offsets(
        self, partitions: list[TopicPartition], handled: Handled, latest: bool
    ) -> dict[int, int]:
        """Where to begin in partitions that have no offset. With `latest`, it adds to `handled`."""
        if not partitions:
            return {}
        starts, firsts = {}, await self.consumer.beginning_offsets(partitions)
        unserved = await self.consumer.end_offsets(partitions) if latest else firsts
        for each in partitions:
            below = dict.fromkeys(self._settings.grids, unserved[each]) | handled[each.partition]
            starts[each.partition] = max(firsts[each], min(below.values(), default=0))
            if latest:
                handled[each.partition] = below
        if latest:  # For all partitions, or their next worker would start at a later end.
            await self._commit(starts, self._topic_id)
        return starts

    async def _commit(self, offsets: dict[int, int], topic_id: str) -> None:
        noted = {
            TopicPartition(self.topic, number): OffsetAndMetadata(offset, topic_id)
            for number, offset in offsets.items()
        }
        await self.consumer._coordinator.commit_offsets(self._last_assignment(), noted)
