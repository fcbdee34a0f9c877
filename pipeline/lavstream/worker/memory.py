"""A worker's source and sink within one process, for a page that needs no broker."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from lavstream.messages import Message, RejectedMessage
from lavstream.settings import Settings
from lavstream.worker.loaded_grid import LoadedGrid
from lavstream.worker.ports import Handler, Record
from lavstream.worker.processor import SnapshotProcessor
from lavstream.worker.service import serve

log = logging.getLogger(__name__)

MOST_WAITING = 64
"""Records that wait for a solver. Beyond them a file waits too, and a device's oldest is lost."""


class Inbox:
    """The records that wait for the worker.

    Attributes:
        not_ready_reason: Gives the reason why no records can arrive at present, or None.
    """

    def __init__(self) -> None:
        self.records: asyncio.Queue[Record] = asyncio.Queue(MOST_WAITING)
        self.not_ready_reason: Callable[[], str | None] = lambda: None

    def offer(self, record: Record) -> None:
        """Add a live record at once. If too many wait, the oldest gives way."""
        if self.records.full():
            self.records.get_nowait()
            self.records.task_done()
            log.warning("snapshots come faster than they are estimated: some are not shown")
        self.records.put_nowait(record)


@dataclass(frozen=True)
class Supply:
    """Where a worker's snapshots come from.

    Attributes:
        fill: Puts records in the inbox, and returns if they come to an end.
        stored: Whether they are from a file. Each then waits for its leverage plan, so that the
            results are those of `lavstream estimate`.
    """

    fill: Callable[[Inbox], Awaitable[None]]
    stored: bool = False


def serve_in_memory(settings: Settings, grid: LoadedGrid, supply: Supply) -> None:
    """Run a worker for one grid until SIGTERM or SIGINT, also once its snapshots have ended.

    Args:
        settings: The worker's. Those of Kafka are not used.
        grid: The grid that they name, already loaded.
        supply: The snapshots.
    Raises:
        RunError: The HTTP port is taken, or a part of the worker failed.
    """

    def new_source(_: Settings, handler: Handler[Any], in_flight: int) -> MemorySource:
        assert isinstance(handler, SnapshotProcessor)
        overview = handler.overview

        async def fill(inbox: Inbox) -> None:
            if supply.stored:
                overview.on_replay(grid.name, ended=False)
            await supply.fill(inbox)
            await inbox.records.join()
            overview.on_replay(grid.name, ended=True)
            log.info("the snapshots have ended; the page stays up until Ctrl-C")

        return MemorySource(fill, replace(handler, waits=supply.stored), in_flight)

    serve(settings, new_source, MemorySink, [grid])


class MemorySource:
    """A `RecordSource` that works on several records at once, and publishes them in order.

    Args:
        fill: Puts records in the inbox.
        handler: Answers them.
        in_flight: The most records to work on at once.
    """

    stuck_reason = None

    def __init__(
        self, fill: Callable[[Inbox], Awaitable[None]], handler: Handler[Any], in_flight: int
    ) -> None:
        self._fill, self._handler, self._inbox = fill, handler, Inbox()
        self._room = asyncio.Semaphore(in_flight)
        self._started: asyncio.Queue[tuple[Record, asyncio.Task[Any]]] = asyncio.Queue()
        self._tasks: list[asyncio.Future[None]] = []

    @property
    def fault(self) -> BaseException | None:
        ended = (task.exception() for task in self._tasks if task.done() and not task.cancelled())
        return next(filter(None, ended), None)

    @property
    def not_ready_reason(self) -> str | None:
        return self._inbox.not_ready_reason() if self._tasks else "starting"

    def lag(self) -> int:
        return self._inbox.records.qsize()

    async def start(self) -> None:
        steps = self._fill(self._inbox), self._work(), self._publish()
        self._tasks = [asyncio.ensure_future(step) for step in steps]

    async def drain(self, deadline: float) -> None:
        """Stop at once. Results live only in this process, so there is nothing to finish for."""
        while not self._started.empty():
            self._tasks.append(self._started.get_nowait()[1])
        for task in self._tasks:
            task.cancel()
        with suppress(TimeoutError):
            async with asyncio.timeout_at(deadline):
                await asyncio.gather(*self._tasks, return_exceptions=True)

    async def _work(self) -> None:
        while await self._room.acquire():
            record = await self._inbox.records.get()
            self._started.put_nowait((record, asyncio.create_task(self._handler.work(record))))

    async def _publish(self) -> None:
        while True:
            record, outcome = await self._started.get()
            await self._handler.publish(record, await outcome)
            self._inbox.records.task_done()
            self._room.release()


class MemorySink:
    """A `ResultSink` whose only destination is the function that it is given."""

    not_ready_reason = restart_reason = None

    def __init__(self, delivered: Callable[[Message], None]) -> None:
        self._delivered = delivered

    async def connect(self) -> None:
        pass

    async def watch(self) -> None:
        await asyncio.Event().wait()

    async def deliver(self, *messages: Message) -> None:
        for message in messages:
            self._delivered(message)

    async def reject(self, message: RejectedMessage) -> None:
        self._delivered(message)

    async def close(self) -> None:
        pass
