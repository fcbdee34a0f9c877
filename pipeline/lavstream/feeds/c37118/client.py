"""The C37.118 client: reads each source's socket, aligns the samples, and emits snapshots."""

import asyncio
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from typing import get_args

from lavstream.feeds.c37118.alignment import Aligner, FrameOutcome
from lavstream.feeds.c37118.data import MICROSECONDS, PmuSample
from lavstream.feeds.c37118.datagrams import DatagramPorts
from lavstream.feeds.c37118.frames import LARGEST_FRAME, Command, FrameKind, command_frame
from lavstream.feeds.c37118.leap_seconds import LeapSeconds
from lavstream.feeds.c37118.session import REPLY_SECONDS, DiscardReason, Session
from lavstream.feeds.c37118.sources import PmuSource
from lavstream.feeds.c37118.translation import Translator
from lavstream.feeds.connections import OnData
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.checkpoint import PositionFile

WRONG_CLOCK_SECONDS = 5.0
"""A timestamp this far from its arrival is not explained by any usual delay."""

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
        withhold: Send no snapshot while a branch's state is uncertain.
    Raises:
        InputError: The feed's state file is invalid, or cannot be written.
    """

    def __init__(
        self,
        feed: Feed,
        sources: Sequence[PmuSource],
        translator: Translator,
        wanted: FrameKind,
        wait_seconds: float,
        withhold: bool = False,
    ) -> None:
        self._feed, self._sources, self._translator = feed, sources, translator
        self._wanted, self._wait_seconds, self._withhold = wanted, wait_seconds, withhold
        self._names = names = [str(source) for source in sources]
        self._leaps, self._ports = LeapSeconds(), DatagramPorts()
        self._aligner = Aligner(
            names, wait_seconds, self._count, lambda: time.time() + len(self._leaps)
        )
        self._file = PositionFile(feed, translator.breakers.positions)
        self._jumps_counted = 0
        self._flawed: dict[tuple[str, int], tuple[str, ...]] = {}
        self._uncertain: tuple[str, ...] = ()
        counter = feed.metrics.counter
        self._frames = counter("frames", "Frames, by what came of them.", "source", "outcome")
        self._absent = counter("absences", "Instants that went without a source.", "source")
        self._invalid = counter("invalid_frames", "Frames with a PMU marked invalid.", "source")
        self._jumps = counter("clock_jumps", "Times that the stream followed a clock's jump.")
        self._withheld = counter("withheld_snapshots", "Not sent, for a branch in unknown state.")
        unknown = feed.metrics.gauge("unknown_branches", "Branches in unknown state.")
        unknown.set_function(lambda: len(self._uncertain))
        for name in names:
            self._absent.labels(name)
            self._invalid.labels(name)
            for outcome in (*get_args(FrameOutcome), *get_args(DiscardReason)):
                self._frames.labels(name, outcome)

    async def run(self) -> None:
        """Read the sources until cancelled, and reconnect to any that fails."""
        with closing(self._ports):
            async with asyncio.TaskGroup() as tasks:
                for source in self._sources:
                    read = partial(self._read, source)
                    tasks.create_task(self._feed.connections.maintain(str(source), read))
                while True:
                    # An instant that starts during this sleep has its deadline after it.
                    left = self._aligner.deadline - time.monotonic()
                    await asyncio.sleep(min(left, self._wait_seconds))
                    self._release()

    async def _read(self, source: PmuSource, on_data: OnData) -> None:
        name, connection = str(source), None

        def on_discard(reason: DiscardReason, why: str) -> None:
            self._count(name, reason, why)
            if reason == "unconfigured" and not source.takes_commands:
                # It is alive, but sends its configuration on its own schedule, often once a minute.
                on_data()

        def receive(received: bytes, by_datagram: bool = False) -> None:
            unanswered.cancel()
            before, samples = session.period_seconds, session.receive(received, by_datagram)
            # The first frame of a slow stream may come a whole period after its configuration.
            if samples or session.period_seconds > max(before, delay):
                on_data(session.period_seconds)
            for sample in samples:
                self._take(name, sample)
            self._release()
            if connection:
                _send(connection, source, session.commands(time.monotonic()))

        session = Session(source.idcode, self._wanted, on_discard)
        delay, loop = self._feed.settings.timeout_seconds / 2, asyncio.get_running_loop()
        async with AsyncExitStack() as stack:
            if source.takes_commands:
                connection = stack.enter_context(await source.open())
            why = f"no answer to id code {source.idcode}: most devices ignore a wrong --idcode"
            unanswered = loop.call_later(delay, self._warn, name, "unanswered", why)
            stack.callback(unanswered.cancel)
            if source.data_address:
                receiver = partial(receive, by_datagram=True)
                port = self._ports.listening(source.data_address, source.idcode, receiver)
                await stack.enter_async_context(port)
            if connection:
                await _converse(connection, source, session, receive)
            else:
                unanswered.cancel()
                await loop.create_future()

    def _take(self, source: str, sample: PmuSample) -> None:
        warnings, invalid = self._feed.warnings, False
        stations = sample.configuration.stations
        for place, (station, block) in enumerate(zip(stations, sample.blocks, strict=True)):
            flaws, cause = sample.flaws(block), (source, place)
            if self._flawed.get(cause, ()) != flaws:
                self._flawed[cause] = flaws
                warnings.clear(cause)
            if flaws:
                invalid, label = True, station.name or station.idcode
                warnings.warn(cause, f"{source}: station {label!r} is invalid: {'; '.join(flaws)}")
            elif block.is_filler:
                text = f"station {station.name or station.idcode!r} is absent from some frames"
                self._warn(source, f"filler {place}", text)
        if invalid:
            self._invalid.labels(source).inc()
        if abs(error := sample.time_us / MICROSECONDS - time.time()) > WRONG_CLOCK_SECONDS:
            side = "ahead of" if error > 0 else "behind"
            text = f"its timestamps are {abs(error):.0f} s {side} this machine's clock"
            self._warn(source, "clock", text)
        else:
            warnings.clear((source, "clock"))
        sample = replace(sample, time_us=self._leaps.continuous(source, sample))
        self._aligner.add(source, sample, time.monotonic())

    def _release(self) -> None:
        if jumps := self._aligner.jumps - self._jumps_counted:
            self._jumps_counted += jumps
            self._jumps.inc(jumps)
            self._warn("the stream", "jump", "timestamps have jumped, and are followed")
        for instant in self._aligner.release(time.monotonic()):
            for name in self._names:
                if name not in instant.samples:
                    self._absent.labels(name).inc()
            snapshot = self._translator.translate(instant, self._leaps.civil(instant.time_us))
            self._file.save()
            self._uncertain, reason = snapshot.switching.uncertain, None
            if self._uncertain:
                reason = f"no valid digital tells the state of {', '.join(self._uncertain):.200}"
                action = "withholding snapshots" if self._withhold else "it is listed as uncertain"
                self._feed.warnings.warn("uncertain", f"{reason}: {action}")
            else:
                self._feed.warnings.clear("uncertain")
            if self._withhold:
                self._feed.source_not_ready_reason = reason
            if reason and self._withhold:
                self._withheld.inc()
            else:
                self._feed.emit(snapshot)

    def _count(self, source: str, outcome: FrameOutcome | DiscardReason, why: str = "") -> None:
        self._frames.labels(source, outcome).inc()
        if outcome != "used":
            self._warn(source, outcome, why or _WARNINGS[outcome])

    def _warn(self, source: str, topic: str, text: str) -> None:
        self._feed.warnings.warn((source, topic), f"{source}: {text}")


async def _converse(
    connection: socket.socket, source: PmuSource, session: Session, receive: Callable[[bytes], None]
) -> None:
    """Send the session's commands and read the answers, until the connection ends."""
    loop = asyncio.get_running_loop()
    requests = asyncio.create_task(_repeat_requests(connection, source, session))
    try:
        while (received := await loop.sock_recv(connection, LARGEST_FRAME)) or (
            connection.type == socket.SOCK_DGRAM
        ):
            receive(received)
            # sock_recv does not yield to other tasks while data is waiting.
            await asyncio.sleep(0)
    finally:
        requests.cancel()
        _send(connection, source, [Command.DATA_OFF])


async def _repeat_requests(connection: socket.socket, source: PmuSource, session: Session) -> None:
    while True:
        _send(connection, source, session.commands(time.monotonic()))
        await asyncio.sleep(REPLY_SECONDS / 4)


def _send(connection: socket.socket, source: PmuSource, commands: list[Command]) -> None:
    # The read loop detects a broken connection, after it has read the remaining data.
    with suppress(OSError):
        for command in commands:
            connection.send(command_frame(command, source.idcode, int(time.time())).encode())
