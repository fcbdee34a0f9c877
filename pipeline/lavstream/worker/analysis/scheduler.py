"""Schedules one model's leverage analyses, and publishes each configuration's report."""

import asyncio
import logging
import math
import time
from collections import deque
from collections.abc import Iterable
from functools import partial
from pathlib import Path

from lavgrid import Configuration, LeverageReport, Result, Snapshot
from lavgrid._service import Cache, Changes, changes, recall_plans_from
from lavstream.messages import Origin, rejected_message, report_parts
from lavstream.worker.analysis.admission import AdmissionPolicy
from lavstream.worker.analysis.backlog import AnalysisRequest, Backlog
from lavstream.worker.analysis.contingencies import OutageQueue
from lavstream.worker.analysis.disk_cache import DiskCache
from lavstream.worker.analysis.memory_cache import ReportCache
from lavstream.worker.analysis.process import AnalysisFailed, AnalysisProcess
from lavstream.worker.loaded_grid import LoadedGrid
from lavstream.worker.metrics import Metrics
from lavstream.worker.ports import ResultSink, Undeliverable

log = logging.getLogger(__name__)

ATTEMPTS = 3
"""A process may die by chance, but a configuration that always kills it must be given up."""

REMEMBERED_FAILURES = 256
REMEMBERED_REPORTS = 4096

REPEAT_SECONDS = 600.0
"""The report in force is sent again after this time, so that the topic may delete old reports."""

FORGOTTEN_SECONDS = 5.0
"""The same, for a report that the worker's own page no longer holds."""

STEADY_BYTES = 32 << 20
"""For the reports of steady configurations, which no number of transient ones can evict."""


