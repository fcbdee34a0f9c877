"""A TCP server that streams simulated PMUs by C37.118, and answers command frames."""

import logging
import math
import selectors
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Self

from lavgrid.simulation import Frame
from lavstream.errors import RunError, cause_of
from lavstream.feeds.c37118 import frames
from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.configuration_frames import configuration_frames
from lavstream.feeds.c37118.data import MICROSECONDS, data_frame
from lavstream.feeds.c37118.frames import REQUESTS, Command, FrameKind, Framer
from lavstream.feeds.c37118.simulated import SimulatedPmus
from lavstream.feeds.c37118.sources import PmuSource

log = logging.getLogger(__name__)

MOST_CLIENTS = 64
SEND_TIMEOUT_SECONDS = 2.0
"""A client that blocks a send for this long is dropped, so that it cannot stall the others."""

_HEADER_TEXT = b"Simulated by lavstream"


@dataclass
class _Stream:
    idcode: int
    configuration: StreamConfiguration
    receivers: set[socket.socket] = field(default_factory=set)


class PmuServer:
    """Serves one stream at each address, with id codes counted from 1.

    Args:
        pmus: The simulated PMUs.
        addresses: A host and port for each of their streams.
    """

    def __init__(self, pmus: SimulatedPmus, addresses: Sequence[tuple[str, int]]) -> None:
        self._pmus, self._addresses = pmus, addresses
        self._streams = [_Stream(*each) for each in enumerate(pmus.configurations, start=1)]
        self._selector = selectors.DefaultSelector()
        self._clients: dict[socket.socket, Framer] = {}

    @contextmanager
    def listening(self) -> Iterator[Self]:
        """Listen on all addresses for the length of a `with` block.

        Raises:
            RunError: An address cannot be bound.
        """
        with ExitStack() as stack:
            stack.enter_context(self._selector)
            stack.callback(self._close_clients)
            for (host, port), stream in zip(self._addresses, self._streams, strict=True):
                family = socket.AF_INET6 if ":" in host else socket.AF_INET
                try:
                    listener = stack.enter_context(
                        socket.create_server((host, port), family=family)
                    )
                except (OSError, TypeError) as error:
                    raise RunError(
                        f"cannot serve C37.118 on {host}:{port}: {cause_of(error)}"
                    ) from None
                listener.setblocking(False)
                self._selector.register(listener, selectors.EVENT_READ, (listener, stream))
                log.info(
                    "serving %s", PmuSource("tcp", host, listener.getsockname()[1], stream.idcode)
                )
            yield self

    def serve(self, simulated: Iterable[Frame]) -> Iterator[Frame]:
        """Send each frame at the next reporting instant, once every stream has a receiver.

        Args:
            simulated: The simulator's frames.
        Yields:
            Each frame after it is sent, with its snapshot's time set to that instant.
        """
        while not all(stream.receivers for stream in self._streams):
            self._poll(None)
        rate, tick = self._streams[0].configuration.rate, 0
        for frame in simulated:
            tick = max(tick + 1, math.ceil(time.time() * rate))
            # Use monotonic time, so that setting the clock back does not stall the stream.
            due = time.monotonic() + min(tick / rate - time.time(), 1 / rate)
            self._poll(0)
            while (left := due - time.monotonic()) > 0:
                self._poll(left)
            time_us = (tick * MICROSECONDS + rate // 2) // rate
            samples = self._pmus.samples(frame.snapshot, time_us)
            for stream, sample in zip(self._streams, samples, strict=True):
                content = data_frame(sample, stream.idcode).encode()
                for client in list(stream.receivers):
                    self._send(client, stream, content)
            when = datetime.fromtimestamp(0, UTC) + timedelta(microseconds=time_us)
            yield replace(frame, snapshot=replace(frame.snapshot, time=when))

    def _poll(self, timeout: float | None) -> None:
        for key, _ in self._selector.select(timeout):
            connection, stream = key.data
            try:
                if connection not in self._clients:
                    self._accept(connection, stream)
                elif received := connection.recv(frames.LARGEST_FRAME):
                    for frame in self._clients[connection].feed(received):
                        self._handle_command(connection, stream, frame)
                else:
                    self._drop(connection, stream)
            except OSError:
                self._drop(connection, stream)

    def _accept(self, listener: socket.socket, stream: _Stream) -> None:
        client, _ = listener.accept()
        if len(self._clients) >= MOST_CLIENTS * len(self._streams):
            client.close()
            return
        client.settimeout(SEND_TIMEOUT_SECONDS)
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._clients[client] = Framer(stream.idcode)
        self._selector.register(client, selectors.EVENT_READ, (client, stream))

    def _handle_command(
        self, client: socket.socket, stream: _Stream, frame: frames.RawFrame
    ) -> None:
        if frame.kind is not FrameKind.COMMAND or client not in self._clients:
            return
        if frame.idcode != stream.idcode:
            log.warning("a command is for id code %d, and not %d", frame.idcode, stream.idcode)
            return
        command, now, replies = int.from_bytes(frame.body[:2]), int(time.time()), []
        if command == Command.DATA_ON:
            stream.receivers.add(client)
        elif command == Command.DATA_OFF:
            stream.receivers.discard(client)
        elif command == Command.SEND_HEADER:
            replies.append(frames.RawFrame(FrameKind.HEADER, stream.idcode, _HEADER_TEXT, now))
        for kind, request in REQUESTS.items():
            if command == request:
                replies += configuration_frames(stream.configuration, kind, stream.idcode, now)
        self._send(client, stream, b"".join(reply.encode() for reply in replies))

    def _send(self, client: socket.socket, stream: _Stream, content: bytes) -> None:
        try:
            client.sendall(content)
        except OSError:
            self._drop(client, stream)

    def _close_clients(self) -> None:
        for client in self._clients:
            client.close()

    def _drop(self, client: socket.socket, stream: _Stream) -> None:
        if self._clients.pop(client, None):
            stream.receivers.discard(client)
            self._selector.unregister(client)
            client.close()
