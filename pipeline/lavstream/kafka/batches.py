"""Reads Kafka's record batches in place of aiokafka's reader, and never raises.

That reader raises at a bad checksum or at a header that is not UTF-8, so that its consumer never
gets past, and it unpacks a batch of any size. Here a batch that cannot be read gives records that
say why. Only our own header is read. The format is in Kafka's documentation, as "Record Batch".
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka.record.memory_records import MemoryRecords
from aiokafka.record.util import calc_crc32c

from lavgrid._service import binary_message
from lavstream.kafka.compression import unpack

LARGEST_BATCH_BYTES = 65 << 20
"""Unpacked. The largest snapshot fits."""

FETCH_BYTES = 8 << 20
"""Once this much of a fetch is unpacked, its other batches are left to be fetched again."""

MOST_FAULTS = 1000
"""Of a batch that cannot be read, this many offsets get a record. Each names the whole range."""

UNREADABLE = "unreadable"

_FRAME = struct.Struct("!qiib")
"""The first offset, the length of all that follows that field, the leader's epoch, the format."""
_HEADER = struct.Struct("!qiibIhiqqqhii")
_LENGTH_END, _CHECKED_FROM = 12, 21
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20

_SCHEMA_ID_BYTES = (4, 8)
"""A schema registry's client writes a zero and the schema's id before the message."""
_STARTS = (b"{", b"[", binary_message.MAGIC)


REPLAY = ("lavstream-replay", b"1")
"""A record's first header, if its snapshot comes from a file."""


class Entry(NamedTuple):
    """One record, with the fields that aiokafka's fetcher takes."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: tuple[tuple[str, bytes], ...] = ()
    timestamp_type: int = 0
    checksum: None = None


def why_unreadable(record: Any) -> str | None:
    """Why a record that a `Consumer` gave could not be read, or None if it could."""
    return next((cause.decode() for name, cause in record.headers if name == UNREADABLE), None)


def is_replayed(record: Any) -> bool:
    """Whether a record that a `Consumer` gave was sent from a file."""
    return REPLAY in record.headers


class Batches:
    """The batches of one partition in one fetch. The methods are those that aiokafka calls.

    Args:
        data: The bytes that the broker sent. The last batch may be cut short.
    """

    def __init__(self, data: bytes) -> None:
        self._data, self._at = memoryview(data), 0
        self._last: _Batch | None = None
        self._unpacked = 0

    def size_in_bytes(self) -> int:
        return len(self._data)

    def has_next(self) -> bool:
        unpacked = self._unpacked + (self._last.unpacked if self._last else 0)
        return unpacked < FETCH_BYTES and self._end_of(self._at) is not None

    def next_batch(self) -> "_Batch":
        start, end = self._at, self._end_of(self._at)
        assert end is not None
        following = _FRAME.unpack_from(self._data, end)[0] if self._end_of(end) else None
        self._unpacked += self._last.unpacked if self._last else 0
        self._at, self._last = end, _Batch(self._data[start:end], following)
        return self._last

    def _end_of(self, start: int) -> int | None:
        if start + _FRAME.size > len(self._data):
            return None
        end: int = start + _LENGTH_END + _FRAME.unpack_from(self._data, start)[1]
        return end if start + _FRAME.size <= end <= len(self._data) else None


class _Batch:
    """`following` is the first offset of the next batch, if the fetch holds it."""

    def __init__(self, data: memoryview, following: int | None) -> None:
        self._data, self._fault = data, ""
        self.base_offset, _, _, self._format = _FRAME.unpack_from(data)
        self.next_offset = self.base_offset + 1
        self.producer_id: int | None = None
        self.is_transactional = self.is_control_batch = False
        self.unpacked = 0
        self._entries = self._read()
        if self._format in (0, 1):
            return
        if self._format != 2 or len(data) < _HEADER.size:
            self._fault = "its header is damaged"
            return
        checksum, self._flags, last, *self._times, producer, _, _, self._count = (
            _HEADER.unpack_from(data)[4:]
        )
        if checksum == calc_crc32c(bytes(data[_CHECKED_FROM:])):
            self.next_offset, self.producer_id = self.base_offset + last + 1, producer
            self.is_transactional = bool(self._flags & _TRANSACTIONAL)
            self.is_control_batch = bool(self._flags & _CONTROL)
            return
        self._fault = "its checksum is wrong"
        # The damage may be in either count. Neither may make us skip a sound batch.
        size = max(1, min(last + 1, self._count))
        self.next_offset = following or self.base_offset + size

    def validate_crc(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Entry]:
        return self._entries

    def __next__(self) -> Entry:
        return next(self._entries)

    def _read(self) -> Iterator[Entry]:
        first = self.base_offset
        if not self._fault:
            try:
                for entry in self._parse() if self._format == 2 else self._parse_old():
                    first = entry.offset + 1
                    yield entry
            except ValueError as error:
                self._fault = str(error)
        if self._fault:
            cause = f"the batch of offsets {first} to {self.next_offset - 1} cannot be read"
            headers = ((UNREADABLE, f"{cause}: {self._fault}".encode()),)
            for offset in range(first, min(self.next_offset, first + MOST_FAULTS)):
                yield Entry(offset, -1, None, None, headers)

    def _parse(self) -> Iterator[Entry]:
        body, at = self._data[_HEADER.size :], 0
        if codec := self._flags & _CODEC:
            body = unpack(codec, body, LARGEST_BATCH_BYTES)
        self.unpacked = len(body)
        first_time, last_time = self._times
        for _ in range(self._count):
            size, start = _varint(body, at)
            time, field = _varint(body, start + 1)
            number, field = _varint(body, field)
            key, field = _bytes(body, field)
            value, field = _bytes(body, field)
            at, offset = start + size, self.base_offset + number
            if not (field < at <= len(body) and self.base_offset <= offset < self.next_offset):
                raise ValueError("a record in it is malformed")
            time = last_time if self._flags & _APPEND_TIME else first_time + time
            headers = _own_headers(body[field:at])
            yield Entry(offset, time, key, value and _without_schema_id(value), headers)

    def _parse_old(self) -> Iterator[Entry]:
        """The formats that Kafka wrote before 0.11, and no longer accepts since 4.0."""
        try:
            batch = MemoryRecords(bytes(self._data)).next_batch()
            records = list(batch) if batch.validate_crc() else None
        except Exception as error:
            raise ValueError("it is malformed") from error
        if records is None:
            raise ValueError("its checksum is wrong")
        for each in records:
            yield Entry(each.offset, each.timestamp or -1, each.key, each.value)


def _varint(data: memoryview, at: int) -> tuple[int, int]:
    """A zigzag number of variable length, and the position after it."""
    number = 0
    for count, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * count
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), at + count + 1
    raise ValueError("a record in it is malformed")


def _bytes(data: memoryview, at: int) -> tuple[bytes | None, int]:
    size, at = _varint(data, at)
    return (None, at) if size < 0 else (bytes(data[at : at + size]), at + size)


def _own_headers(data: memoryview) -> tuple[tuple[str, bytes], ...]:
    """Other senders' headers may hold anything, and are no reason to refuse a record."""
    with suppress(ValueError):
        count, at = _varint(data, 0)
        if count and _bytes(data, at)[0] == REPLAY[0].encode():
            return (REPLAY,)
    return ()


def _without_schema_id(value: bytes) -> bytes:
    if value[0] == 0:
        for size in reversed(_SCHEMA_ID_BYTES):
            # The high bytes of a long id are zeros. No message starts with one.
            if not any(value[1 : size - 3]) and value.startswith(_STARTS, 1 + size):
                return value[1 + size :]
    return value
