"""Unpacks Kafka's four codecs into a buffer of fixed size, so that input cannot fill the memory."""

import struct
from collections.abc import Callable
from typing import Any

import cramjam
import numpy as np

_XERIAL_MAGIC, _XERIAL_HEADER_BYTES = b"\x82SNAPPY\0", 16
"""Java's clients cut snappy data into blocks, under this header."""

_SMALL_BYTES = 1 << 20
"""Tried first: most batches fit, and a small buffer costs less to get."""


def unpack(codec: int, data: memoryview, limit: int) -> memoryview:
    """Decompress the records of one batch.

    Args:
        codec: Kafka's number for it, from 1 to 4.
        data: The compressed bytes.
        limit: The most bytes that they may become.
    Raises:
        ValueError: The codec is unknown, the data is damaged, or it unpacks to more than `limit`.
    """
    if codec not in _CODECS:
        raise ValueError(f"its compression has the unknown number {codec}")
    name, unpack_into = _CODECS[codec]
    for size in (min(_SMALL_BYTES, limit), limit):
        buffer = np.empty(size, np.uint8)  # Its pages take memory only once they are written.
        try:
            return buffer[: unpack_into(bytes(data), buffer)].data
        except (cramjam.DecompressionError, struct.error):
            continue
    raise ValueError(f"its {name} data is damaged, or unpacks to more than {limit >> 20} MB")


def _snappy_into(data: bytes, buffer: Any) -> int:
    if not data.startswith(_XERIAL_MAGIC):
        return cramjam.snappy.decompress_raw_into(data, buffer)
    at, written = _XERIAL_HEADER_BYTES, 0
    while at < len(data):
        (size,) = struct.unpack_from("!I", data, at)
        at += 4 + size
        written += cramjam.snappy.decompress_raw_into(data[at - size : at], buffer[written:])
    return written


_CODECS: dict[int, tuple[str, Callable[[bytes, Any], int]]] = {
    1: ("gzip", cramjam.gzip.decompress_into),
    2: ("snappy", _snappy_into),
    3: ("lz4", cramjam.lz4.decompress_into),
    4: ("zstd", cramjam.zstd.decompress_into),
}
