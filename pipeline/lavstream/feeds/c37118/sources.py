"""Addresses of PMUs and PDCs: parsing them, and opening their sockets."""

import asyncio
import socket
from collections.abc import Sequence
from dataclasses import dataclass

from lavgrid import Fault, InputError
from lavstream.feeds.c37118.frames import IDCODES
from lavstream.kafka.cluster import split_address

_TRANSPORTS = {"tcp": socket.SOCK_STREAM, "udp": socket.SOCK_DGRAM, "listen": socket.SOCK_DGRAM}


@dataclass(frozen=True)
class PmuSource:
    """The address and id code of one stream. The transport is tcp, udp or listen."""

    transport: str
    host: str
    port: int
    idcode: int

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.transport}://{host}:{self.port}/{self.idcode}"

    @property
    def takes_commands(self) -> bool:
        return self.transport != "listen"

    async def open(self) -> socket.socket:
        """Return a non-blocking socket, connected or bound. Raises OSError."""
        loop, failure = asyncio.get_running_loop(), OSError("the host has no address")
        found = await loop.getaddrinfo(self.host, self.port, type=_TRANSPORTS[self.transport])
        for family, kind, _, _, address in sorted(found, key=lambda each: each[0]):
            sock = socket.socket(family, kind)
            try:
                sock.setblocking(False)
                if self.takes_commands:
                    await loop.sock_connect(sock, address)
                else:
                    sock.bind(address)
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
        addresses: Each is HOST:PORT, optionally after tcp://, udp:// or listen://.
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
        key = source.transport, source.host, source.port, source.takes_commands and source.idcode
        if sources.setdefault(key, source) is not source:
            raise InputError(Fault(f"{address!r} is given twice"))
    return list(sources.values())


def _parse(address: str, idcode: int) -> PmuSource:
    transport, _, place = address.rpartition("://")
    transport = transport.lower() or "tcp"
    if transport not in _TRANSPORTS:
        raise InputError(Fault(f"{address!r} starts with none of tcp://, udp:// and listen://"))
    if idcode not in IDCODES:
        raise InputError(Fault(f"--idcode: {idcode} is not from 0 to {IDCODES[-1]}"))
    try:
        host, port = split_address(place, "source")
        host.encode("idna")
    except (InputError, UnicodeError):
        raise InputError(Fault(f"{address!r} is not HOST:PORT")) from None
    if not port:
        raise InputError(Fault(f"{address!r} needs a port other than 0"))
    return PmuSource(transport, host, port, idcode)
