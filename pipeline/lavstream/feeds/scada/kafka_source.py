"""A feed source that reads single readings and breaker events from Kafka topics.

A breaker's last event may be months old. So the feed joins no consumer group: it reads everything
after its checkpoint, and sends no snapshot until it has caught up.
"""

import asyncio
import logging
import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError

from lavgrid import InputError
from lavstream.errors import RunError
from lavstream.feeds.connections import OnData, SourceError
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Assembler, Rules
from lavstream.feeds.scada.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from lavstream.feeds.scada.point_map import PointMap
from lavstream.feeds.scada.point_updates import PointUpdates, split_updates
from lavstream.feeds.scada.scanner import Scanner
from lavstream.kafka.batches import why_unreadable
from lavstream.kafka.consumer import Consumer
from lavstream.kafka.diagnosis import explained, why_absent

log = logging.getLogger(__name__)

POLL_MS = 200
MOST_IN_A_BATCH = 2000

BEHIND_SECONDS = 2.0
"""Snapshots are held back once any partition has not been read to its end for this long."""

SAVE_SECONDS = 10.0
"""The time between checkpoints. An old one only makes the next start read more."""

WARNING_SECONDS = 10.0
"""The least time between warnings of bad messages, since a faulty sender repeats its mistake."""


class ReadingsSource:
    """Assembles snapshots from point updates on Kafka.

    Args:
        feed: Gives the cluster and grid, and takes the snapshots.
        topics: The topics to read.
        points: What each point measures.
        rules: The timing rules.
        state: The checkpoint file, if any.
    Raises:
        InputError: The checkpoint file exists and is invalid.
    """

    def __init__(
        self, feed: Feed, topics: Sequence[str], points: PointMap, rules: Rules, state: Path | None
    ) -> None:
        self._feed, self._topics, self._state = feed, topics, state
        self._assembler = Assembler(points, rules, feed.overrides)
        self._scanner = Scanner(feed, self._assembler, time.time)
        self._mapped = {key: held.point for key, held in self._assembler.positions.items()}
        self._offsets: dict[str, dict[int, int]] = {}
        self._topic_ids: dict[str, str] = {}
        self._read_at: dict[TopicPartition, float] = {}
        """When the broker last said that a partition ends where we are, in seconds since 1970."""
        self._holding: str | None = None
        self._saved_at = self._warned_at = -math.inf
        if state and (saved := read_checkpoint(state)):
            if (saved.grid, saved.points) == (feed.settings.grid, self._mapped):
                self._offsets, self._assembler.positions = saved.offsets, saved.positions
            else:
                log.warning("%s is of another grid or map, and is not used", state)
        self._updates = PointUpdates(self._assembler, feed.settings.grid)

    async def run(self) -> None:
        """Read until cancelled, then save the checkpoint.

        Raises:
            RunError: Unread messages have expired, and neither a map of breakers nor `keep_last`
                says how to go on.
        """
        try:
            await self._scanner.run(
                self._feed.connections.maintain(",".join(self._topics), self._session)
            )
        except asyncio.CancelledError:
            self._save()
            raise

    async def _session(self, on_data: OnData) -> None:
        # With no reset, messages that are deleted before we have read them end the session.
        consumer = Consumer(self._feed.settings.cluster, auto_offset_reset="none")
        try:
            await consumer.start()
            await self._follow(consumer, on_data)
        except TopicAuthorizationFailedError as error:
            raise SourceError(f"cannot read {error.args[0]}: {explained(error, 'Read')}") from None
        except KafkaError as error:
            cause = await why_absent(self._feed.settings.cluster)
            raise SourceError(cause.removeprefix(": ") or str(error)) from None
        finally:
            self._scanner.behind()
            await consumer.close()

    async def _follow(self, consumer: Any, on_data: OnData) -> None:
        # The client learns of a topic only by asking for it. Some clusters create it then.
        consumer.assign([TopicPartition(topic, 0) for topic in self._topics])
        await consumer._client.force_metadata_update()
        layout = (await consumer.describe(*self._topics)).topics
        for topic in (topic for topic in self._topics if layout[topic].forbidden):
            raise TopicAuthorizationFailedError(topic)
        consumer.assign(partitions := self._partitions(consumer))
        ends = await consumer.end_offsets(partitions)
        ids = {topic: each.id for topic, each in layout.items()}
        self._resume(await consumer.beginning_offsets(partitions), ends, ids)
        self._read_at = dict.fromkeys(partitions, time.time())
        for partition in partitions:
            consumer.seek(partition, self._offsets[partition.topic][partition.partition])
        while partitions == self._partitions(consumer):
            batch = await consumer.getmany(timeout_ms=POLL_MS, max_records=MOST_IN_A_BATCH)
            for records in batch.values():
                on_data()
                for record in records:
                    self._take(record)
            ends = {p: end for p, end in ends.items() if await consumer.position(p) < end}
            if await self._keeps_up(consumer) and not ends:
                self._scanner.up_to_date()
                if time.monotonic() > self._saved_at + SAVE_SECONDS:
                    self._save()
            await asyncio.sleep(0)

    async def _keeps_up(self, consumer: Any) -> bool:
        """Whether every partition is being read. One topic's traffic says nothing of another's."""
        for each in self._read_at:
            end = consumer.last_stable_offset(each)
            if end is not None and await consumer.position(each) >= end:
                self._read_at[each] = consumer.last_poll_timestamp(each) / 1000
        late = (each for each, at in self._read_at.items() if time.time() > at + BEHIND_SECONDS)
        reason = next(
            (f"holding snapshots back: {each.topic} is not read to its end" for each in late), None
        )
        if reason:
            self._scanner.behind()
            self._feed.source_not_ready_reason = reason
            if reason != self._holding:
                log.warning("%s", reason)
        self._holding = reason
        return reason is None

    def _partitions(self, consumer: Any) -> list[Any]:
        partitions = []
        for topic in self._topics:
            if not (numbers := consumer.partitions_for_topic(topic)):
                raise SourceError(f"there is no topic {topic}")
            partitions += [TopicPartition(topic, number) for number in sorted(numbers)]
        return partitions

    def _resume(self, starts: dict[Any, int], ends: dict[Any, int], ids: dict[str, str]) -> None:
        """Resume at the saved offsets. If unread messages are gone, invalidate all positions."""
        wanted = {p: self._offsets.get(p.topic, {}).get(p.partition, 0) for p in starts}
        gaps = {p.topic for p in starts if not starts[p] <= wanted[p] <= ends[p]}
        gaps |= {topic for topic, _ in self._topic_ids.items() - ids.items()}
        if gaps:
            self._lose_events(f"{', '.join(sorted(gaps))} no longer has all messages")
            wanted = starts
        self._topic_ids = ids
        self._offsets = {topic: {} for topic in self._topics}
        for partition, offset in wanted.items():
            self._offsets[partition.topic][partition.partition] = offset

    def _lose_events(self, cause: str) -> None:
        lost = f"{cause}, so breaker events may be lost"
        listed = any(point.kind == "breaker" for point in self._mapped.values())
        if not listed and not self._assembler.rules.keep_last:
            raise RunError(
                f"{lost}: list the breakers in a --map, so that each is uncertain until told, "
                "or give --keep-last to go on with the events that are left"
            )
        log.warning("%s", lost)
        self._assembler.invalidate(list(self._assembler.positions))

    def _take(self, record: Any) -> None:
        if cause := why_unreadable(record):
            self._lose_events(f"{record.topic}, partition {record.partition}: {cause}")
        now = time.time()
        # Kafka truncates timestamps to 1 ms. Round up, so as not to precede the payload's time.
        sent = (record.timestamp + 1) / 1000 if (record.timestamp or 0) > 0 else now
        for update in split_updates(record.value) if record.value else ():
            try:
                self._scanner.count(self._updates.apply(update, sent, now))
            except InputError as error:
                self._scanner.count("unreadable")
                if time.monotonic() > self._warned_at + WARNING_SECONDS:
                    self._warned_at = time.monotonic()
                    place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
                    log.warning("%s: %s", place, error)
        self._offsets[record.topic][record.partition] = record.offset + 1

    def _save(self) -> None:
        self._saved_at = time.monotonic()
        if self._state and self._offsets:
            grid, positions = self._feed.settings.grid, self._assembler.positions
            write_checkpoint(Checkpoint(grid, self._mapped, self._offsets, positions), self._state)
