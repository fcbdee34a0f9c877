"""The interface for sending a feed's snapshots, and the sink that prints them.

The sink for Kafka is `lavstream.kafka.publisher.SnapshotPublisher`.
"""

import asyncio
import sys
from collections.abc import Callable, Sequence
from typing import Protocol

from lavgrid import Snapshot
from lavgrid._service import encode_snapshot


class SnapshotSink(Protocol):
    """Where a feed's snapshots go."""

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        """Send snapshots in order, and return once all have arrived. Given none, only connect.

        Raises:
            Undelivered: Sending failed, and may succeed later.
            RunError: Sending can never succeed.
        """

    async def close(self) -> None:
        """Release the connection."""


def json_line(snapshot: Snapshot) -> bytes:
    """Encode a snapshot as one line of a JSON Lines file, with its line end."""
    return encode_snapshot(snapshot) + b"\n"


class StandardOutput:
    """A `SnapshotSink` that writes one line of JSON for each snapshot, or one binary message.

    Args:
        binary: Encodes a snapshot in the binary form.
    """

    def __init__(self, binary: Callable[[Snapshot], bytes] | None = None) -> None:
        self._encode = binary or json_line

    async def deliver(self, snapshots: Sequence[Snapshot]) -> None:
        # In a thread, so that a slow reader does not make the sources seem silent.
        lines = b"".join(map(self._encode, snapshots))
        await asyncio.to_thread(self._write, lines)

    async def close(self) -> None:
        pass

    @staticmethod
    def _write(lines: bytes) -> None:
        sys.stdout.buffer.write(lines)
        sys.stdout.buffer.flush()
