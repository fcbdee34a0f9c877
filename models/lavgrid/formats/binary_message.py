"""The binary form of a message: its JSON, with the long lists moved into sections after it.

docs/reference/binary.md defines it. Snapshots, estimates and flags all use it.
"""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lavgrid.errors import Fault, InputError
from lavgrid.formats.snapshots.json_limits import MOST_BYTES, MOST_ITEMS

MAGIC = b"\x89LAV"
"""No text in UTF-8 starts like this, and no schema registry's framing does."""

VERSION = 1
MOST_SECTIONS = 64

SINGLES, DOUBLES, CORRECTIONS, DEFLATED = b"f", b"d", b"c", b"z"
"""The types of a section."""

CORRECTION = np.dtype([("place", "<u4"), ("value", "<f8")])

_DTYPES: dict[bytes, np.dtype[Any]] = {
    SINGLES: np.dtype("<f4"),
    DOUBLES: np.dtype("<f8"),
    CORRECTIONS: CORRECTION,
}
_PREFIX = struct.Struct("<4sHII")
"""The magic, the version, the length of the whole message, and that of its JSON."""
_SECTION = struct.Struct("<cBI")
"""The type, the length of the field's name, and the length of the data."""
_CHECKSUM = struct.Struct("<I")
_LEAST_BYTES = _PREFIX.size + _CHECKSUM.size


class Section(NamedTuple):
    """The data of one field. A dot in the name steps into an object, as in `flows.p_to_mw`."""

    field: str
    kind: bytes
    data: bytes | memoryview

    @classmethod
    def of_array(cls, field: str, kind: bytes, numbers: NDArray[Any]) -> "Section":
        """A section of SINGLES, DOUBLES or CORRECTIONS."""
        with np.errstate(over="ignore"):
            return cls(field, kind, numbers.astype(_DTYPES[kind], copy=False).tobytes())

    def array(self) -> NDArray[Any]:
        """View the data of a section that is not DEFLATED.

        Raises:
            InputError: Its length is no whole number of entries, or it has too many.
        """
        dtype = _DTYPES[self.kind]
        if len(self.data) % dtype.itemsize:
            cause = f"its {len(self.data)} bytes are not a multiple of {dtype.itemsize}"
            raise InputError(Fault(cause, self.field))
        if len(self.data) // dtype.itemsize > MOST_ITEMS:
            raise InputError(Fault(f"it has more than {MOST_ITEMS:,} numbers", self.field))
        return np.frombuffer(self.data, dtype)

    def inflated(self, limit: int) -> bytes:
        """The JSON of a DEFLATED section.

        Raises:
            InputError: The data is damaged, or unpacks to more than `limit` bytes.
        """
        inflater = zlib.decompressobj()
        try:
            text = inflater.decompress(self.data, limit + 1)
        except zlib.error:
            text = b""
        if len(text) > limit:
            cause = f"the message unpacks to more than {MOST_BYTES >> 20} MB"
            raise InputError(Fault(cause, self.field))
        if not inflater.eof or inflater.unused_data:
            raise InputError(Fault("its zlib data is damaged", self.field))
        return text


def is_binary(payload: bytes) -> bool:
    """Whether a message, or a file of them, starts as the binary form does."""
    return payload.startswith(MAGIC)


def join_message(head: bytes, sections: Iterable[Section]) -> bytes:
    """Build a binary message from its JSON and its sections."""
    parts: list[bytes | memoryview] = [head]
    for field, kind, data in sections:
        parts += _SECTION.pack(kind, len(field), len(data)), field.encode("ascii"), data
    length = _LEAST_BYTES + sum(map(len, parts))
    parts.insert(0, _PREFIX.pack(MAGIC, VERSION, length, len(head)))
    checksum = 0
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([*parts, _CHECKSUM.pack(checksum)])


def peek_head(payload: bytes) -> bytes:
    """The JSON of a binary message, with no check on the rest."""
    size = _PREFIX.unpack_from(payload)[3] if len(payload) >= _PREFIX.size else 0
    return payload[_PREFIX.size : _PREFIX.size + size]


def split_message(payload: bytes) -> tuple[bytes, list[Section]]:
    """Check a binary message, and take it apart. The sections' data is not copied.

    Returns:
        Its JSON, not yet parsed, and its sections.
    Raises:
        InputError: It is cut short, damaged, too large or of another version.
    """
    length = _length(payload)
    _, version, _, head_size = _PREFIX.unpack_from(payload)
    if version != VERSION:
        raise _fault("version", f"it is {version}, and only {VERSION} can be read")
    if length != len(payload):
        raise _fault("length", f"it is {length:,} bytes, but the message has {len(payload):,}")
    body = memoryview(payload)[: -_CHECKSUM.size]
    if zlib.crc32(body) != _CHECKSUM.unpack_from(payload, len(body))[0]:
        raise _fault("checksum", "it is wrong, so the message is damaged")
    at, sections = _PREFIX.size + head_size, list[Section]()
    if at > len(body):
        raise _fault("json_length", f"{head_size:,} bytes run past the end of the message")
    while at < len(body):
        if len(sections) == MOST_SECTIONS:
            raise _fault("sections", f"there are more than {MOST_SECTIONS}")
        section, at = _section(body, at)
        sections.append(section)
    return peek_head(payload), sections


def stream_messages(stream: io.BufferedReader) -> Iterator[tuple[int, bytes]]:
    """Read binary messages that follow one another, each as soon as it has arrived.

    Yields:
        Each one's number, from 1, and its bytes. The last may be cut short.
    Raises:
        InputError: No message starts where the last one ended, so the rest cannot be read.
    """
    number = 0
    while prefix := stream.read(_LEAST_BYTES):
        number += 1
        try:
            rest = _length(prefix) - _LEAST_BYTES if len(prefix) == _LEAST_BYTES else 0
        except InputError as error:
            cause = f"{error}; the rest of the file cannot be read"
            raise InputError(Fault(cause, line=number)) from None
        yield number, prefix + stream.read(rest)


def _length(start: bytes) -> int:
    if len(start) < _LEAST_BYTES:
        raise _fault("length", f"the message is cut short after {len(start)} bytes")
    magic, _, length, _ = _PREFIX.unpack_from(start)
    if magic != MAGIC:
        raise _fault("magic", f"expected the bytes {MAGIC.hex(' ')}, got {magic.hex(' ')}")
    if not _LEAST_BYTES <= length <= MOST_BYTES:
        limits = f"from {_LEAST_BYTES} bytes to {MOST_BYTES >> 20} MB"
        raise _fault("length", f"it is {length:,} bytes, and must be {limits}")
    return int(length)


def _section(body: memoryview, at: int) -> tuple[Section, int]:
    """The section that starts here, and the position after it."""
    name_start = at + _SECTION.size
    if name_start <= len(body):
        kind, name_size, size = _SECTION.unpack_from(body, at)
        start = name_start + name_size
        if start + size <= len(body):
            field = repr(bytes(body[name_start:start]))[2:-1]
            if kind not in (*_DTYPES, DEFLATED):
                raise InputError(Fault(f"its section has the unknown type 0x{kind.hex()}", field))
            return Section(field, kind, body[start : start + size]), start + size
    raise _fault("sections", f"the one at byte {at:,} runs past the end of the message")


def _fault(
    part: Literal["magic", "version", "length", "json_length", "sections", "checksum"], cause: str
) -> InputError:
    return InputError(Fault(cause, f"{part} of the binary form"))
