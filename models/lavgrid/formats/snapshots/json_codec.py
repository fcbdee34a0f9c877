"""The JSON encoding of a snapshot, as one message or one line of a file."""

import codecs
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from lavgrid.errors import Fault, InputError
from lavgrid.formats.snapshots.fields import SCHEMA, WireSnapshot, WireTap, check_fields
from lavgrid.formats.snapshots.json_limits import MOST_BYTES, check_nesting, check_size
from lavgrid.formats.tabular.cells import plain_spaces
from lavgrid.formats.tabular.text import FilePath, faults_in, stream_lines
from lavgrid.grid.switching import Switching, Tap
from lavgrid.measurement.meter_order import as_floats
from lavgrid.measurement.snapshot import Packed, Snapshot

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LONGEST_INTEGER_DIGITS = 300
"""A longer integer might overflow when converted, so it is parsed as a float, possibly infinite."""


class _Addressed(msgspec.Struct):
    grid: str


_SNAPSHOT = msgspec.json.Decoder(WireSnapshot)
_ADDRESS = msgspec.json.Decoder(_Addressed)
_NOT_DECODED = (msgspec.DecodeError, UnicodeError, RecursionError)


class SnapshotLine(NamedTuple):
    """One snapshot of a file, or the reason why it cannot be read.

    Attributes:
        line: The line on which it starts, counted from 1.
        payload: The text of that line.
        snapshot: The snapshot, or the error.
    """

    line: int
    payload: bytes
    snapshot: Snapshot | InputError


def decode_snapshot(payload: bytes) -> Snapshot:
    """Decode a snapshot from JSON.

    Args:
        payload: One JSON object in UTF-8.
    Returns:
        The snapshot. Its readings and names are not yet checked against any meters or network.
    Raises:
        InputError: The payload is too large or not JSON, or fields are missing, misspelt or of the
            wrong type.
    """
    wire = _decode(payload)
    values = wire.values if isinstance(wire.values, dict) else {}
    # One byte is found far sooner than two.
    if not payload.isascii() or (b"\\" in payload and b"\\u" in payload):
        values = {plain_spaces(name): value for name, value in values.items()}
    return Snapshot(
        values=values,
        packed=_packed(wire),
        switching=Switching(
            open=wire.open or (),
            closed=wire.closed or (),
            open_ends={branch: _label(bus) for branch, bus in (wire.open_ends or {}).items()},
            taps={name: Tap(tap.ratio, tap.shift_deg) for name, tap in (wire.taps or {}).items()},
            shunts=wire.shunts or {},
            uncertain=wire.uncertain or (),
        ),
        invalid=tuple(plain_spaces(str(name)) for name in wire.invalid or ()),
        grid=wire.grid,
        time=read_time(wire.time),
        id=wire.id,
        caveats=wire.caveats or (),
    )


def peek_grid(payload: bytes) -> str | None:
    """Read only the grid's name from a message, whatever else is wrong with it.

    Args:
        payload: One JSON object in UTF-8.
    Returns:
        The name, or None if the message is not JSON or names no grid.
    """
    try:
        return _ADDRESS.decode(payload).grid or None
    except _NOT_DECODED:
        try:
            check_size(payload)
            check_nesting(payload)
            return msgspec.convert(_parse(payload), _Addressed).grid or None
        except (InputError, msgspec.ValidationError):
            return None


