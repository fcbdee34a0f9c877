"""Parts of the service in this process, for what a whole worker cannot be made to do."""

import asyncio
import socket
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from lavgrid import Configuration, Switching
from lavstream.errors import RunError
from lavstream.kafka.cluster import Cluster
from lavstream.kafka.publisher import snapshot_publisher
from lavstream.messages import KafkaSource
from lavstream.settings import GridSettings
from lavstream.worker.analysis.admission import STEADY_SNAPSHOTS
from lavstream.worker.analysis.scheduler import ATTEMPTS, AnalysisScheduler
from lavstream.worker.loaded_grid import load_grid
from lavstream.worker.metrics import Metrics
from support.brokers import PATIENCE_SECONDS
from support.field import reference_case
from support.pmu_case import METERS


def test_an_analysis_that_always_raises_is_told_once_and_given_up():
    grid = load_grid("g", GridSettings("ieee14", str(METERS)))
    impossible = Configuration(Switching(open=("1-99",)))
    flags = SimpleNamespace(topology="t", analysis="pending")
    result = SimpleNamespace(flags=flags, configuration=impossible)
    rejections, metrics = [], Metrics(["g"])

    async def reject(message):
        rejections.append(message)

    async def ask_twice():
        scheduler = AnalysisScheduler(grid, SimpleNamespace(reject=reject), metrics)
        running = asyncio.create_task(scheduler.run())
        for offset in range(2):
            scheduler.on_result(result, KafkaSource("t", 0, offset))
            await asyncio.wait_for(scheduler.idle.wait(), PATIENCE_SECONDS)
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(ask_twice())
    (rejection,) = rejections
    assert rejection.reason.startswith("no leverage report")
    assert "1-99" in rejection.reason
    failures = metrics.registry.get_sample_value("lavstream_leverage_failures_total", {"grid": "g"})
    assert failures == ATTEMPTS


def test_a_usual_topology_comes_back_after_passing_ones_have_filled_the_cache(monkeypatch):
    grid = load_grid("g", GridSettings("ieee14", str(METERS)))
    grid = replace(grid, estimator=grid.recipe(cache_size=2))
    usual, reports = reference_case("ieee14-pmu")[2][0], []

    async def deliver(report):
        reports.append(report.topology)

    async def stream():
        scheduler = AnalysisScheduler(grid, SimpleNamespace(deliver=deliver), Metrics(["g"]))
        running = asyncio.create_task(scheduler.run())

        async def send(snapshot, times):
            for offset in range(times):
                result = scheduler.estimate(snapshot)
                scheduler.on_result(result, KafkaSource("t", 0, offset))
                await asyncio.wait_for(scheduler.idle.wait(), PATIENCE_SECONDS)
            return result.flags

        topology = (await send(usual, STEADY_SNAPSHOTS)).topology
        for lost in list(usual.values)[:3]:
            values = {name: value for name, value in usual.values.items() if name != lost}
            await send(replace(usual, values=values), 2)
        assert not grid.estimator.is_analysed(topology)
        estimate = Mock(wraps=grid.estimator.estimate)
        monkeypatch.setattr(grid.estimator, "estimate", estimate)
        assert (await send(usual, 1)).analysis == "current"
        assert estimate.call_count == 1
        running.cancel()
        await asyncio.wait([running])

    asyncio.run(stream())
    assert len(reports) == len(set(reports)) == 4


def test_the_publisher_says_that_its_broker_is_absent():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(RunError, match=address), snapshot_publisher(Cluster(address)):
            pass
