"""C37.118 framing: the common header, the checksum, and finding frames in a byte stream."""

import heapq
import re
import struct
from binascii import crc_hqx
from dataclasses import dataclass
from enum import IntEnum

_HEADER = struct.Struct(">BBHHII")
_SYNC = 0xAA
_START = re.compile(rb"\xaa(?=[\x00-\x5f]..)", re.DOTALL)
_START_BYTES = 4
_CHECKSUM_BYTES = 2
_SEARCH_EFFORT = 8
"""The most bytes checksummed for each byte received. It limits the cost of false headers."""

SMALLEST_FRAME = _HEADER.size + _CHECKSUM_BYTES
LARGEST_FRAME = 0xFFFF
LARGEST_BODY = LARGEST_FRAME - SMALLEST_FRAME
LOW_24_BITS = 0xFFFFFF
IDCODES = range(0x10000)
"""The standard reserves the first and last codes, but some devices use them."""


class Malformed(ValueError):
    """A frame has a valid checksum but invalid contents."""


class FrameKind(IntEnum):
    """The frame type, as coded in the SYNC word."""

    DATA = 0
    HEADER = 1
    CONFIGURATION_1 = 2
    CONFIGURATION_2 = 3
    COMMAND = 4
    CONFIGURATION_3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CONFIGURATION_1 = 4
    SEND_CONFIGURATION_2 = 5
    SEND_CONFIGURATION_3 = 6


REQUESTS = {
    FrameKind.CONFIGURATION_2: Command.SEND_CONFIGURATION_2,
    FrameKind.CONFIGURATION_3: Command.SEND_CONFIGURATION_3,
    FrameKind.CONFIGURATION_1: Command.SEND_CONFIGURATION_1,
}
"""In order of preference. CFG-1 is last: it lists what a device could send, not what it sends."""


@dataclass(frozen=True, slots=True)
class RawFrame:
    """One frame of any kind, with its header decoded and its body as bytes."""

    kind: FrameKind
    idcode: int
    body: bytes
    second: int = 0
    """Since 1970."""
    fraction: int = 0
    """The fraction of a second, in units of 1 / the configuration's time base."""
    time_quality: int = 0
    version: int = 1
    """1 for the standard of 2005, 2 for that of 2011."""

    def encode(self) -> bytes:
        size, kind = SMALLEST_FRAME + len(self.body), self.kind << 4 | self.version
        fraction = self.time_quality << 24 | self.fraction
        content = _HEADER.pack(_SYNC, kind, size, self.idcode, self.second, fraction) + self.body
        return content + _checksum(content).to_bytes(_CHECKSUM_BYTES)


def command_frame(command: Command, idcode: int, second: int) -> RawFrame:
    version = 2 if command is Command.SEND_CONFIGURATION_3 else 1
    return RawFrame(FrameKind.COMMAND, idcode, command.to_bytes(2), second, version=version)


class Framer:
    """Splits a byte stream into frames. It buffers less than the largest possible frame.

    Anything that looks like a header is a candidate, and the first to end in a valid checksum is
    the next frame. So corruption loses only the frame that it hits, even if it hits the size field.
    A candidate that does not directly follow a frame must also have the stream's id code; otherwise
    the bytes inside a frame would sometimes pass for a frame by chance.
    """

    def __init__(self, idcode: int) -> None:
        self._idcode = idcode.to_bytes(2)
        self._buffer = bytearray()
        # Offsets count from the start of the stream.
        self._buffer_start = self._searched = self._last_end = 0
        self._candidates: list[tuple[int, int]] = []
        self._effort_left = 0
        self.damaged = 0
        """The number of runs of bytes that were skipped between valid frames."""

    @property
    def buffered(self) -> int:
        return len(self._buffer)

    def feed(self, received: bytes) -> list[RawFrame]:
        buffer, base = self._buffer, self._buffer_start
        buffer += received
        for match in _START.finditer(buffer, max(0, self._searched - base)):
            at = match.start()
            if (size := int.from_bytes(buffer[at + 2 : at + 4])) >= SMALLEST_FRAME:
                heapq.heappush(self._candidates, (base + at + size, base + at))
        stream_end = base + len(buffer)
        self._searched = stream_end - _START_BYTES + 1

        saved = min(self._effort_left, _SEARCH_EFFORT * LARGEST_FRAME)
        self._effort_left = saved + _SEARCH_EFFORT * len(received)

        frames = []
        while self._candidates and self._candidates[0][0] <= stream_end:
            end, start = heapq.heappop(self._candidates)
            if start < self._last_end:
                continue
            follows, at = start == self._last_end, start - base
            if not follows:
                if buffer[at + 4 : at + 6] != self._idcode or end - start > self._effort_left:
                    continue
                self._effort_left -= end - start
            content = bytes(buffer[at : end - base])
            if _checksum(content) == 0:
                frames.append(_decode(content))
                self.damaged += not follows
                self._last_end = end

        self._buffer_start = max(self._last_end, stream_end - LARGEST_FRAME + 1)
        del buffer[: self._buffer_start - base]
        return frames


def _checksum(content: bytes) -> int:
    """CRC-CCITT, which is zero for content that ends in its own."""
    return crc_hqx(content, 0xFFFF)


def _decode(content: bytes) -> RawFrame:
    _, kind, _, idcode, second, fraction = _HEADER.unpack_from(content)
    body = content[_HEADER.size : -_CHECKSUM_BYTES]
    return RawFrame(
        FrameKind(kind >> 4),
        idcode,
        body,
        second,
        fraction & LOW_24_BITS,
        fraction >> 24,
        kind & 0xF,
    )
