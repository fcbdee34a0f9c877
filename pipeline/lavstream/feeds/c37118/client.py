"""The C37.118 client: reads each source's socket, aligns the samples, and emits snapshots."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import get_args

from lavstream.feeds.c37118.alignment import Aligner, FrameOutcome
from lavstream.feeds.c37118.frames import LARGEST_FRAME, Command, FrameKind, command_frame
from lavstream.feeds.c37118.session import REPLY_SECONDS, DiscardReason, Session
from lavstream.feeds.c37118.sources import PmuSource
from lavstream.feeds.c37118.translation import WARNING_SECONDS, Translator
from lavstream.feeds.connections import OnData
from lavstream.feeds.runner import Feed

log = logging.getLogger(__name__)

_WARNINGS = {
    "late": "a frame came after its snapshot had gone; a longer --wait would take it in",
    "repeated": "a timestamp came twice",
    "astray": "its timestamps are far from the stream's",
}


class Concentrator:
    """A phasor data concentrator that turns several PMU streams into snapshots.

    Args:
        feed: Takes the snapshots and the metrics.
        sources: The PMUs and PDCs to read.
        translator: Turns each aligned instant into a snapshot.
        wanted: The kind of configuration frame to request first.
        wait_seconds: How long an instant waits for the remaining sources.
    """

    def __init__(
        self,
        feed: Feed,
        sources: Sequence[PmuSource],
        translator: Translator,
        wanted: FrameKind,
        wait_seconds: float,
    ) -> None:
        self._feed, self._sources, self._translator = feed, sources, translator
        self._wanted, self._wait_seconds = wanted, wait_seconds
        self._names = names = [str(source) for source in sources]
        self._aligner = Aligner(names, wait_seconds, self._count)
        self._warned_at: dict[tuple[str, str], float] = {}
        self._jumps_counted = 0
        counter = feed.metrics.counter
        self._frames = counter("frames", "Frames, by what came of them.", "source", "outcome")
        self._absent = counter("absences", "Instants that went without a source.", "source")
        self._invalid = counter("invalid_frames", "Frames with a PMU marked invalid.", "source")
        self._jumps = counter("clock_jumps", "Times that the stream followed a clock's jump.")
        self._withheld = counter("withheld_snapshots", "Not sent, for a branch in unknown state.")
        unknown = feed.metrics.gauge("unknown_branches", "Branches in unknown state.")
        unknown.set_function(lambda: len(translator.unknown_branches))
        for name in names:
            self._absent.labels(name)
            self._invalid.labels(name)
            for outcome in (*get_args(FrameOutcome), *get_args(DiscardReason)):
                self._frames.labels(name, outcome)

    async def run(self) -> None:
        """Read the sources until cancelled, and reconnect to any that fails."""
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(
                    self._feed.connections.maintain(str(source), partial(self._read, source))
                )
            while True:
                # An instant that starts during this sleep has its deadline after it.
                left = self._aligner.deadline - time.monotonic()
                await asyncio.sleep(min(left, self._wait_seconds))
                self._release()

    async def _read(self, source: PmuSource, on_data: OnData) -> None:
        name, loop = str(source), asyncio.get_running_loop()

        def on_discard(reason: DiscardReason, why: str) -> None:
            self._count(name, reason, why)
            if reason == "unconfigured" and not source.takes_commands:
                # It is alive, but sends its configuration on its own schedule, often once a minute.
                on_data()

        session = Session(source.idcode, self._wanted, on_discard)
        with await source.open() as connection:
            requests = asyncio.create_task(_repeat_requests(connection, source, session))
            why = f"no answer to id code {source.idcode}: most devices ignore a wrong --idcode"
            delay = self._feed.settings.timeout_seconds / 2
            unanswered = loop.call_later(delay, self._warn, name, "unanswered", why)
            if not source.takes_commands:
                unanswered.cancel()
            try:
                while (received := await loop.sock_recv(connection, LARGEST_FRAME)) or (
                    connection.type == socket.SOCK_DGRAM
                ):
                    unanswered.cancel()
                    for sample in session.receive(received):
                        on_data()
                        if not all(map(sample.is_valid, sample.blocks)):
                            self._invalid.labels(name).inc()
                            self._warn(name, "invalid", "a PMU marks its data or its clock as bad")
                        self._aligner.add(name, sample, time.monotonic())
                    self._release()
                    _send(connection, source, session.commands(time.monotonic()))
                    # sock_recv does not yield to other tasks while data is waiting.
                    await asyncio.sleep(0)
            finally:
                requests.cancel()
                unanswered.cancel()
                _send(connection, source, [Command.DATA_OFF])

    def _release(self) -> None:
        if jumps := self._aligner.jumps - self._jumps_counted:
            self._jumps_counted += jumps
            self._jumps.inc(jumps)
            self._warn("the stream", "jump", "timestamps have jumped, and are followed")
        for instant in self._aligner.release(time.monotonic()):
            for name in self._names:
                if name not in instant.samples:
                    self._absent.labels(name).inc()
            if snapshot := self._translator.translate(instant):
                self._feed.emit(snapshot)
            else:
                self._withheld.inc()
            self._feed.source_not_ready_reason = self._translator.not_ready_reason

    def _count(self, source: str, outcome: FrameOutcome | DiscardReason, why: str = "") -> None:
        self._frames.labels(source, outcome).inc()
        if outcome != "used":
            self._warn(source, outcome, why or _WARNINGS[outcome])

    def _warn(self, source: str, topic: str, text: str) -> None:
        now = time.monotonic()
        if now - self._warned_at.get((source, topic), -math.inf) >= WARNING_SECONDS:
            self._warned_at[source, topic] = now
            log.warning("%s: %s", source, text)


async def _repeat_requests(connection: socket.socket, source: PmuSource, session: Session) -> None:
    while True:
        _send(connection, source, session.commands(time.monotonic()))
        await asyncio.sleep(REPLY_SECONDS / 4)


def _send(connection: socket.socket, source: PmuSource, commands: list[Command]) -> None:
    if source.takes_commands:
        # The read loop detects a broken connection, after it has read the remaining data.
        with suppress(OSError):
            for command in commands:
                connection.send(command_frame(command, source.idcode, int(time.time())).encode())
