"""The inputs of a merge: the feeds' topics as they grow, or files of their snapshots."""

import asyncio
import heapq
import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from lavgrid import Fault, InputError, Snapshot
from lavgrid._service import MeterOrder, SnapshotLine, decode_snapshot, read_meter_list
from lavstream.feeds.connections import OnData, SourceError
from lavstream.feeds.merge.merger import Merger, MergeRules
from lavstream.feeds.runner import Feed
from lavstream.kafka.consumer import Consumer
from lavstream.kafka.diagnosis import why_absent

POLL_MS = 200
MOST_IN_A_BATCH = 500
RELEASE_SECONDS = 0.02


class KnownOrders:
    """Gives compact and binary snapshots their readings by id, which a merge needs.

    Args:
        paths: The meters files that such snapshots may be in the order of.
    Raises:
        InputError: One of them cannot be used.
    """

    def __init__(self, paths: Iterable[Path] = ()) -> None:
        orders = (MeterOrder(read_meter_list(path)) for path in paths)
        self._orders = {order.fingerprint: order for order in orders}

    def by_id(self, snapshot: Snapshot) -> Snapshot:
        """Return the snapshot with its readings by id. Raises InputError for an unknown order."""
        if snapshot.packed is None:
            return snapshot
        if order := self._orders.get(snapshot.packed.meter_order):
            return order.unpack(snapshot)
        cause = (
            "a snapshot in the compact form or the binary form names no meters: give --meters the "
            f"file whose order is {snapshot.packed.meter_order!r:.40}"
        )
        raise InputError(Fault(cause, "meter_order"))


class TopicMerge:
    """Merges the snapshots of the feed's grid that come on several topics, from now on.

    Args:
        feed: Gives the cluster and the grid, and takes the merged snapshots.
        topics: One for each feed.
        rules: How to join them.
        orders: Reads those that are compact or binary.
    """

    def __init__(
        self, feed: Feed, topics: Sequence[str], rules: MergeRules, orders: KnownOrders
    ) -> None:
        self._feed, self._topics, self._orders = feed, topics, orders
        self._merger = merger = Merger(topics, rules, feed.overrides, feed.warnings)
        self._unreadable = feed.metrics.counter("unreadable", "Snapshots that are faulty.")
        left_out = feed.metrics.gauge("left_out", "1 while a feed is left out.", "source", "cause")
        for topic in topics:
            left_out.labels(topic, "lost").set_function(partial(lambda t: t in merger.lost, topic))
            outdated = partial(lambda t: t in merger.outdated, topic)
            left_out.labels(topic, "outdated").set_function(outdated)

    async def run(self) -> None:
        """Read until cancelled."""
        async with asyncio.TaskGroup() as tasks:
            for topic in self._topics:
                tasks.create_task(
                    self._feed.connections.maintain(topic, partial(self._read, topic))
                )
            while True:
                await asyncio.sleep(RELEASE_SECONDS)
                self._release()

    def _release(self) -> None:
        for snapshot in self._merger.release(time.monotonic()):
            self._feed.emit(snapshot)

    async def _read(self, topic: str, on_data: OnData) -> None:
        cluster = self._feed.settings.cluster
        consumer = Consumer(cluster)
        try:
            await consumer.start()
            # The client learns of a topic only by asking for it.
            consumer.assign([TopicPartition(topic, 0)])
            await consumer._client.force_metadata_update()
            if not (numbers := consumer.partitions_for_topic(topic)):
                raise SourceError(f"there is no topic {topic}")
            consumer.assign(partitions := [TopicPartition(topic, number) for number in numbers])
            starts = await consumer.beginning_offsets(partitions)
            ends = await consumer.end_offsets(partitions)
            for each in partitions:  # The last snapshot gives positions, should its feed be down.
                consumer.seek(each, max(starts[each], ends[each] - 1))
            while numbers == consumer.partitions_for_topic(topic):
                batch = await consumer.getmany(timeout_ms=POLL_MS, max_records=MOST_IN_A_BATCH)
                for partition, records in batch.items():
                    for record in records:
                        if not (snapshot := self._decode(record)):
                            continue
                        if record.offset < ends[partition]:
                            self._merger.recall(topic, snapshot)
                        else:
                            on_data()
                            self._merger.add(topic, snapshot, time.monotonic())
                self._release()
                await asyncio.sleep(0)
        except KafkaError as error:
            raise SourceError(
                (await why_absent(cluster)).removeprefix(": ") or str(error)
            ) from None
        finally:
            await consumer.close()

    def _decode(self, record: Any) -> Snapshot | None:
        warnings, grid = self._feed.warnings, self._feed.settings.grid
        try:
            snapshot = decode_snapshot(record.value or b"")
            if snapshot.grid == grid:
                snapshot = self._orders.by_id(snapshot)
        except InputError as error:
            self._unreadable.inc()
            place = f"{record.topic}, partition {record.partition}, offset {record.offset}"
            warnings.warn((record.topic, "unreadable"), f"{place}: {error}")
            return None
        if snapshot.grid == grid:
            return snapshot
        text = f"{record.topic}: snapshots of the grid {snapshot.grid!r:.60} are skipped: --grid is"
        warnings.warn((record.topic, snapshot.grid[:60]), f"{text} {grid}", once=True)
        return None


def merge_files(
    feed: Feed, files: Mapping[str, Iterable[SnapshotLine]], rules: MergeRules, orders: KnownOrders
) -> Iterator[SnapshotLine]:
    """Merge files of snapshots, as though each snapshot arrived at its own time.

    Args:
        feed: Gives the overrides, and takes the warnings.
        files: The lines of each, by its name.
        rules: How to join them.
        orders: Reads those that are compact or binary.
    Yields:
        The merged snapshots, and an InputError for each line that is faulty or out of order.
    Raises:
        InputError: A file cannot be read, or the snapshots are of several grids.
    """
    merger, grids = Merger(list(files), rules, feed.overrides, feed.warnings), set[str]()

    def released(now: float) -> Iterator[SnapshotLine]:
        return (SnapshotLine(0, b"", feed.without_unused(each)) for each in merger.release(now))

    timed = heapq.merge(
        *(_timed(*each, orders) for each in files.items()), key=lambda each: each[0]
    )
    now = 0.0
    for now, lines in groupby(timed, key=lambda each: each[0]):
        for _, name, line in lines:
            if isinstance(line.snapshot, InputError):
                yield line._replace(snapshot=line.snapshot.at(name, line.line))
                continue
            grids.add(line.snapshot.grid)
            if len(grids) > 1:
                cause = f"the files have the grids {sorted(grids)!r:.140}: give --grid to join them"
                raise InputError(Fault(cause, "grid", name, line.line))
            merger.add(name, line.snapshot, now)
        yield from released(now)
    yield from released(now + rules.wait_seconds)
    yield from released(math.inf)


def _timed(
    name: str, lines: Iterable[SnapshotLine], orders: KnownOrders
) -> Iterator[tuple[float, str, SnapshotLine]]:
    latest = -math.inf
    for line in lines:
        if isinstance(snapshot := line.snapshot, Snapshot):
            try:
                if snapshot.time.timestamp() < latest:
                    cause = "it is before the snapshot above: sort the file by time"
                    raise InputError(Fault(cause, "time"))
                line = line._replace(snapshot=orders.by_id(snapshot))
                latest = snapshot.time.timestamp()
            except InputError as error:
                line = line._replace(snapshot=error)
        yield latest, name, line
