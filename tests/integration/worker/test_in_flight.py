"""Several snapshots at once: their order, their offsets and their time."""

import asyncio
import gc
import logging
import random
import threading
import time
from types import SimpleNamespace

import pytest

from lavgrid import read_network
from lavgrid.simulation import place_meters
from lavgrid.solvers.problem import time_limit
from lavstream.messages import KafkaSource
from lavstream.settings import GridSettings, Settings
from lavstream.worker.metrics import Metrics
from lavstream.worker.notices import Notices
from lavstream.worker.ports import Record
from lavstream.worker.processor import SnapshotProcessor
from lavstream.worker.solver_pool import SolverPool
from lavstream.worker.transport.faust_source import FaustSource
from support.brokers import PATIENCE_SECONDS
from support.pmu_case import ARGUMENTS, INTACT
from support.workers import Worker


def consume(client, handler, room, until):
    async def main():
        settings = Settings({}, client.broker, client.prefix, group=client.prefix)
        source = FaustSource(settings, handler, room)
        async with asyncio.timeout(PATIENCE_SECONDS):
            await source.start()
            while not until(source):
                await asyncio.sleep(0.02)
            # With no `publish`, the work never ends.
            patience = PATIENCE_SECONDS / 2 if hasattr(handler, "publish") else 0
            await source.drain(asyncio.get_running_loop().time() + patience)

    asyncio.run(main())
    gc.collect()  # Python 3.11 fails if Faust's leftovers are finalised in the middle of a parse.


def test_work_overlaps_and_results_keep_the_order_of_their_partition(client):
    sent = [client.send(b"x", partition=number % 2) for number in range(60)]
    rng, in_flight, most, worked, published = random.Random(0), set(), set(), [], []

    async def work(record):
        in_flight.add(record.source)
        most.add(len(in_flight))
        await asyncio.sleep(rng.uniform(0, 0.03))
        worked.append(record.source)

    async def publish(record, _):
        await asyncio.sleep(rng.uniform(0, 0.002))
        published.append(record.source)
        in_flight.remove(record.source)

    handler = SimpleNamespace(work=work, publish=publish)
    consume(client, handler, 6, until=lambda _: len(published) == len(sent))
    assert max(most) == 6
    for partition in (0, 1):
        assert [each.offset for each in worked if each.partition == partition] != [*range(30)]
        assert [each.offset for each in published if each.partition == partition] == [*range(30)]
    assert client.committed(client.prefix) == 30


def test_nothing_is_published_or_committed_past_a_record_that_failed(client):
    for payload in (b"good", b"fatal", *[b"later"] * 8):
        client.send(payload)
    published, overtaken = [], asyncio.Event()

    async def work(record):
        if record.value == b"fatal":
            await overtaken.wait()
            raise MemoryError
        if record.value == b"later":
            overtaken.set()

    async def publish(record, _):
        published.append(record.value)

    consume(
        client,
        SimpleNamespace(work=work, publish=publish),
        4,
        lambda source: source.fault,
    )
    assert published == [b"good"]
    assert client.committed(client.prefix) == 1


def test_lag_grows_while_the_worker_is_too_busy_to_fetch(client):
    async def work(_):
        await asyncio.Event().wait()

    sent = [client.send(b"x") for _ in range(128)]

    def shown(source):
        if source.lag() == len(sent) < 200:
            sent.extend(client.send(b"x") for _ in range(50))
        return source.lag() == len(sent) > 200

    consume(client, SimpleNamespace(work=work), 2, until=shown)
    assert len(sent) == 228


def test_a_solve_that_raises_or_overruns_is_a_rejection():
    release = threading.Event()

    def estimate(snapshot):
        if snapshot.id == "slow":
            release.wait(PATIENCE_SECONDS)
        raise ZeroDivisionError

    async def main():
        rejections, threads = [], SolverPool(1, time_limit=0.5)

        async def reject(message):
            rejections.append(message.reason)

        meters = place_meters(read_network("ieee14"))
        grid = SimpleNamespace(
            settings=GridSettings("n", "m"), estimator=SimpleNamespace(meters=meters)
        )
        grids = {"g": SimpleNamespace(grid=grid, estimate=estimate)}
        processor = SnapshotProcessor(
            grids, threads, SimpleNamespace(reject=reject), Metrics(["g"])
        )

        async def handle(name):
            payload = b'{"grid": "g", "time": 0, "values": {}, "id": "%s"}' % name
            record = Record(KafkaSource("t", 0, 0), b"", payload, None)
            await processor.publish(record, await processor.work(record))

        await handle(b"slow")
        assert threads.not_ready_reason == "every solve is past its time limit"
        asyncio.get_running_loop().call_later(0.7, release.set)
        await handle(b"quick")  # Its wait for the thread does not count.
        assert threads.not_ready_reason is None
        return rejections

    assert asyncio.run(main()) == [
        "no estimate within the time limit of 0.5 s",
        "internal error: ZeroDivisionError",
    ]


def test_with_max_age_old_snapshots_and_those_of_the_future_are_rejected(client):
    old = [client.send(INTACT | {"time": time.time() - 1000 - n}) for n in range(3)]
    ahead = client.send(INTACT | {"time": "2099-01-01T00:00:00Z"})
    fresh = client.send(INTACT | {"time": time.time()})
    with Worker(client, *ARGUMENTS, "--max-age", 900) as worker:
        worker.get("/healthz")
        assert [each["source"] for each in client.read("estimates", 1)] == [fresh]
        *rejections, last = client.read("rejected", 4)
        assert (last["source"], "s ahead" in last["reason"]) == (ahead, True)
        assert [each["source"] for each in rejections] == old
        assert all(each["reason"].startswith("stale: ") for each in rejections)
        worker.wait_for_metric("snapshots_total", 3, outcome="stale")


def test_the_time_limit_reaches_the_solver():
    async def seconds_left():
        return await SolverPool(1, time_limit=3000).run(lambda: time_limit() - time.monotonic())

    assert 2900 < asyncio.run(seconds_left()) <= 3001


def test_ids_that_no_meter_has_are_told_once(caplog):
    notices, flags = Notices(), SimpleNamespace(unknown=("pi3", "v1"))
    for _ in range(3):
        notices.estimated(SimpleNamespace(grid="g", flags=flags))
    assert caplog.messages == ["grid g: 2 ids in a snapshot are no meter's, such as 'pi3'"]


@pytest.mark.parametrize(
    ("first_wait", "solve", "told"),
    [(0, 0.2, 1), (3600, 0.2, 1), (0, 0.09, 0), (3600, 0.09, 0)],
    ids=["too slow", "too slow for a wrong clock", "keeps up", "catches up"],
)
def test_falling_behind_on_linprog_is_told_once(caplog, first_wait, solve, told):
    notices, wait = Notices(), first_wait
    with caplog.at_level(logging.WARNING):
        for _ in range(600):
            notices.paced(wait, solve)
            wait = max(0, wait + solve - 0.1)
    assert sum("--solver fast" in line for line in caplog.messages) == told
