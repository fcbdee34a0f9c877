"""The feed itself: a connection to each source, one aligner, and what is counted and logged."""

import asyncio
import logging
import math
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import get_args

from lavstream.feeds.c37118.alignment import Aligner, Outcome
from lavstream.feeds.c37118.frames import LARGEST_FRAME, Command, Kind, command_frame
from lavstream.feeds.c37118.session import REPLY_SECONDS, Loss, Session
from lavstream.feeds.c37118.sources import Source
from lavstream.feeds.c37118.translation import WARNING_SECONDS, Translator
from lavstream.feeds.connections import Heard
from lavstream.feeds.runner import Feed

log = logging.getLogger(__name__)

_WHY = {
    "late": "a frame came after its snapshot had gone; a longer --wait would take it in",
    "repeated": "a timestamp came twice",
    "astray": "its timestamps are far from the stream's",
}


class Concentrator:
    """`run` reads the sources until it is cancelled."""

    def __init__(
        self,
        feed: Feed,
        sources: Sequence[Source],
        translator: Translator,
        wanted: Kind,
        wait_seconds: float,
    ) -> None:
        self._feed, self._sources, self._translator = feed, sources, translator
        self._wanted, self._wait_seconds = wanted, wait_seconds
        self._names = names = [str(source) for source in sources]
        self._aligner = Aligner(names, wait_seconds, self._count)
        self._warned_at: dict[tuple[str, str], float] = {}
        self._jumps_told = 0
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
            for outcome in (*get_args(Outcome), *get_args(Loss)):
                self._frames.labels(name, outcome)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            for source in self._sources:
                tasks.create_task(self._feed.links.keep(str(source), partial(self._read, source)))
            while True:
                # What arrives during this sleep is due only after it.
                left = self._aligner.deadline - time.monotonic()
                await asyncio.sleep(min(left, self._wait_seconds))
                self._release()

    async def _read(self, source: Source, heard: Heard) -> None:
        name, loop = str(source), asyncio.get_running_loop()

        def lose(loss: Loss, why: str) -> None:
            self._count(name, loss, why)
            if loss == "unconfigured" and not source.takes_commands:
                heard()  # Its configuration comes when it pleases, often once a minute.

        session = Session(source.idcode, self._wanted, lose)
        with await source.open() as link:
            asking = asyncio.create_task(_keep_asking(link, source, session))
            why = f"no answer to id code {source.idcode}: most devices ignore a wrong --idcode"
            patience = self._feed.settings.timeout_seconds / 2
            unanswered = loop.call_later(patience, self._warn, name, "unanswered", why)
            if not source.takes_commands:
                unanswered.cancel()
            try:
                while (received := await loop.sock_recv(link, LARGEST_FRAME)) or (
                    link.type == socket.SOCK_DGRAM
                ):
                    unanswered.cancel()
                    for sample in session.receive(received):
                        heard()
                        if not all(map(sample.is_valid, sample.blocks)):
                            self._invalid.labels(name).inc()
                            self._warn(name, "invalid", "a PMU marks its data or its clock as bad")
                        self._aligner.add(name, sample, time.monotonic())
                    self._release()
                    _send(link, source, session.commands(time.monotonic()))
                    await asyncio.sleep(0)  # Reading does not yield while there is more.
            finally:
                asking.cancel()
                unanswered.cancel()
                _send(link, source, [Command.DATA_OFF])

    def _release(self) -> None:
        if jumps := self._aligner.jumps - self._jumps_told:
            self._jumps_told += jumps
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
            self._feed.source_trouble = self._translator.trouble

    def _count(self, source: str, outcome: Outcome | Loss, why: str = "") -> None:
        self._frames.labels(source, outcome).inc()
        if outcome != "used":
            self._warn(source, outcome, why or _WHY[outcome])

    def _warn(self, source: str, topic: str, text: str) -> None:
        now = time.monotonic()
        if now - self._warned_at.get((source, topic), -math.inf) >= WARNING_SECONDS:
            self._warned_at[source, topic] = now
            log.warning("%s: %s", source, text)


async def _keep_asking(link: socket.socket, source: Source, session: Session) -> None:
    while True:
        _send(link, source, session.commands(time.monotonic()))
        await asyncio.sleep(REPLY_SECONDS / 4)


def _send(link: socket.socket, source: Source, commands: list[Command]) -> None:
    if source.takes_commands:
        # Reading finds a broken connection, and first gives what came before the break.
        with suppress(OSError):
            for command in commands:
                link.send(command_frame(command, source.idcode, int(time.time())).encode())
