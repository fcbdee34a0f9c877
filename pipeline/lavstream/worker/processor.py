"""The way of one snapshot, from its bytes to the broker's confirmation of what came of it.

`work` runs for several snapshots at once. `publish` then runs in each partition's order, and
once it returns, the snapshot's offset is committed.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field

from lavgrid import InputError, Result
from lavgrid.formats.snapshots.json_codec import decode_snapshot, peek_grid
from lavstream.messages import (
    EstimateMessage,
    FlagsMessage,
    estimate_message,
    flags_message,
    rejected_message,
)
from lavstream.monitor.state.overview import Overview
from lavstream.worker.analysis.scheduler import AnalysisScheduler
from lavstream.worker.display_cache import DisplayCache
from lavstream.worker.metrics import Metrics, Refusal
from lavstream.worker.notices import Notices
from lavstream.worker.solver_pool import SolverPool, TimeLimitExceeded
from lavstream.worker.transport.faust_source import Record
from lavstream.worker.transport.kafka_sink import KafkaSink, Undeliverable

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Estimated:
    scheduler: AnalysisScheduler
    result: Result
    messages: tuple[EstimateMessage, FlagsMessage]
    started: float


@dataclass(frozen=True)
class Rejected:
    grid: str | None
    reason: str
    kind: Refusal = "rejected"


@dataclass(frozen=True)
class Skipped:
    grid: str
    """One that this worker does not serve."""


RecordOutcome = Estimated | Rejected | Skipped


@dataclass(frozen=True)
class SnapshotProcessor:
    grids: Mapping[str, AnalysisScheduler]
    """A reload replaces an entry. A snapshot stays with the one that it started on."""
    solvers: SolverPool
    sink: KafkaSink
    metrics: Metrics
    displays: DisplayCache = field(default_factory=DisplayCache)
    overview: Overview = field(default_factory=Overview)
    notices: Notices = field(default_factory=Notices)

    async def work(self, record: Record) -> RecordOutcome:
        try:
            return await self.solvers.run(lambda: self._estimate(record))
        except Exception as error:
            reason = _reason(error)
        name = await asyncio.to_thread(self._grid_of, record)
        return Rejected(name, reason) if name is None or name in self.grids else Skipped(name)

    def _estimate(self, record: Record) -> RecordOutcome:
        started, snapshot = time.time(), decode_snapshot(record.value)
        if (scheduler := self.grids.get(snapshot.grid)) is None:
            return Skipped(snapshot.grid)
        age, max_age = started - snapshot.time.timestamp(), scheduler.grid.settings.max_age
        if 0 < max_age < age:
            reason = f"stale: the snapshot is {age:.3f} s old, and max_age is {max_age:g} s"
            return Rejected(snapshot.grid, reason, "stale")
        result = scheduler.estimate(snapshot)
        display, source = self.displays.of(scheduler.grid), record.source
        flows = display.flows(result) if scheduler.grid.settings.flows else None
        messages = estimate_message(result, source, flows), flags_message(result, source)
        return Estimated(scheduler, result, messages, started)

    async def publish(self, record: Record, outcome: RecordOutcome) -> None:
        if isinstance(outcome, Skipped):
            self.metrics.skipped()
            self.notices.skipped(outcome.grid, self.grids)
        elif isinstance(outcome, Rejected):
            await self._reject(record, outcome)
        else:
            switching = outcome.result.configuration.switching
            try:
                outcome.scheduler.on_result(outcome.result, record.source)
                self.overview.on_snapshot(record.source, record.value, record.timestamp, switching)
                await self.sink.deliver(*outcome.messages)
            except Exception as error:
                await self._reject(record, Rejected(outcome.result.grid, _reason(error)))
            else:
                self._count(record, outcome)

    async def _reject(self, record: Record, rejected: Rejected) -> None:
        message = rejected_message(rejected.reason, record.source, record.value, rejected.grid)
        await self.sink.reject(message)
        self.metrics.rejected(rejected.grid, rejected.kind)
        cause = "it is older than max_age" if rejected.kind == "stale" else message.reason
        log.warning("a snapshot was rejected: %s", cause)

    def _count(self, record: Record, estimated: Estimated) -> None:
        result, settings = estimated.result, estimated.scheduler.grid.settings
        self.metrics.estimated(result, record.timestamp)
        self.notices.estimated(result)
        if record.timestamp and (settings.estimator, settings.solver) == ("lav", "linprog"):
            self.notices.paced(estimated.started - record.timestamp, result.estimate.solve_seconds)

    def _grid_of(self, record: Record) -> str | None:
        """The grid that a record names, or else that of its key, or else the only one served."""
        if named := peek_grid(record.value):
            return named
        if (key := record.key.decode(errors="replace")) in self.grids:
            return key
        return next(iter(self.grids)) if len(self.grids) == 1 else None


def _reason(error: Exception) -> str:
    """Even a fault of ours is a rejection: it would come on every try, and block the partition."""
    if isinstance(error, InputError | TimeLimitExceeded | Undeliverable):
        return str(error)
    log.error("a snapshot could not be estimated", exc_info=error)
    return f"internal error: {error!r}"
