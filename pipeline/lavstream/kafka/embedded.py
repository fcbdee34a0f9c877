"""A Kafka broker inside this process, for the demo and for tests."""

from collections.abc import Iterator
from contextlib import contextmanager

from confluent_kafka import Producer

START_SECONDS = 30


@contextmanager
def embedded_broker() -> Iterator[str]:
    """Run librdkafka's built-in cluster on loopback.

    It creates a topic of four partitions at first use, and keeps only the last few megabytes.

    Yields:
        Its `HOST:PORT`.
    """
    # The cluster lives as long as the client that asked for it.
    owner = Producer({"test.mock.num.brokers": 1, "log_level": 0})
    try:
        (broker,) = owner.list_topics(timeout=START_SECONDS).brokers.values()
        yield f"{broker.host}:{broker.port}"
    finally:
        owner.close()
