"""A worker's Prometheus metrics. docs/reference/metrics.md lists them."""

import math
import time
from collections.abc import Collection
from typing import Literal, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, disable_created_metrics

from lavgrid import Result
from lavgrid._service import Quality, Status
from lavgrid.health import HealthReport, MeterHealth

Reload = Literal["loaded", "unchanged", "refused"]
Refusal = Literal["rejected", "stale"]

NO_GRID = ""
"""The label for all grids that are not served, so that input cannot add series."""

LIST_GAUGES = {
    "leverage": "leverage_meters",
    "critical": "critical_meters",
    "dropped": "dropped_meters",
    "downweighted": "downweighted_meters",
    "exposed": "exposed_meters",
    "missing": "missing_meters",
    "unknown": "unknown_meters",
    "bad": "bad_meters",
    "ambiguous": "ambiguous_groups",
    "jumped": "jumped_meters",
    "unobservable_buses": "unobservable_buses",
    "dead_buses": "dead_buses",
    "doubtful_buses": "doubtful_buses",
    "suspect_branches": "suspect_branches",
}
"""For each list in the flags, the gauge of its length."""

FAULT_KINDS = (
    *("bias", "drift", "frozen", "noisy", "reversed", "scale", "intermittent"),
    *("network", "wholesale"),
)
"""A meter's findings; a wrong value in the model; and too much disagreement to blame anything."""

FRAME_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.04, 0.1, 0.25, 0.5, 1, 2.5, 10, 60)
ANALYSIS_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100, 300)