def encode_snapshot(snapshot: Snapshot) -> bytes:
    """Encode a snapshot as JSON.

    Args:
        snapshot: The snapshot, in its plain or compact form.
    Returns:
        One line of UTF-8, without a line end. A reading that is not finite becomes null.
    """
    switching, packed = snapshot.switching, snapshot.packed
    wire = WireSnapshot(
        grid=snapshot.grid,
        time=format_time(snapshot.time),
        values=packed.numbers.tolist() if packed else dict(snapshot.values),
        meter_order=packed.meter_order if packed else None,
        open=switching.open or None,
        closed=switching.closed or None,
        open_ends={branch: str(bus) for branch, bus in switching.open_ends.items()} or None,
        taps={name: WireTap(t.ratio, t.shift_deg) for name, t in switching.taps.items()} or None,
        shunts=dict(switching.shunts) or None,
        uncertain=switching.uncertain or None,
        invalid=snapshot.invalid or None,
        caveats=snapshot.caveats or None,
        id=snapshot.id,
        schema=SCHEMA,
    )
    return msgspec.json.encode(wire, enc_hook=lambda numpy_value: numpy_value.tolist())


def format_time(time: datetime) -> str:
    """Format a time as RFC 3339 in UTC, with no more decimals than it needs."""
    text = time.astimezone(UTC).replace(tzinfo=None).isoformat(timespec="microseconds")
    return text.rstrip("0").rstrip(".") + "Z"


def scan_snapshots(source: FilePath | io.BufferedReader) -> Iterator[SnapshotLine]:
    """Each line of a file or a stream, good or bad. Raises InputError if it cannot be read."""
    if not isinstance(source, io.BufferedReader):
        with faults_in(source), Path(source).open("rb") as stream:
            yield from scan_snapshots(stream)
        return
    for line, payload in stream_lines(source, MOST_BYTES):
        try:
            yield SnapshotLine(line, payload, decode_snapshot(payload))
        except InputError as error:
            yield SnapshotLine(line, payload, error)


def _decode(payload: bytes) -> WireSnapshot:
    """Try three decoders, the fastest first. Only the last one's errors are reported."""
    check_size(payload)
    with suppress(*_NOT_DECODED):
        return _SNAPSHOT.decode(payload)
    check_nesting(payload)
    with suppress(*_NOT_DECODED, InputError):  # This accepts the sender's extra fields.
        return check_fields(msgspec.json.decode(payload))
    return check_fields(_parse(payload))  # This accepts NaN, and numbers beyond a float.


def _packed(wire: WireSnapshot) -> Packed | None:
    if isinstance(wire.values, dict):
        return None
    return Packed(str(wire.meter_order), as_floats(wire.values))


def _parse(payload: bytes) -> Any:
    if not payload.strip():
        raise InputError(Fault("the snapshot is empty"))
    try:
        text = payload.removeprefix(codecs.BOM_UTF8).decode()
        document = json.loads(text, parse_int=_integer)
        if "\\u" in text:
            msgspec.json.encode(document)  # Fails on half a surrogate pair, as a result would.
    except json.JSONDecodeError as error:
        cause = f"the snapshot is not JSON: {error.msg.removesuffix(' at')} at character"
        raise InputError(Fault(f"{cause} {error.pos + 1}")) from None
    except UnicodeError:
        raise InputError(Fault("the snapshot is not valid UTF-8")) from None
    return document


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) <= _LONGEST_INTEGER_DIGITS else float(digits)


def _label(bus: str | int | float) -> str:
    return str(int(bus) if isinstance(bus, float) and bus.is_integer() else bus)


def read_time(given: str | float) -> datetime:
    """Read the time field of a message.

    Args:
        given: RFC 3339 with a time zone, or seconds since 1970.
    Returns:
        The time in UTC.
    Raises:
        InputError: The value is not a time, or has no zone.
    """
    try:
        if not isinstance(given, str):
            return _EPOCH + timedelta(seconds=given)
        time = msgspec.convert(given, datetime)
        if time.tzinfo is not None:
            return time.astimezone(UTC)
        cause = f"{given!r} has no time zone: add Z for UTC, or an offset such as +01:00"
    except (ValueError, OverflowError, msgspec.ValidationError):
        cause = (
            f"{given!r:.40} is not a time: give RFC 3339, such as 2026-01-05T12:00:00Z, "
            "or a number of seconds (not milliseconds) since 1970"
        )
    raise InputError(Fault(cause, "time"))
