"""A feed and a real broker that is absent, or goes away."""

import asyncio

import pytest

from lavgrid.measurement.snapshot import Snapshot
from lavstream.errors import RunError
from support import brokers
from support.brokers import Client
from support.feed_runs import metric, new_feed, refusing_address, until


def test_a_feed_that_must_end_fails_without_a_broker():
    async def source(feed):
        feed.emit(Snapshot({"V": 1.0}))

    with refusing_address() as absent, pytest.raises(RunError, match=f"{absent}.*; 1 were not"):
        asyncio.run(new_feed(absent, printing=False, timeout_seconds=0.1).run(source))


def test_a_live_feed_outlasts_a_broker_that_starts_late_and_restarts(
    own_kafka, caplog, monkeypatch
):
    broker = own_kafka
    monkeypatch.setattr(brokers, "RESULTS", ("snapshots",))

    async def source(feed):
        async def emit(*numbers):
            for number in numbers:
                feed.emit(Snapshot({"V": 1.0}, id=number))
                await asyncio.sleep(0)  # Let the feed start to deliver it.

        await emit(0, 1)
        await until(lambda: "trying again" in caplog.text)
        await asyncio.to_thread(broker.start)
        await until(lambda: metric(feed, "snapshots_total", outcome="sent") == 2)
        await asyncio.to_thread(broker.stop)
        await emit(2, 3)
        assert metric(feed, "waiting_snapshots") == 2
        await asyncio.to_thread(broker.start)
        await emit(4)

    with Client(broker.address) as client:
        asyncio.run(new_feed(broker.address, client.prefix, printing=False, grid="g").run(source))
        brokers.wait_for(lambda: client.read("snapshots", 5)[-1]["id"] == 4, "the last snapshot")
        assert [*{each["id"]: None for each in client.read("snapshots")}] == [0, 1, 2, 3, 4]
        assert set(client.keys["snapshots"]) == {b"g"}