class Metrics:
    """A worker's metrics, in a registry of their own.

    Args:
        grids: The names of the grids served. Their series exist from the start.
    """

    def __init__(self, grids: Collection[str]) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = registry = CollectorRegistry()

        def counter(name: str, text: str, *labels: str) -> Counter:
            return Counter(name, text, ["grid", *labels], "lavstream", registry=registry)

        def gauge(name: str, text: str, labels: tuple[str, ...] = ("grid",)) -> Gauge:
            return Gauge(name, text, labels, "lavstream", registry=registry)

        def histogram(name: str, text: str, buckets: tuple[float, ...]) -> Histogram:
            return Histogram(name, text, ["grid"], "lavstream", registry=registry, buckets=buckets)

        self._snapshots = counter("snapshots", "Snapshots, by what came of them.", "outcome")
        self._estimates = counter("estimates", "Estimates, by how far to trust them.", "quality")
        self._analyses = counter("leverage_analyses", "Configurations analysed.")
        self._failures = counter("leverage_failures", "Analyses that raised or were killed.")
        self._lav_skipped = counter("lav_skipped", "Estimates that fast made without LAV.")
        self._fallbacks = counter("solver_fallbacks", "Solves that interior left to linprog.")
        self._reloads = counter("model_reloads", "Readings of the files on SIGHUP.", "outcome")
        self._solve = histogram("solve_seconds", "From the values to the state.", FRAME_BUCKETS)
        self._latency = histogram(
            "latency_seconds", "From a snapshot's Kafka timestamp to delivery.", FRAME_BUCKETS
        )
        self._analysis = histogram("leverage_seconds", "The time of an analysis.", ANALYSIS_BUCKETS)
        self._last = gauge("last_estimate_timestamp_seconds", "When the last estimate went out.")
        self._pending = gauge("analysis_pending", "1 if the last flags said pending.")
        self._misfit = gauge("chi_square_ratio", "The last chi-square over its degrees of freedom.")
        self._lists = {
            name: gauge(series, f"The length of {name} in the last flags.")
            for name, series in LIST_GAUGES.items()
        }
        self._faults = gauge("lasting_faults", "Faults that have not ended.", ("grid", "finding"))
        self._unchecked = gauge("unchecked_meters", "Meters whose health cannot be judged.")
        self.analyses_due = gauge("leverage_analyses_due", "Analyses waiting or under way.")
        self.outages_due = gauge("contingencies_due", "Outages yet to be analysed ahead of time.")
        self.lag = gauge("consumer_lag", "Snapshots that wait in this worker's partitions.", ())
        self.ready = gauge("ready", "1 if /readyz says so.", ())

        self._snapshots.labels(NO_GRID, "skipped")
        self._snapshots.labels(NO_GRID, "rejected")
        for grid in grids:
            for outcome in (*get_args(Status), *get_args(Refusal)):
                self._snapshots.labels(grid, outcome)
            for quality in get_args(Quality):
                self._estimates.labels(grid, quality)
            for outcome in get_args(Reload):
                self._reloads.labels(grid, outcome)
            for kind in FAULT_KINDS:
                self._faults.labels(grid, kind)
            for metric in (
                *(self._analyses, self._failures, self._solve, self._latency, self._analysis),
                self._lav_skipped,
                *(self._fallbacks, self._last, self._pending, self.analyses_due, self.outages_due),
                *(self._misfit, self._unchecked, *self._lists.values()),
            ):
                metric.labels(grid)

    def estimated(self, result: Result, sent: float | None) -> None:
        """Count a delivered result. `sent` is its snapshot's timestamp, in seconds since 1970."""
        grid, estimate, now = result.grid, result.estimate, time.time()
        self._snapshots.labels(grid, estimate.status).inc()
        if estimate.quality:
            self._estimates.labels(grid, estimate.quality).inc()
        chi_square, freedom = estimate.chi_square, estimate.degrees_of_freedom
        self._misfit.labels(grid).set(
            chi_square / freedom if chi_square is not None and freedom else math.nan
        )
        self._solve.labels(grid).observe(estimate.solve_seconds)
        if sent is not None and sent > 0:
            self._latency.labels(grid).observe(max(0.0, now - sent))  # Clocks differ.
        self._fallbacks.labels(grid).inc(estimate.fallbacks)
        self._lav_skipped.labels(grid).inc(bool(estimate.quality) and not estimate.iterations)
        self._last.labels(grid).set(now)
        self._pending.labels(grid).set(result.flags.analysis == "pending")
        for name, gauge in self._lists.items():
            gauge.labels(grid).set(len(getattr(result.flags, name)))

    def judged(self, grid: str, report: HealthReport) -> None:
        """Count a report's faults. Causes that tie count once, and meters out of use not at all."""
        kinds: dict[int | None, str] = {None: "wholesale"} if report.wholesale else {}
        excused = {meter.rank for meter in report.meters if meter.rank and not meter.in_use}
        for fault in report.faults:
            if fault.until is None and fault.rank not in excused:
                word = fault.finding if isinstance(fault, MeterHealth) else "network"
                kinds.setdefault(fault.rank, word)
        for kind in FAULT_KINDS:
            self._faults.labels(grid, kind).set([*kinds.values()].count(kind))
        self._unchecked.labels(grid).set(sum(m.finding == "unchecked" for m in report.meters))

    def rejected(self, grid: str | None, kind: Refusal) -> None:
        """Count a rejected snapshot. `grid` is None if that is not known."""
        self._snapshots.labels(grid or NO_GRID, kind).inc()

    def skipped(self) -> None:
        """Count a snapshot of a grid that is not served."""
        self._snapshots.labels(NO_GRID, "skipped").inc()

    def analysed(self, grid: str, seconds: float) -> None:
        """Count a leverage analysis that took `seconds`."""
        self._analyses.labels(grid).inc()
        self._analysis.labels(grid).observe(seconds)

    def analysis_failed(self, grid: str) -> None:
        """Count a leverage analysis that raised, or whose process died."""
        self._failures.labels(grid).inc()

    def reloaded(self, grid: str, outcome: Reload) -> None:
        """Count a reading of a grid's files on SIGHUP."""
        self._reloads.labels(grid, outcome).inc()
