"""Takes each record of a worker from its bytes to the confirmed delivery of its results.

`work` runs for several records at once. `publish` then runs in the records' order, and once it
returns, the source acknowledges the record.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

from lavgrid import InputError
from lavgrid._service import decode_snapshot, peek_grid
from lavstream.errors import cause_of
from lavstream.estimation import Estimated, estimate_snapshot
from lavstream.halves import Halves
from lavstream.health import LiveHealth
from lavstream.messages import RejectedMessage, rejected_message
from lavstream.monitor.state.overview import Overview
from lavstream.worker.analysis.scheduler import AnalysisScheduler
from lavstream.worker.display_cache import DisplayCache
from lavstream.worker.meter_orders import MeterOrders
from lavstream.worker.metrics import Metrics, Refusal
from lavstream.worker.notices import Notices
from lavstream.worker.ports import STALE, Record, ResultSink, Undeliverable
from lavstream.worker.solver_pool import SolverPool, TimeLimitExceeded

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Accepted:
    """A record that has an estimate."""

    scheduler: AnalysisScheduler
    estimated: Estimated
    started: float
    """When the work on it began, in seconds since 1970."""


@dataclass(frozen=True)
class Rejected:
    """A record that is answered with a rejection."""

    message: RejectedMessage
    kind: Refusal = "rejected"


@dataclass(frozen=True)
class Skipped:
    """A record of a grid that this worker does not serve."""

    grid: str


RecordOutcome = Accepted | Rejected | Skipped


@dataclass(frozen=True)
class SnapshotProcessor:
    """The worker's `Handler`: it answers each record with an estimate and flags, or a rejection."""

    grids: Mapping[str, AnalysisScheduler]
    """A reload replaces an entry. A snapshot stays with the one that it started on."""
    solvers: SolverPool
    sink: ResultSink
    metrics: Metrics
    displays: DisplayCache = field(default_factory=DisplayCache)
    overview: Overview = field(default_factory=Overview)
    notices: Notices = field(default_factory=Notices)
    halves: Halves = field(default_factory=Halves)
    waits: bool = False
    """Whether a snapshot waits for its leverage plan, in place of taking an interim one."""
    health: LiveHealth = field(default_factory=LiveHealth)
    _orders: MeterOrders = field(init=False, default_factory=MeterOrders)

    def __post_init__(self) -> None:
        for name, scheduler in self.grids.items():
            self._orders.add(name, scheduler.grid.estimator.meters)

    async def work(self, record: Record) -> RecordOutcome:
        """Decode and estimate a record in a solver thread. Any error becomes a rejection."""
        if record.fault:
            kind: Refusal = "stale" if record.fault.startswith(STALE) else "rejected"
            return _rejection(record, record.fault, self._grid_of(record), kind)
        try:
            return await self.solvers.run(lambda: self._estimate(record))
        except Exception as error:
            reason = _reason(error)
        name = await asyncio.to_thread(self._grid_of, record)
        if name is not None and name not in self.grids:
            return Skipped(name)
        return _rejection(record, reason, name)

    def _estimate(self, record: Record) -> RecordOutcome:
        started, snapshot = time.time(), decode_snapshot(record.value)
        if (scheduler := self.grids.get(snapshot.grid)) is None:
            return Skipped(snapshot.grid)
        grid, meters = scheduler.grid, scheduler.grid.estimator.meters
        snapshot = self.halves.checked(snapshot.grid, self._orders.fitted(snapshot, meters), meters)
        age, max_age = started - snapshot.time.timestamp(), grid.settings.max_age
        if 0 < max_age < age:
            reason = f"{STALE} the snapshot is {age:.3f} s old, and max_age is {max_age:g} s"
            return _rejection(record, reason, snapshot.grid, "stale")
        if 0 < max_age < -age:
            reason = f"the snapshot is dated {-age:.0f} s ahead, and max_age is {max_age:g} s"
            return _rejection(record, reason, snapshot.grid)
        solve = partial(scheduler.estimate, wait=True) if self.waits else scheduler.estimate
        answer = estimate_snapshot(snapshot, record.source, record.value, solve)
        if isinstance(answer, RejectedMessage):
            return Rejected(answer)
        self.displays.of(grid)  # After a reload this reads a file, so it is done in this thread.
        return Accepted(scheduler, answer, started)

    async def publish(self, record: Record, outcome: RecordOutcome) -> None:
        """Deliver and count what `work` returned. An undeliverable estimate becomes a rejection."""
        if isinstance(outcome, Skipped):
            self.metrics.skipped()
            self.notices.skipped(outcome.grid, self.grids)
        elif isinstance(outcome, Rejected):
            await self._reject(outcome)
        else:
            await self._deliver(record, outcome)

    async def _deliver(self, record: Record, accepted: Accepted) -> None:
        scheduler, estimated = accepted.scheduler, accepted.estimated
        result, meters = estimated.result, scheduler.grid.estimator.meters
        try:
            shown = self.overview.has_report(result.grid, result.flags.topology)
            scheduler.on_result(result, record.source, shown)
            self.overview.on_sender(result.grid, record.replayed)
            self.overview.on_result(record.source, result, meters.ids, record.timestamp)
            await self.sink.deliver(estimated.estimate, estimated.flags)
        except Exception as error:
            await self._reject(_rejection(record, _reason(error), result.grid))
        else:
            self._count(record, accepted)

    async def _reject(self, rejected: Rejected) -> None:
        message = rejected.message
        await self.sink.reject(message)
        self.metrics.rejected(message.grid, rejected.kind)
        cause = "it is older than max_age" if rejected.kind == "stale" else message.reason
        log.warning("a snapshot was rejected: %s", cause)

    def _count(self, record: Record, accepted: Accepted) -> None:
        result, settings = accepted.estimated.result, accepted.scheduler.grid.settings
        self.metrics.estimated(result, record.timestamp)
        self.notices.estimated(result)
        meters = accepted.scheduler.grid.estimator.meters
        self.health.add(result, meters, settings.model, settings.zero_injection)
        if record.timestamp and (settings.estimator, settings.solver) == ("lav", "linprog"):
            self.notices.paced(accepted.started - record.timestamp, result.estimate.solve_seconds)

    def _grid_of(self, record: Record) -> str | None:
        """The grid that a record names, or else that of its key, or else the only one served."""
        if named := peek_grid(record.value):
            return named
        if (key := record.key.decode(errors="replace")) in self.grids:
            return key
        return next(iter(self.grids)) if len(self.grids) == 1 else None


def _rejection(
    record: Record, reason: str, grid: str | None, kind: Refusal = "rejected"
) -> Rejected:
    return Rejected(rejected_message(reason, record.source, record.value, grid), kind)


def _reason(error: Exception) -> str:
    """The text of a rejection. A bug is rejected too: retrying it would block later records."""
    if isinstance(error, InputError | TimeLimitExceeded | Undeliverable):
        return str(error)
    log.error("a snapshot could not be estimated", exc_info=error)
    return f"internal error: {cause_of(error)}"
