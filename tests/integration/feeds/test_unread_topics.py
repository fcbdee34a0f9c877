"""`lavstream feed readings` on Apache Kafka, when one of its topics cannot be read."""

from contextlib import contextmanager
from threading import Event, Thread

from support.apache_kafka import ThreeBrokers
from support.brokers import Client
from support.scada import FeedProcess


@contextmanager
def flowing(client):
    def send():
        while not ending.wait(0.05):
            client.send({"point": "P", "value": 1}, to="readings")

    ending, sender = Event(), Thread(target=send)
    sender.start()
    try:
        yield
    finally:
        ending.set()
        sender.join()


def test_no_snapshot_is_made_while_the_breakers_topic_has_no_leader(needs_java):
    with ThreeBrokers() as kafka, Client(kafka.address) as client:
        for name, broker in ("readings", 1), ("breakers", 2):
            client.create(name, {"min.insync.replicas": "1"}, on=[broker])
        client.send({"branch": "2-4", "state": "open"}, to="breakers")
        topics = "--topic", client.topic("readings"), "--topic", client.topic("breakers")
        options = "--broker", kafka.address, "--print", "--scan", 0.05, "--settle", 0
        with flowing(client), FeedProcess("readings", *topics, *options) as feed:
            feed.next(lambda snapshot: snapshot.get("open") == ["2-4"])
            kafka.brokers[2].stop()
            feed.held_because(f"{client.topic('breakers')} is not read")
            printed, taken = len(feed.printed), feed.metric("feed_points_total")
            feed.wait_for(lambda: feed.metric("feed_points_total") > taken + 20, "more readings")
            assert len(feed.printed) <= printed + 1  # One may have been on its way out.
            kafka.brokers[2].start()
            client.send({"branch": "2-4", "state": "closed"}, to="breakers")
            feed.next(lambda snapshot: snapshot.get("closed") == ["2-4"])