class AnalysisScheduler:
    """Estimates with the plans that exist, and has the missing ones made in the background.

    Args:
        grid: The model.
        sink: Where leverage reports go, and the rejections that say why there is none.
        metrics: Counts the analyses and their failures.
    """

    def __init__(self, grid: LoadedGrid, sink: ResultSink, metrics: Metrics) -> None:
        self.grid, self._sink, self._metrics = grid, sink, metrics
        folder, ahead = grid.settings.cache_dir, grid.settings.contingencies
        self._steady_reports = ReportCache(STEADY_BYTES)
        self._outages = OutageQueue(grid.estimator.network) if ahead else None
        self._disk = DiskCache(Path(folder), grid.digest) if folder else None
        of_outages = None if self._outages is None else self._outages.reports
        caches = self._steady_reports, of_outages, self._disk
        # Not a method: the estimator would then refer to us, and outlive a reload in a cycle.
        recall_plans_from(grid.estimator, partial(_recall, [c for c in caches if c is not None]))
        self._backlog = Backlog()
        self._admission = AdmissionPolicy(self._backlog)
        self._reported: Cache[float] = Cache(REMEMBERED_REPORTS)
        """By topology, when its report was sent. 0 if it is due, and infinity if it cannot be."""
        self._given_up: deque[str] = deque(maxlen=REMEMBERED_FAILURES)
        self._analysing: str | None = None
        self._analysing_outage = False
        self._wanted = asyncio.Event()
        self.idle = asyncio.Event()
        """Set while no report is due."""
        self.idle.set()

    def due(self) -> int:
        """The number of analyses that wait or are under way."""
        return len(self._backlog) + (self._analysing is not None)

    def outages_due(self) -> int:
        """The number of outages that are still to be analysed ahead of time."""
        return len(self._outages or ()) + self._analysing_outage

    def estimate(self, snapshot: Snapshot, wait: bool = False) -> Result:
        """Estimate with the cached leverage plan, or unless `wait` an interim one. Use a thread.

        Raises:
            InputError: The snapshot does not fit the network or the meters.
        """
        return self.grid.estimator.estimate(snapshot, wait=wait, flows=self.grid.settings.flows)

    def on_result(self, result: Result, source: Origin, shown: bool = True) -> None:
        """Queue the analyses and reports that a result calls for.

        Args:
            result: The latest result.
            source: Where its snapshot was read.
            shown: Whether the worker's page holds the report of its configuration.
        """
        topology, was_steady = result.flags.topology, self._admission.steady
        sent = self._reported.get(topology)
        if sent and time.monotonic() > sent + (REPEAT_SECONDS if shown else FORGOTTEN_SECONDS):
            self._reported.put(topology, sent := 0.0)
        lacking = result.flags.analysis == "pending" or not sent
        wanted = lacking and topology != self._analysing and topology not in self._given_up
        self._admission.on_result(result, source, wanted)
        steady = self._admission.steady
        if self._outages is not None and steady is not None and steady is not was_steady:
            self._outages.follow(steady)
        if self._backlog:
            self.idle.clear()
        if self._backlog or self._outages:
            self._wanted.set()

    async def run(self) -> None:
        """Analyse the backlog, and outages whenever it is empty, until cancelled."""
        async with AnalysisProcess(self.grid.recipe) as process:
            while True:
                if self._backlog:
                    request = self._backlog.take()
                    self._analysing = request.topology
                    await self._handle(request, process)
                    self._analysing = None
                    continue
                self.idle.set()
                if self._outages:
                    await self._analyse_outage(self._outages, process)
                else:
                    self._wanted.clear()
                    await self._wanted.wait()

    async def _handle(self, request: AnalysisRequest, process: AnalysisProcess) -> None:
        if request.topology in self._given_up:
            return
        name = self.grid.name
        try:
            report = await self._report(request, process)
            await asyncio.to_thread(self._keep, report, request.steady, quiet=not self._backlog)
            if not self._reported.get(report.topology):
                self._reported.put(report.topology, math.inf)
                change = await self._changes(request, report, process)
                for part in await asyncio.to_thread(report_parts, report, name, changes=change):
                    await self._sink.deliver(part)
                self._reported.put(report.topology, time.monotonic())
        except (AnalysisFailed, Undeliverable) as error:
            which = f"topology {request.topology}" if request.topology else "the steady topology"
            reason = f"no leverage report for {which}: {error}"
            log.error("grid %s: %s", name, reason)
            await self._sink.reject(rejected_message(reason, request.source, b"", name))

    async def _report(self, request: AnalysisRequest, process: AnalysisProcess) -> LeverageReport:
        """The report, with its plan in the estimator."""
        estimator = self.grid.estimator
        if estimator.is_analysed(request.topology):
            return await asyncio.to_thread(estimator.analyse, request.configuration)
        report = await self._analyse(request, process)
        if not estimator.is_analysed(report.topology):
            await asyncio.to_thread(estimator.adopt, report)
            self._metrics.analysed(self.grid.name, report.seconds)
        return report

    async def _analyse(self, request: AnalysisRequest, process: AnalysisProcess) -> LeverageReport:
        for _ in range(ATTEMPTS):
            try:
                return await process.analyse(request.configuration)
            except AnalysisFailed as error:
                self._failed(failure := error)
        if request.topology:
            self._given_up.append(request.topology)
        raise failure

    def _keep(self, report: LeverageReport, steady: bool, quiet: bool) -> None:
        if steady:
            self._steady_reports.put(report)
        if self._disk is not None and (steady or quiet):
            self._disk.put(report)

    async def _changes(
        self, request: AnalysisRequest, report: LeverageReport, process: AnalysisProcess
    ) -> Changes | None:
        if (before := request.before) is None:
            return None
        try:
            known = await process.analyse(before) if isinstance(before, Configuration) else before
        except AnalysisFailed as error:
            self._failed(error)
            return None
        return None if known.topology == report.topology else changes(known, report)

    async def _analyse_outage(self, outages: OutageQueue, process: AnalysisProcess) -> None:
        self._analysing_outage = True
        try:
            report = await process.analyse(outages.take())
            self._metrics.analysed(self.grid.name, report.seconds)
            outages.spend(await asyncio.to_thread(outages.reports.put, report))
        except AnalysisFailed as error:
            self._failed(error)  # It is tried again if the outage happens.
        self._analysing_outage = False

    def _failed(self, error: AnalysisFailed) -> None:
        log.warning("grid %s: an analysis failed: %s", self.grid.name, error)
        self._metrics.analysis_failed(self.grid.name)


def _recall(caches: Iterable[ReportCache | DiskCache], topology: str) -> LeverageReport | None:
    """The report with this fingerprint, from the first cache that has it."""
    return next(filter(None, (cache.get(topology) for cache in caches)), None)
