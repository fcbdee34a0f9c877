"""The interfaces between a worker's core and its transport: a source of records, and a sink."""

from dataclasses import dataclass
from typing import Protocol, TypeVar

from lavstream.messages import Message, Origin, RejectedMessage

T = TypeVar("T")

STALE = "stale:"
"""How the reason starts for which an old snapshot is rejected."""


@dataclass(frozen=True)
class Record:
    """One snapshot as it was received, not yet decoded."""

    source: Origin
    """Where it was read. Its results repeat this."""
    key: bytes
    value: bytes
    timestamp: float | None
    """When it was sent, in seconds since 1970, if the transport knows."""
    fault: str | None = None
    """Why the transport has no snapshot to give here. It is rejected with this reason."""
    replayed: bool = False
    """Whether its sender says that it comes from a file."""


class Undeliverable(Exception):
    """The sink will never accept this message, however often it is sent."""


class Handler(Protocol[T]):
    """What a source does with each record, in two steps."""

    async def work(self, record: Record) -> T:
        """Compute a record's outcome. It may run for several records at once."""

    async def publish(self, record: Record, outcome: T) -> None:
        """Publish what `work` returned, in the records' order. On return, the record is done."""


class RecordSource(Protocol):
    """Passes records to a `Handler`, and acknowledges each once it is published."""

    @property
    def fault(self) -> BaseException | None:
        """The error that stopped the source for good, or None."""

    @property
    def not_ready_reason(self) -> str | None:
        """Why no records can arrive at present, or None if they can."""

    @property
    def stuck_reason(self) -> str | None:
        """What the source should be doing and is not, or None. If it lasts, restart."""

    def lag(self) -> int:
        """The number of records that are known to wait for this worker."""

    async def start(self) -> None:
        """Begin to pass records to the handler."""

    async def drain(self, deadline: float) -> None:
        """Take no more records, finish those in flight by `deadline` (loop time), and stop."""


class ResultSink(Protocol):
    """Where a worker's messages go. Sending returns only once the message is stored."""

    @property
    def not_ready_reason(self) -> str | None:
        """Why messages cannot be delivered at present, or None if they can."""

    @property
    def restart_reason(self) -> str | None:
        """Why only a restart would let messages be delivered, or None."""

    async def connect(self) -> None:
        """Wait until the destination can be reached, however long that takes."""

    async def watch(self) -> None:
        """Keep `not_ready_reason` up to date while nothing is sent. Runs until cancelled."""

    async def deliver(self, *messages: Message) -> None:
        """Send messages, and retry until each is confirmed.

        Raises:
            Undeliverable: One of them can never be accepted.
        """

    async def reject(self, message: RejectedMessage) -> None:
        """Send a rejection. There is nothing to send in its place, so this never gives up."""

    async def close(self) -> None:
        """Release the connections."""
