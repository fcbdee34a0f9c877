"""Local UDP ports, each of which may take the frames of several streams."""

import asyncio
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from lavstream.feeds.c37118.sources import Address

Receiver = Callable[[bytes], None]


class _Port(asyncio.DatagramProtocol):
    def __init__(self) -> None:
        self.receivers: dict[int, Receiver] = {}
        self.expected: set[int] = set()
        self.transport: asyncio.BaseTransport | None = None

    def datagram_received(self, data: bytes, _: object) -> None:
        idcode = int.from_bytes(data[4:6])
        if receiver := self.receivers.get(idcode):
            receiver(data)
        elif self.receivers and idcode not in self.expected:
            # Any stream's session counts it as foreign, or joins it to the start of its frame.
            next(iter(self.receivers.values()))(data)


class DatagramPorts:
    """Binds each address once, and hands each datagram to the stream that has its id code."""

    def __init__(self) -> None:
        self._ports: dict[Address, _Port] = {}
        self._binding = asyncio.Lock()

    @asynccontextmanager
    async def listening(
        self, address: Address, idcode: int, receiver: Receiver
    ) -> AsyncIterator[None]:
        """Call `receiver` with a stream's datagrams during the block. Raises OSError."""
        port = self._ports.setdefault(address, _Port())
        async with self._binding:
            if port.transport is None:
                family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
                port.transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                    lambda: port, address, family=family
                )
        port.expected.add(idcode)
        port.receivers[idcode] = receiver
        try:
            yield
        finally:
            del port.receivers[idcode]

    def close(self) -> None:
        for port in self._ports.values():
            if port.transport:
                port.transport.close()
