"""Starts and stops the demo's broker, worker process, publisher and consumer."""

import json
import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TypeVar

import numpy as np

from lavgrid import Snapshot
from lavgrid.simulation import Frame
from lavstream.demo.outputs import GridResult, Outputs
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.embedded import embedded_broker
from lavstream.kafka.publisher import snapshot_publisher
from lavstream.kafka.security import Security
from lavstream.messages import ReportMessage

T = TypeVar("T")

NETWORK = "ieee14"
METERS = Path(__file__).with_name("meters.csv")
COORDINATES = METERS.with_name("coordinates.csv")
GUARDED, ALONE, PLAIN = "ieee14", "ieee14-alone", "ieee14-plain"
GRIDS = {GUARDED: "", ALONE: "lookback = 0", PLAIN: 'policy = "keep"'}
"""The worker serves one grid under three names, each with these settings, to compare them."""

RESULT_TIMEOUT_SECONDS = 120
"""The first result waits for the worker to start, which is slow on a busy machine."""
STOP_SECONDS = 30


@dataclass(frozen=True)
class FrameResult:
    """A simulated frame, and what the worker published for it."""

    frame: Frame
    by_grid: dict[str, GridResult]
    report: ReportMessage
    """The guarded grid's leverage report for this frame's topology."""
    new_reports: int
    """The number of leverage reports that this frame caused on the guarded grid."""

    def error(self, grid: str) -> float:
        """The largest distance of a bus's estimated voltage from the true one, in per unit."""
        estimate = self.by_grid[grid].estimate
        angle = np.radians(np.array(estimate.va_deg, float))
        voltage = np.array(estimate.vm_pu, float) * np.exp(1j * angle)
        return float(abs(voltage - self.frame.voltage).max())


@dataclass(frozen=True)
class Pipeline:
    cluster: Cluster
    http: str
    outputs: Outputs
    _publish: Callable[[Snapshot], None]
    _worker: subprocess.Popen[bytes]
    _log: Path

    def send(self, frame: Frame) -> FrameResult:
        """Publish a frame to each grid, and wait for its results and its leverage reports."""
        outputs = self.outputs
        known = len(outputs.reports)
        for grid in GRIDS:
            self._publish(replace(frame.snapshot, grid=grid))
        by_grid = {g: self._wait(partial(outputs.take, g, frame.snapshot.id)) for g in GRIDS}
        for grid, grid_result in by_grid.items():
            if grid_result.estimate.status != "ok":
                raise RunError(f"the demo's estimate of {grid} is {grid_result.estimate.status}")
        reports = {
            grid: self._wait(partial(outputs.report, grid, grid_result.flags.topology))
            for grid, grid_result in by_grid.items()
        }
        new_reports = sum(report.grid == GUARDED for report in outputs.reports[known:])
        return FrameResult(frame, by_grid, reports[GUARDED], new_reports)

    def _wait(self, find: Callable[[], T | None]) -> T:
        deadline = time.monotonic() + RESULT_TIMEOUT_SECONDS
        while (found := find()) is None:
            if self._worker.poll() is not None:
                raise self._failure(f"exited with code {self._worker.returncode}")
            if time.monotonic() > deadline:
                raise self._failure(f"gave no answer in {RESULT_TIMEOUT_SECONDS} s")
            self.outputs.poll()
        return found

    def _failure(self, what: str) -> RunError:
        last = self._log.read_text(errors="replace").splitlines()[-1:]
        return RunError(". Its last log line: ".join([f"the demo's worker {what}", *last]))


@contextmanager
def running_pipeline() -> Iterator[Pipeline]:
    """Run the pipeline for a `with` block. The worker stops first, while it has a broker."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory(prefix="lavstream-demo-")))
        cluster, http = (
            Cluster(stack.enter_context(embedded_broker()), security=Security()),
            _free_address(),
        )
        config, log = folder / "lavstream.toml", folder / "worker.log"
        config.write_text(_config(cluster, http), encoding="utf-8")
        worker = stack.enter_context(_worker(config, log))
        publish = stack.enter_context(snapshot_publisher(cluster))
        outputs = stack.enter_context(closing(Outputs(cluster)))
        yield Pipeline(cluster, http, outputs, publish, worker, log)


def _config(cluster: Cluster, http: str) -> str:
    meters, places = (json.dumps(str(path), ensure_ascii=False) for path in (METERS, COORDINATES))
    files = f'network = "{NETWORK}"\nmeters = {meters}\ncoordinates = {places}\n'
    grids = (f"[grids.{grid}]\n{files}{settings}\n" for grid, settings in GRIDS.items())
    return "\n".join([f'broker = "{cluster.broker}"\nhttp = "{http}"\n', *grids])


def _free_address() -> str:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@contextmanager
def _worker(config: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    # The user's own settings would override ours, and send this worker to their real broker.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("LAVSTREAM_")}
    with log.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-m", "lavstream", "run", "--config", config],
            cwd=config.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        )
    try:
        yield process
    finally:
        try:
            process.terminate()
            process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            raise RunError(f"the demo's worker did not stop in {STOP_SECONDS} s") from None
        finally:
            process.kill()
            process.wait()
