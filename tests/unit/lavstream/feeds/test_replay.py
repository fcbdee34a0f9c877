import asyncio
import json
from types import SimpleNamespace

import pytest
from confluent_kafka import Consumer, TopicPartition

from lavgrid import InputError
from lavgrid.formats.snapshots.reader import scan_snapshot_file
from lavstream.cli.common.snapshot_input import SnapshotFile
from lavstream.feeds.metrics import FeedMetrics
from lavstream.feeds.replay import Replay
from support.brokers import PATIENCE_SECONDS, Client, any_broker, wait_for
from support.scada import FeedProcess

BY_EXCEPTION = """time,tag,value
100.1,A,1
100.2,CB,Closed
100.3,B,20
102.5,A,2
103.0,CB,Open
103.5,A,3
108.0,A,4
"""


@pytest.fixture
def merged(tmp_path):
    def read(table, scan=2, max_age=5):
        rows = "A,meter,P,\nB,meter,Q,0.1\nCB,breaker,2-4,-1"
        (tmp_path / "map").write_text(f"point,kind,name,scale\n{rows}")
        (tmp_path / "table").write_text(table)
        stored = SnapshotFile(
            str(tmp_path / "table"), None, None, None, tmp_path / "map", scan, max_age
        )
        return [line.snapshot for line in stored.lines()]

    return read


def test_a_table_reaches_the_broker_in_order_and_a_bad_row_is_named(tmp_path):
    rows = [f"{k},{k}.5,2-4" for k in range(500)]
    (tmp_path / "h.csv").write_text("\n".join(["time,P,open", "soon,1,", *rows]))
    with any_broker() as broker, Client(broker) as client:
        place = ["--broker", broker, "--prefix", client.prefix, "--grid", "north"]
        with FeedProcess("file", tmp_path / "h.csv", *place) as feed:
            assert feed.process.wait(PATIENCE_SECONDS) == 1
            assert "h.csv, line 2, field time: 'soon' is not a time" in feed.log
            assert "1 of 501 snapshots rejected" in feed.log
        topic, got = client.topic("snapshots"), []
        consumer = Consumer({"bootstrap.servers": broker, "group.id": client.prefix})
        partitions = consumer.list_topics(topic, PATIENCE_SECONDS).topics[topic].partitions
        consumer.assign([TopicPartition(topic, number, 0) for number in partitions])
        wait_for(lambda: got.extend(consumer.consume(500, 0.05)) or len(got) >= 500, "snapshots")
        consumer.close()
    snapshots = [json.loads(message.value()) for message in got]
    assert [snapshot["values"]["P"] for snapshot in snapshots] == [k + 0.5 for k in range(500)]
    assert {(snapshot["grid"], *snapshot["open"]) for snapshot in snapshots} == {("north", "2-4")}


def test_a_pipe_is_passed_on_line_by_line_and_need_not_end():
    snapshot = {"grid": "own", "time": "2026-01-05T12:00:00Z", "values": {"P": 1.5}, "schema": 1}
    with FeedProcess("file", "-", "--print") as feed:
        feed.process.stdin.write(json.dumps(snapshot).encode() + b"\n")
        feed.process.stdin.flush()
        assert feed.wait_for(lambda: feed.printed, "the snapshot") == [snapshot]
        assert feed.stop() == 0


@pytest.mark.parametrize(
    ("speed", "frames", "expected"),
    [(1, None, [0, 10, 10, 40]), (10, 3, [0, 1, 1]), (None, None, [0, 0, 0, 0])],
)
def test_the_pace_is_the_files_own(tmp_path, monkeypatch, speed, frames, expected):
    (tmp_path / "h.csv").write_text("time,P\n100,1\n110,1\n50,1\n80,1")
    clock, sent = [0.0], []

    async def sleep(seconds):
        clock[0] += max(seconds, 0)

    async def send(_):
        sent.append(clock[0])

    async def replay():
        asyncio.get_running_loop().time = lambda: clock[0]
        feed = SimpleNamespace(
            send=send, metrics=FeedMetrics(), settings=SimpleNamespace(frames=frames)
        )
        await Replay("h.csv", scan_snapshot_file(tmp_path / "h.csv"), speed).run(feed)

    monkeypatch.setattr(asyncio, "sleep", sleep)
    asyncio.run(replay())
    assert sent == expected


def test_points_stored_by_exception_make_a_snapshot_each_scan_and_move(merged):
    seen = [
        (s.time.timestamp(), s.values, s.switching.open, s.invalid) for s in merged(BY_EXCEPTION)
    ]
    assert seen == [
        (100.3, {"P": 1, "Q": 2}, (), ()),
        (103.0, {"P": 2, "Q": 2}, ("2-4",), ("P", "Q")),
        (103.5, {"P": 3, "Q": 2}, ("2-4",), ("Q",)),
        (108.0, {"P": 4}, ("2-4",), ()),
    ]


def test_no_switching_state_is_guessed(merged):
    _, lost, unsure, known = merged("time,A,CB\n1,1,0\nx,1,1\n3,1,\n4,1,1", None, None)
    assert (lost.faults[0].field, unsure.switching.uncertain) == ("time", ("2-4",))
    assert (known.switching.open, known.switching.uncertain) == (("2-4",), ())
    with pytest.raises(InputError, match=r"line 2: .* all switching must come from the map"):
        merged("time,A,CB,open\n1,1,0,4-5")
