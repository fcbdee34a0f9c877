"""Reconnection, idle timeouts and delivery, on an event loop with a virtual clock."""

import asyncio
import errno
import selectors
from itertools import pairwise
from unittest.mock import Mock

import pytest

from lavgrid.measurement.snapshot import Snapshot
from lavstream.errors import RunError, Undelivered
from lavstream.feeds import runner as feeds
from support.feed_runs import metric, new_feed


class VirtualTime(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout=None):
        assert timeout is not None, "it would wait for ever"
        self.now += timeout
        return super().select(0)


def run_in_virtual_time(work):
    loop = asyncio.SelectorEventLoop(selector := VirtualTime())
    loop.time = lambda: selector.now
    with asyncio.Runner(loop_factory=lambda: loop) as runner:
        return runner.run(work)


def attempts(feed, session, seconds):
    """When each connection began, in so many seconds."""
    began = []

    async def noted(on_data):
        began.append(asyncio.get_running_loop().time())
        await session(on_data)

    with pytest.raises(TimeoutError):
        run_in_virtual_time(asyncio.wait_for(feed.connections.maintain("pmu", noted), seconds))
    return began


async def refused(_):
    raise OSError(errno.ECONNREFUSED, "")


async def speaks_once(on_data):
    on_data()


@pytest.mark.parametrize(
    ("session", "why"),
    [(refused, "Connection refused"), (speaks_once, "the connection was closed")],
)
def test_pauses_double_up_to_a_limit(session, why):
    began = attempts(feed := new_feed(), session, 60)
    longest = [0.25, 0.5, 1, 2, 4, 8, 10, 10, 10]
    for (earlier, later), pause in zip(pairwise(began[:10]), longest, strict=True):
        assert 0.75 * pause <= later - earlier <= pause
    assert (metric(feed, "reconnects_total"), metric(feed, "connected")) == (len(began), 0)
    assert feed.connections.not_ready_reason == f"pmu: {why}"


def test_a_lasting_failure_is_logged_once(caplog):
    attempts(new_feed(), refused, 60)
    assert caplog.messages == ["pmu: Connection refused; trying again"]


def test_silence_ends_a_connection_and_a_good_one_resets_the_pause(caplog):
    feed = new_feed(timeout_seconds=3)

    async def falls_silent(on_data):
        for _ in range(5):
            await asyncio.sleep(2)
            on_data()
            assert (metric(feed, "connected"), feed.connections.not_ready_reason) == (1, None)
        await asyncio.sleep(1000)

    began = attempts(feed, falls_silent, 55)
    assert [b - a for a, b in pairwise(began)] == pytest.approx([13.22] * 4, abs=0.04)
    assert caplog.messages.count("pmu: silent for 3 s; trying again") == 4


@pytest.fixture
def sink(monkeypatch):
    class Sink:
        away = False

        def __init__(self):
            self.ids = []

        async def deliver(self, snapshots):
            if self.away:
                raise Undelivered("the broker is away")
            self.ids += [snapshot.id for snapshot in snapshots]

        async def close(self):
            pass

    sink = Sink()
    monkeypatch.setattr(feeds, "StandardOutput", lambda _: sink)
    return sink


def test_a_long_outage_costs_only_the_oldest_snapshots(sink, monkeypatch):
    monkeypatch.setattr(feeds, "MOST_WAITING_READINGS", 90)

    async def source(feed):
        for number in range(40):
            sink.away = 5 <= number < 35
            feed.emit(Snapshot({}, id=number))
            await asyncio.sleep(100)
            assert metric(feed, "waiting_snapshots") <= 11

    run_in_virtual_time((feed := new_feed(timeout_seconds=1)).run(source))
    assert sink.ids == [*range(6), *range(26, 40)]
    assert metric(feed, "snapshots_total", outcome="dropped") == 20
    assert metric(feed, "snapshots_total", outcome="sent") == 20


def test_a_feed_is_not_ready_while_a_delivery_hangs(sink, monkeypatch):
    async def slowly(snapshots):
        await asyncio.sleep(30 * len(snapshots))

    async def source(feed):
        monkeypatch.setattr(feeds, "time", Mock(monotonic=asyncio.get_running_loop().time))
        feed.emit(Snapshot({}))
        for seconds in (1, 9, 30):
            await asyncio.sleep(seconds)
            reasons.append(feed.not_ready_reason())

    sink.deliver, reasons = slowly, []
    run_in_virtual_time(new_feed().run(source))
    assert reasons == [None, "snapshots are not being taken", None]


def test_stored_snapshots_wait_for_room_and_stop_at_the_last_frame(sink):
    async def source(feed):
        for number in range(2000):
            await feed.send(Snapshot({}, id=number))

    run_in_virtual_time(new_feed(frames=1000).run(source))
    assert sink.ids == list(range(1000))


def test_a_source_that_fails_has_its_snapshots_delivered_first(sink):
    async def source(feed):
        feed.emit(Snapshot({}, id=1))
        raise RunError("broken")

    with pytest.raises(RunError, match="broken"):
        run_in_virtual_time(new_feed().run(source))
    assert sink.ids == [1]
