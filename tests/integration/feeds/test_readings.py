"""`lavstream feed readings` as a process, on a real broker."""

import json

import pytest
from confluent_kafka import Producer

from lavstream.kafka.embedded import embedded_broker
from support.brokers import PATIENCE_SECONDS, Client
from support.scada import FeedProcess


@pytest.fixture
def site():
    with embedded_broker() as broker, Client(broker) as client:
        yield Site(client)


class Site:
    def __init__(self, client):
        self.broker, self.topic = client.broker, client.topic("readings")
        self._producer = Producer(
            {"bootstrap.servers": self.broker, "linger.ms": 0, "log_level": 0}
        )
        self._place = ["--broker", self.broker, "--prefix", client.prefix, "--print"]

    def send(self, *messages, partition=0):
        for message in messages:
            payload = message if isinstance(message, bytes) else json.dumps(message)
            self._producer.produce(self.topic, payload, partition=partition)
            assert self._producer.flush(PATIENCE_SECONDS) == 0

    def flood(self, message, count):
        for _ in range(count):
            self._producer.produce(self.topic, json.dumps(message), partition=0)

    def feed(self, *options):
        return FeedProcess("readings", *self._place, "--scan", 0.05, "--max-age", 3600, *options)


def event(branch, state, **more):
    return {"branch": branch, "state": state, **more}


def test_the_switching_state_is_right_from_the_first_snapshot_after_a_kill(site):
    site.send([{"point": "P", "value": 1}, {"point": "V", "value": [1.02, -3]}])
    site.send({"point": "old", "value": 5, "time": "2020-01-01T00:00:00Z"})
    with site.feed("--settle", 0) as feed:
        assert feed.next()["values"] == {"P": 1, "V": [1.02, -3]}
        site.send(b"not\njson", event("2-4", "open"), event("1-5", "open"))
        feed.next(lambda snapshot: snapshot.get("open") == ["2-4", "1-5"])
        assert f"{site.topic}, partition 0, offset 2: expected" in feed.log
        assert feed.metric("feed_points_total", outcome="unreadable") == 1
    # Enough that one batch does not reach the events.
    site.flood({"point": "P", "value": 2}, 2500)
    site.send(event("5-1", "closed"), event("4-5", "open", bus=4))
    with site.feed("--settle", 0) as feed:
        feed.next()
        first = feed.printed[0]
        assert (first["open"], first["closed"], first["open_ends"]) == (
            ["2-4"],
            ["1-5"],
            {"4-5": "4"},
        )
        assert first["values"] == {"P": 2, "V": [1.02, -3]}


def test_events_that_kafka_has_forgotten_are_in_the_state_file_or_asked_for(site, tmp_path):
    state, point_map = tmp_path / "state.json", tmp_path / "map.csv"
    point_map.write_text("point,kind,name\nCB24,breaker,2-4\n")
    site.send(event("2-4", "open"), {"point": "P", "value": 1})
    with site.feed("--state", state) as feed:
        feed.next()
        for taken in range(3, 10):  # The embedded broker keeps the last 5 MB of a partition.
            site.send(b'{"point": "P", "value": 2}'.ljust(900_000))
            feed.wait_for_metric("feed_points_total", taken, outcome="taken")
        assert feed.stop() == 0
    site.send({"point": "P", "value": 3})
    with (
        site.feed("--state", state) as kept,
        site.feed() as lost,
        site.feed("--map", point_map, "--withhold") as mapped,
    ):
        kept.next()
        assert (kept.printed[0]["open"], kept.printed[0]["values"]) == (["2-4"], {"P": 3})

        assert (lost.process.wait(PATIENCE_SECONDS), lost.printed) == (1, [])
        assert "breaker events may be lost" in lost.log

        mapped.held_because("no sure position of breaker 2-4")
        site.send({"point": "CB24", "value": 0})
        mapped.next()
        assert mapped.printed[0]["open"] == ["2-4"]
