"""A feed source that replays a file of snapshots, at the file's own pace or faster."""

import asyncio
import logging
from collections.abc import AsyncIterator, Iterable
from contextlib import suppress
from dataclasses import dataclass
from threading import Semaphore, Thread

from lavgrid import InputError
from lavgrid._service import SnapshotLine
from lavstream.feeds.runner import Feed

log = logging.getLogger(__name__)

MOST_READ_AHEAD = 64


@dataclass
class Replay:
    """Sends stored snapshots to a feed. Faulty ones are logged, counted and skipped.

    Attributes:
        name: The file's name, for messages.
        lines: The file's snapshots, each with its line number.
        speed: A multiple of the file's own pace, or None for as fast as possible.
        count: Lines read so far.
        rejected: How many of those were faulty.
    """

    name: str
    lines: Iterable[SnapshotLine]
    speed: float | None
    count: int = 0
    rejected: int = 0

    async def run(self, feed: Feed) -> None:
        """Send the snapshots to `feed`, until the file ends or its frame limit is reached.

        Raises:
            InputError: The rest of the file cannot be read.
        """
        unreadable = feed.metrics.counter("unreadable", "Snapshots in the file that are faulty.")
        async for line, _, snapshot in paced(self.lines, self.speed):
            self.count += 1
            if isinstance(snapshot, InputError):
                self.rejected += 1
                unreadable.inc()
                for fault in snapshot.at(self.name, line).faults:
                    log.warning("%s", fault)
                continue
            await feed.send(snapshot)
            if self.count - self.rejected == feed.settings.frames:
                return


async def paced(lines: Iterable[SnapshotLine], speed: float | None) -> AsyncIterator[SnapshotLine]:
    """Yield each line when it is due at a multiple of the snapshots' own pace, or else at once."""
    clock = asyncio.get_running_loop().time
    due, previous = 0.0, None
    async for line in _in_a_thread(lines):
        if speed and not isinstance(snapshot := line.snapshot, InputError):
            # Each wait ends at a time counted from the start, so that delays do not add up.
            gap = (snapshot.time - (previous or snapshot.time)).total_seconds()
            due = (due if previous else clock()) + max(gap, 0) / speed
            previous = snapshot.time
            await asyncio.sleep(due - clock())
        yield line


async def _in_a_thread(lines: Iterable[SnapshotLine]) -> AsyncIterator[SnapshotLine]:
    """Read in a thread, so that a large table or an idle pipe does not block the event loop."""
    loop, room = asyncio.get_running_loop(), Semaphore(MOST_READ_AHEAD)
    queue: asyncio.Queue[SnapshotLine | Exception | None] = asyncio.Queue()

    def hand_over(entry: SnapshotLine | Exception | None) -> None:
        room.acquire()
        with suppress(RuntimeError):  # The feed has ended, and its loop is closed.
            loop.call_soon_threadsafe(queue.put_nowait, entry)

    def read() -> None:
        try:
            for line in lines:
                hand_over(line)
            hand_over(None)
        except Exception as error:
            hand_over(error)

    Thread(target=read, name="reader", daemon=True).start()
    while (entry := await queue.get()) is not None:
        room.release()
        if isinstance(entry, Exception):
            raise entry
        yield entry
