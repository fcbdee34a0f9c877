"""The client's protocol state for one connection to a PMU or PDC. No I/O."""

import math
from collections import deque
from collections.abc import Callable
from itertools import cycle
from typing import Literal, TypeAlias

from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.configuration_frames import ConfigurationReader
from lavstream.feeds.c37118.data import CONFIGURATION_CHANGE, PmuSample, read_data
from lavstream.feeds.c37118.frames import REQUESTS, Command, FrameKind, Framer, Malformed, RawFrame

REPLY_SECONDS = 1.0
"""A request is repeated after this long, since a datagram may be lost."""

REQUESTS_OF_A_KIND = 3
"""After this many unanswered requests, another kind of configuration frame is requested."""

MOST_HELD_FRAMES = 120
"""Data frames buffered until a configuration comes: one second at the highest usual rate."""

NEWEST_VERSION = 2
"""The standard of 2024, version 3, lays its frames out differently."""

DiscardReason: TypeAlias = Literal["damaged", "malformed", "foreign", "unconfigured"]


class Session:
    """Decodes received bytes into samples, and says which commands to send.

    A data frame is never decoded with a configuration that may be out of date. A change can keep
    the frame size and still alter what each number means. A bit in STAT signals it: the bit rises
    at the change in the 2005 standard, and falls in the 2011 one. So after either edge, or a wrong
    frame size, data is buffered until the device has sent its configuration again.

    Args:
        idcode: The stream's id code.
        wanted: The kind of configuration frame to request first.
        on_discard: Called with a reason and a message for each frame that is discarded.
    """

    def __init__(
        self, idcode: int, wanted: FrameKind, on_discard: Callable[[DiscardReason, str], None]
    ) -> None:
        self._idcode, self._wanted, self._on_discard = idcode, wanted, on_discard
        self._framers, self._reader = (Framer(idcode), Framer(idcode)), ConfigurationReader()
        self._configuration: StreamConfiguration | None = None
        self._kind: FrameKind | None = None
        self._held: deque[RawFrame] = deque()
        self._changing: list[bool] | None = None
        """Each station's change bit in the last data; None if there was none since a change."""
        self._started_at: float | None = None
        """When the data were last asked for; None unless they are awaited."""
        self._requests, self._asked_at = self._every_request(), -math.inf

    def commands(self, now: float) -> list[Command]:
        """Return the commands to send now. Call it at the start, after `receive`, and regularly."""
        commands = []
        if self._started_at is not None and now - self._started_at >= REPLY_SECONDS:
            commands.append(Command.DATA_ON)
            self._started_at = now
        unsure = self._configuration is None or self._held or any(self._changing or ())
        if unsure and now - self._asked_at >= REPLY_SECONDS:
            commands.append(next(self._requests))
            self._asked_at = now
        return commands

    @property
    def period_seconds(self) -> float:
        """The time between data frames, or 0 until the configuration has come."""
        return self._configuration.period_seconds if self._configuration else 0.0

    def receive(self, received: bytes, by_datagram: bool = False) -> list[PmuSample]:
        """Decode bytes from the connection for commands, or else from a separate UDP port."""
        framer = self._framers[by_datagram]
        damaged, frames = framer.damaged, framer.feed(received)
        for _ in range(framer.damaged - damaged):
            self._on_discard("damaged", "a frame has a bad checksum")
        samples = []
        for frame in frames:
            try:
                samples += self._take(frame)
            except Malformed as error:
                self._on_discard("malformed", str(error))
        return samples

    def _every_request(self) -> "cycle[Command]":
        kinds = dict.fromkeys([self._kind or self._wanted, self._wanted, *REQUESTS])
        return cycle([REQUESTS[kind] for kind in kinds for _ in range(REQUESTS_OF_A_KIND)])

    def _take(self, frame: RawFrame) -> list[PmuSample]:
        if frame.idcode != self._idcode:
            self._on_discard(
                "foreign", f"frames come with id code {frame.idcode}, not {self._idcode}"
            )
        elif frame.version > NEWEST_VERSION:
            raise Malformed(f"frames of version {frame.version} are not supported")
        elif frame.kind is FrameKind.DATA:
            return self._take_data(frame)
        elif frame.kind in REQUESTS and (described := self._reader.read(frame)):
            return self._configure(described, frame.kind)
        return []

    def _take_data(self, frame: RawFrame) -> list[PmuSample]:
        if self._configuration is None:
            self._on_discard("unconfigured", "data comes before its configuration")
            return []
        # Data that arrives before our DATA_ON may stop, so that command stays due.
        if self._started_at != -math.inf:
            self._started_at = None
        if not self._held:
            if len(frame.body) == self._configuration.data_bytes:
                sample = read_data(frame, self._configuration)
                if self._changing in (None, changing := _change_bits(sample)):
                    self._changing = changing
                    return [sample]
            # Ask at once, unless the device has just sent its configuration.
            if self._changing is not None:
                self._asked_at = -math.inf
        if len(self._held) == MOST_HELD_FRAMES:
            self._held.popleft()
            self._on_discard("unconfigured", "data waits in vain for a new configuration")
        self._held.append(frame)
        return []

    def _configure(self, new: StreamConfiguration, kind: FrameKind) -> list[PmuSample]:
        old = self._configuration
        if old is not None and kind not in (self._kind, self._wanted):
            # Kinds of frame differ in names or channels even if nothing has changed.
            same_counts = [s.changes for s in old.stations] == [s.changes for s in new.stations]
            if kind is FrameKind.CONFIGURATION_1 or (same_counts and not self._held):
                return []
        if old is not None and new == old:
            # Keep the object, so that callers can detect a change by identity.
            new = old
        else:
            self._changing = None
            self._started_at = -math.inf
        self._configuration, self._kind = new, kind
        self._requests = self._every_request()
        held, self._held = self._held, deque()
        return [sample for frame in held if (sample := self._release(frame, old or new, new))]

    def _release(
        self, frame: RawFrame, old: StreamConfiguration, new: StreamConfiguration
    ) -> PmuSample | None:
        """Decode a buffered frame, if exactly one of the two configurations fits its size."""
        fitting = {id(c): c for c in (old, new) if c.data_bytes == len(frame.body)}
        try:
            if len(fitting) == 1:
                sample = read_data(frame, *fitting.values())
                if sample.configuration is new:
                    self._changing = _change_bits(sample)
                return sample
            self._on_discard("unconfigured", "it is not known which configuration a data frame has")
        except Malformed as error:
            self._on_discard("malformed", str(error))
        self._changing = None
        return None


def _change_bits(sample: PmuSample) -> list[bool]:
    return [bool(block.stat & CONFIGURATION_CHANGE) for block in sample.blocks]
