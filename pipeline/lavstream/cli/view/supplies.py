"""The snapshots that `lavstream view` shows: from a file, from a device or from a simulation."""

import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from lavgrid import InputError, Meters, Snapshot
from lavgrid._service import SnapshotLine, encode_snapshot
from lavgrid.simulation import Simulator
from lavstream.feeds.replay import paced
from lavstream.feeds.runner import Feed, FeedSettings, Source
from lavstream.messages import FileSource
from lavstream.playback import in_real_time
from lavstream.worker.memory import Inbox, Supply
from lavstream.worker.ports import Record

log = logging.getLogger(__name__)

SIMULATED_RATE = 2.0
"""Frames a second."""


def from_lines(
    name: str, lines: Iterable[SnapshotLine], speed: float | None, stored: bool
) -> Supply:
    """Supply every snapshot of a file or a pipe. One that cannot be read becomes a rejection.

    Args:
        name: The file's name, for messages.
        lines: Its snapshots.
        speed: A multiple of their own pace, or None for as fast as they are estimated.
        stored: As for `Supply`.
    """

    async def fill(inbox: Inbox) -> None:
        try:
            async for line, payload, snapshot in paced(lines, speed):
                if isinstance(snapshot, InputError):
                    cause = str(snapshot.at(name, line))
                    await inbox.records.put(_record(name, line, payload, cause))
                else:
                    await inbox.records.put(_record(name, line, encode_snapshot(snapshot)))
        except InputError as error:
            log.error("the rest cannot be read: %s", error)

    return Supply(fill, stored)


def from_simulation(meters: Meters, grid: str, speed: float | None) -> Supply:
    """Supply readings of the network's power flow, with moving load and the meters' noise.

    Raises:
        InputError: The network has no power flow.
    """
    frames = in_real_time(Simulator(meters, grid=grid), SIMULATED_RATE * (speed or 1))
    lines = (SnapshotLine(number, b"", frame.snapshot) for number, frame in enumerate(frames, 1))

    async def fill(inbox: Inbox) -> None:
        log.info("no SOURCE is given, so the readings are simulated")
        async for number, _, snapshot in paced(lines, None):
            assert isinstance(snapshot, Snapshot)
            inbox.offer(_record("simulation", number, encode_snapshot(snapshot)))

    return Supply(fill)


def from_device(name: str, settings: FeedSettings, source: Source) -> Supply:
    """Supply the snapshots of a feed, which runs as it does under `lavstream feed`."""

    async def fill(inbox: Inbox) -> None:
        feed = Feed(settings)
        inbox.not_ready_reason = feed.not_ready_reason
        await feed.pump(source, _ToInbox(name, inbox))

    return Supply(fill)


@dataclass
class _ToInbox:
    """A feed's `SnapshotSink`."""

    name: str
    inbox: Inbox
    count: int = 0

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        for snapshot in snapshots:
            self.count += 1
            self.inbox.offer(_record(self.name, self.count, encode_snapshot(snapshot)))

    async def close(self) -> None:
        pass


def _record(name: str, line: int, payload: bytes, fault: str | None = None) -> Record:
    return Record(FileSource(name, line), b"", payload, time.time(), fault)
