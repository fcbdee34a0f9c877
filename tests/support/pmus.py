"""C37.118 frames packed straight from the standard's tables, and a device that sends them.

Nothing here uses the product's encoder.
"""

import asyncio
import cmath
import math
import struct
from contextlib import asynccontextmanager

from lavstream.feeds.c37118.frames import FrameKind
from lavstream.feeds.c37118.session import Session

IDCODE = 7
SECOND = 1_767_225_600
"""2026-01-01T00:00:00Z."""

DATA, CFG1, CFG2, CFG3 = 0, 2, 3, 5
DATA_OFF, DATA_ON, SEND_CFG1, SEND_CFG2, SEND_CFG3 = 1, 2, 4, 5, 6


def _crc_of_byte(crc):
    for _ in range(8):
        crc = (crc << 1 ^ 0x1021 * (crc >> 15)) & 0xFFFF
    return crc


_CRC = [_crc_of_byte(byte << 8) for byte in range(256)]


def sealed(content):
    """With its size set and a checksum added."""
    content, crc = content[:2] + (len(content) + 2).to_bytes(2) + content[4:], 0xFFFF
    for byte in content:
        crc = (crc << 8 & 0xFFFF) ^ _CRC[crc >> 8 ^ byte]
    return content + crc.to_bytes(2)


def frame(kind, body, idcode=IDCODE, second=SECOND, fraction=0, version=1):
    header = struct.pack(">BBHHII", 0xAA, kind << 4 | version, 0, idcode, second, fraction)
    return sealed(header + body)


def station(name="A", phasors=("V",), analogs=(), digitals=(), form=0b1111, unit=1, pad=b" "):
    """Its part of frame 1 or 2, at 50 Hz. A phasor whose name starts with I is a current."""
    words = math.ceil(len(digitals) / 16)
    names = [*phasors, *analogs, *digitals, *[""] * (16 * words - len(digitals))]
    return b"".join(
        [
            name.encode().ljust(16, pad),
            struct.pack(">5H", 1, form, len(phasors), len(analogs), words),
            *(each.encode().ljust(16, pad) for each in names),
            *(bytes([each.startswith("I")]) + unit.to_bytes(3) for each in phasors),
            b"\x01\0\0\x01" * len(analogs),
            b"\0\0\xff\xff" * words,
            struct.pack(">HH", 1, 0),
        ]
    )


def configuration(*stations, kind=CFG2, time_base=1_000_000, rate=50, **header):
    stations = stations or [station()]
    body = struct.pack(">IH", time_base, len(stations)) + b"".join(stations)
    return frame(kind, body + struct.pack(">h", rate), **header)


def block(*phasors, stat=0, analogs=(), words=(), hz=50.0):
    """In floats, polar. A phasor is a complex number, or its magnitude and degrees."""
    polar = [(p[0], math.radians(p[1])) if type(p) is tuple else cmath.polar(p) for p in phasors]
    floats = [*(part for pair in polar for part in pair), hz, 0.0, *analogs]
    return struct.pack(f">H{len(floats)}f{len(words)}H", stat, *floats, *words)


def data(tick, *blocks, **header):
    """At 50 frames a second. Without blocks, one phasor whose magnitude is the tick."""
    second, fraction = divmod(tick * 20_000, 1_000_000)
    body = b"".join(blocks or [block(tick)])
    return frame(DATA, body, second=SECOND + second, fraction=fraction, **header)


class Listener:
    """A session, and all that has come of it."""

    def __init__(self, *received, idcode=IDCODE, wanted=FrameKind.CONFIGURATION_2):
        self.samples, self.losses, self.reasons = [], [], []
        self.session = Session(idcode, wanted, self._lose)
        self.receive(*received)

    def receive(self, *received):
        for piece in received:
            self.samples += self.session.receive(piece)

    @property
    def magnitudes(self):
        return [abs(sample.blocks[0].phasors[0]) for sample in self.samples]

    def _lose(self, loss, why):
        self.losses.append(loss)
        self.reasons.append(why)


class Device(asyncio.Protocol, asyncio.DatagramProtocol):
    """Answers commands on loopback. `replies` has, for a command, what to send each time."""

    def __init__(self, replies):
        self._replies = {command: iter(each) for command, each in replies.items()}
        self.commands, self.connection, self._peer = [], None, None

    @asynccontextmanager
    async def serving(self, transport="tcp"):
        """Gives its address as the command line takes it."""
        loop = asyncio.get_running_loop()
        if transport == "tcp":
            door = await loop.create_server(lambda: self, "127.0.0.1", 0)
            port = door.sockets[0].getsockname()[1]
        else:
            door, _ = await loop.create_datagram_endpoint(lambda: self, ("127.0.0.1", 0))
            port = door.get_extra_info("sockname")[1]
        try:
            yield f"{transport}://127.0.0.1:{port}"
        finally:
            door.close()
            if self.connection:
                self.connection.close()

    def connection_made(self, transport):
        self.connection = transport

    def datagram_received(self, received, peer):
        self._peer = peer
        self.data_received(received)

    def data_received(self, received):
        for start in range(0, len(received), 18):
            request = received[start : start + 18]
            assert request == sealed(request[:-2])
            self.commands.append(command := int.from_bytes(request[14:16]))
            self.send(*next(self._replies.get(command, iter(())), ()))

    def send(self, *pieces):
        """None hangs up."""
        for piece in pieces:
            if piece is None:
                self.connection.close()
            elif self._peer:
                self.connection.sendto(piece, self._peer)
            else:
                self.connection.write(piece)
