"""Fetches a lease's partitions as steps, and accounts for every offset that has no snapshot."""

import asyncio
import logging
import time
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from lavgrid._service import peek_grid
from lavstream.kafka.batches import is_replayed, why_unreadable
from lavstream.messages import KafkaSource
from lavstream.settings import Settings
from lavstream.worker.ports import STALE, Record
from lavstream.worker.transport.group_member import GroupMember
from lavstream.worker.transport.lease import Lease, Step

log = logging.getLogger(__name__)

POLL_RECORDS = 32
POLL_MS = 500
PAUSE_SECONDS = 0.2

LONG_BACKLOG = 1000
"""A run of stale snapshots that is longer than this is not read, and gets one rejection."""


class SnapshotReader:
    """Runs in the consumer's thread.

    Args:
        member: Gives the consumer and the lease.
        settings: The grids, with their `max_age`.
    """

    def __init__(self, member: GroupMember, settings: Settings) -> None:
        self._member, self._grids = member, settings.grids
        self._sought: tuple[Lease, int] | None = None
        """The lease and the round for which the consumer's positions hold."""
        self._sent: dict[int, float] = {}
        """By partition, when its last record was sent."""
        self._below: dict[int, dict[str, int]] = {}
        """The lease's `handled_below`, raised by the stale runs that this round has rejected."""

    async def poll(self) -> list[Step]:
        """Wait a moment for the next steps. A failed request gives none, and is tried again."""
        member = self._member
        async with member.attempt():
            if (lease := await member.current_lease()) is not None:
                round_ = self._seek(lease)
                try:
                    return await self._pass_stale(lease, round_) or await self._fetch(lease, round_)
                except OffsetOutOfRangeError as error:
                    (partition,) = error.args[0]
                    return await self._resume(lease, round_, partition)
        await asyncio.sleep(PAUSE_SECONDS)
        return []

    def _seek(self, lease: Lease) -> int:
        round_ = lease.round
        if self._sought != (lease, round_):
            self._sought, self._sent = (lease, round_), {}
            lease.fetched |= lease.admitted
            self._below = {number: dict(each) for number, each in lease.handled_below.items()}
            for partition in self._member.partitions(lease.fetched):
                self._member.consumer.seek(partition, lease.fetched[partition.partition])
        return round_

    async def _fetch(self, lease: Lease, round_: int) -> list[Step]:
        consumer, steps = self._member.consumer, []
        batches = await consumer.getmany(timeout_ms=POLL_MS, max_records=POLL_RECORDS)
        if not self._member.holds(lease):
            return []
        for fetched in (each for batch in batches.values() for each in batch):
            record = _record(fetched)
            self._sent[fetched.partition] = record.timestamp or 0
            if not _is_handled(record, fetched.offset, self._below[fetched.partition]):
                steps.append(lease.step(fetched.partition, fetched.offset + 1, record, round_))
        for each in self._member.partitions(lease.fetched):
            position = consumer._subscription._assigned_state(each).position
            if position > lease.fetched[each.partition]:
                steps.append(lease.step(each.partition, position, None, round_))
        return steps

    async def _resume(self, lease: Lease, round_: int, partition: TopicPartition) -> list[Step]:
        """The broker does not have the offset that comes next. Go on from its first."""
        member, number = self._member, partition.partition
        first = (await member.consumer.beginning_offsets([partition]))[partition]
        if not member.holds(lease):
            return []
        wanted, record = lease.fetched[number], None
        if first > wanted:
            cause = (
                f"the broker deleted {first - wanted} snapshots of partition {number} "
                "before their turn"
            )
            log.error("%s", cause)
            record = self._fault(number, wanted, f"{cause}: offsets {wanted} to {first - 1}")
        else:
            text = "partition %d no longer has offset %d: it is read again from %d, its start"
            log.error(text, number, wanted, first)
            lease.handled_below[number], self._below[number] = {}, {}
        member.consumer.seek(partition, first)
        return [lease.step(number, first, record, round_)]

    async def _pass_stale(self, lease: Lease, round_: int) -> list[Step]:
        """Pass a long run of snapshots that were sent more than their grid's `max_age` ago."""
        member, now = self._member, time.time()
        if member.consumer.embedded:  # It cannot find an offset by its time.
            return []
        for number, sent in self._sent.items():
            start, end = lease.fetched[number], member.ends.get(number, 0)
            below, (partition,) = self._below[number], member.partitions([number])
            for name, grid in self._grids.items():
                first = max(start, below.get(name, 0))
                if not 0 < sent < now - grid.max_age < now or end - first <= LONG_BACKLOG:
                    continue
                since = {partition: round(1000 * (now - grid.max_age))}
                found = (await member.consumer.offsets_for_times(since))[partition]
                fresh = found.offset if found else end
                if fresh - first > LONG_BACKLOG and member.holds(lease):
                    below[name] = fresh
                    resume = max(start, min(below.get(each, 0) for each in self._grids))
                    member.consumer.seek(partition, resume)
                    cause = (
                        f"{STALE} the snapshots at offsets {first} to {fresh - 1} were sent more "
                        f"than max_age ({grid.max_age:g} s) ago, and are not read"
                    )
                    record = self._fault(number, first, cause, name)
                    return [lease.step(number, resume, record, round_)]
        return []

    def _fault(self, partition: int, offset: int, cause: str, grid: str = "") -> Record:
        source = KafkaSource(self._member.topic, partition, offset)
        return Record(source, grid.encode(), b"", None, cause)


def _record(fetched: Any) -> Record:
    source = KafkaSource(fetched.topic, fetched.partition, fetched.offset)
    sent = fetched.timestamp / 1000 if fetched.timestamp > 0 else None
    key, value = fetched.key or b"", fetched.value or b""
    return Record(source, key, value, sent, why_unreadable(fetched), is_replayed(fetched))


def _is_handled(record: Record, offset: int, handled_below: dict[str, int]) -> bool:
    if offset >= max(handled_below.values(), default=0):
        return False
    grid = peek_grid(record.value)
    return grid is not None and offset < handled_below.get(grid, 0)
