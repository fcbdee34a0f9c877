"""Reads snapshots in either form, JSON or binary, as single messages or from a stream."""

import io
from collections.abc import Iterator

from lavgrid.errors import InputError
from lavgrid.formats.binary_message import MAGIC, is_binary, peek_head, stream_messages
from lavgrid.formats.snapshots import json_codec
from lavgrid.formats.snapshots.binary_codec import decode_binary
from lavgrid.measurement.snapshot import Snapshot


def decode_snapshot(payload: bytes) -> Snapshot:
    """Decode a snapshot.

    Args:
        payload: One JSON object in UTF-8, or one binary message.
    Returns:
        The snapshot. Its readings and names are not yet checked against any meters or network.
    Raises:
        InputError: The payload is too large, damaged or in neither form, or fields are missing,
            misspelt or of the wrong type.
    """
    return decode_binary(payload) if is_binary(payload) else json_codec.decode_snapshot(payload)


def peek_grid(payload: bytes) -> str | None:
    """Read only the grid's name from a message, whatever else is wrong with it.

    Args:
        payload: One JSON object in UTF-8, or one binary message.
    Returns:
        The name, or None if the message cannot be read that far or names no grid.
    """
    return json_codec.peek_grid(peek_head(payload) if is_binary(payload) else payload)


def starts_binary(stream: io.BufferedReader) -> bool:
    """Whether a stream holds binary messages. A pipe may have given only their first byte yet."""
    start = stream.peek(len(MAGIC))[: len(MAGIC)]
    return bool(start) and MAGIC.startswith(start)


def scan_binary(stream: io.BufferedReader) -> Iterator[json_codec.SnapshotLine]:
    """Each binary message of a stream, good or bad, with its number in place of a line.

    Raises:
        InputError: The stream is so damaged that the next message cannot be found.
    """
    for number, payload in stream_messages(stream):
        try:
            yield json_codec.SnapshotLine(number, payload, decode_binary(payload))
        except InputError as error:
            yield json_codec.SnapshotLine(number, payload, error)
