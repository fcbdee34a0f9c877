"""Addresses of PMUs and PDCs: parsing them, and opening their sockets."""

import asyncio
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from lavgrid import Fault, InputError
from lavstream.feeds.c37118.frames import IDCODES
from lavstream.kafka.cluster import split_address

_TRANSPORTS = {"tcp": socket.SOCK_STREAM, "udp": socket.SOCK_DGRAM}

Address = tuple[str, int]


@dataclass(frozen=True)
class PmuSource:
    """The address and id code of one stream. The transport is tcp, udp or listen."""

    transport: str
    host: str
    port: int
    idcode: int
    data_address: Address | None = None
    """The local UDP address to which the device sends its data, if any."""

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.transport}://{host}:{self.port}/{self.idcode}"

    @property
    def takes_commands(self) -> bool:
        return self.transport != "listen"

    async def open(self) -> socket.socket:
        """Return a non-blocking socket for commands, connected. Raises OSError."""
        loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
        found = await loop.getaddrinfo(self.host, self.port, type=_TRANSPORTS[self.transport])
        for family, kind, _, _, address in sorted(found, key=lambda each: each[0]):
            sock = socket.socket(family, kind)
            try:
                sock.setblocking(False)
                await loop.sock_connect(sock, address)
            except OSError as error:
                sock.close()
                failure = error
            except asyncio.CancelledError:
                sock.close()
                raise
            else:
                return sock
        raise failure


def parse_sources(addresses: Sequence[str], idcodes: Sequence[int]) -> list[PmuSource]:
    """Parse the sources given on the command line.

    Args:
        addresses: Each is HOST:PORT, optionally after tcp://, udp:// or listen://. A
            +listen://HOST:PORT after it gives the local address to which its data comes.
        idcodes: One id code for all addresses, or one for each.
    Returns:
        The sources, in the order given.
    Raises:
        InputError: An address or id code is invalid, a source is repeated, or the counts differ.
    """
    if len(idcodes) not in (1, len(addresses)):
        raise InputError(Fault("--idcode: give one for all sources, or one for each"))
    sources: dict[tuple[object, ...], PmuSource] = {}
    for place, address in enumerate(addresses):
        source = _parse(address, idcodes[place % len(idcodes)])
        keys: list[tuple[object, ...]] = [(str(source),)]
        keys += [(source.data_address, source.idcode)] * bool(source.data_address)
        if any(sources.setdefault(key, source) is not source for key in keys):
            raise InputError(Fault(f"{address!r} is given twice"))
    return list(dict.fromkeys(sources.values()))


def _parse(address: str, idcode: int) -> PmuSource:
    device, plus, local = address.partition("+listen://")
    transport, _, place = device.rpartition("://")
    transport = transport.lower() or "tcp"
    if transport not in _TRANSPORTS and (transport != "listen" or plus):
        raise InputError(Fault(f"{address!r} starts with none of tcp://, udp:// and listen://"))
    if idcode not in IDCODES:
        raise InputError(Fault(f"--idcode: {idcode} is not from 0 to {IDCODES[-1]}"))
    first = _host_and_port(place, address)
    data = _host_and_port(local, address) if plus else first if transport == "listen" else None
    return PmuSource(transport, *first, idcode, data)


def _host_and_port(place: str, address: str) -> Address:
    try:
        host, port = split_address(place, "source")
        host.encode("idna")
    except (InputError, UnicodeError):
        raise InputError(Fault(f"{address!r} is not HOST:PORT")) from None
    if not port:
        raise InputError(Fault(f"{address!r} needs a port other than 0"))
    return host, port
