"""Kafka brokers on loopback, and a client for them that shares no code with the product."""

import json
import logging
import os
import random
import socket
import time
import uuid
from collections import defaultdict
from contextlib import contextmanager, suppress

from confluent_kafka import Consumer, Producer, TopicPartition
from confluent_kafka.admin import (
    AdminClient,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    NewTopic,
)

from lavstream.kafka.embedded import embedded_broker
from support import plain_codec

PATIENCE_SECONDS = 90
"""Only a failing test waits this long."""

RESULTS = ("estimates", "flags", "leverage", "rejected")


def wait_for(condition, what, patience=1):
    """The first true value of `condition()`. `what` is a text, or a function that gives one.

    `patience` is in units of PATIENCE_SECONDS.
    """
    deadline, pause = time.monotonic() + patience * PATIENCE_SECONDS, 0.02
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain: {what() if callable(what) else what}"
        time.sleep(pause)
        pause = min(1.1 * pause, 0.25)  # Asking often takes the core from what is waited for.
    return value


@contextmanager
def any_broker():
    """The broker that LAVSTREAM_TEST_BROKER names, or else the embedded one."""
    if address := os.environ.get("LAVSTREAM_TEST_BROKER"):
        yield address
    else:
        with embedded_broker() as address:
            yield address


def free_port():
    """A port below those that the kernel hands out, so that it stays free while a server starts."""
    while True:
        port = random.SystemRandom().randrange(12_000, 32_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


class Client:
    """Sends snapshots and reads results with confluent-kafka, under a prefix of its own."""

    def __init__(self, broker, options=None):
        self.broker, self.prefix = broker, f"test-{uuid.uuid4().hex[:12]}"
        self._options = {"bootstrap.servers": broker, "logger": logging.getLogger(__name__)}
        self._options |= {"reconnect.backoff.max.ms": 500} | (options or {})
        self._producer = self.producer()
        self.admin = AdminClient(self._options)
        self._consumer = None
        self._read = defaultdict(list)
        self.keys = defaultdict(list)
        self.binary = set()
        """The topics on which a binary message has come."""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        if self._consumer:
            self._consumer.close()

    def topic(self, name):
        return f"{self.prefix}.{name}"

    def producer(self, options=None):
        return Producer(self._options | {"linger.ms": 0} | (options or {}))

    def send(self, payload, key="ieee14", partition=0, *, to="snapshots", by=None, **more):
        """Send bytes, None or a dict; give the `source` that its results must carry."""
        producer = self._producer if by is None else by
        value = json.dumps(payload).encode() if isinstance(payload, dict) else payload
        outcomes = []
        producer.produce(
            self.topic(to),
            value,
            key,
            partition=partition,
            on_delivery=lambda *outcome: outcomes.append(outcome),
            **more,
        )
        producer.flush(PATIENCE_SECONDS)
        ((error, sent),) = outcomes
        assert error is None
        return {"topic": sent.topic(), "partition": sent.partition(), "offset": sent.offset()}

    def read(self, name, at_least=0):
        """All that has come on a result topic, once that is at least so many messages."""
        if self._consumer is None:
            options = {"fetch.wait.max.ms": 10, "enable.auto.commit": False}
            self._consumer = Consumer(self._options | options | {"group.id": self.prefix})
            self._consumer.assign([each for kind in RESULTS for each in self._partitions(kind)])

        def enough():
            while message := self._consumer.poll(0):
                if not message.error():
                    kind = message.topic().rpartition(".")[2]
                    if (value := message.value()).startswith(b"\x89"):
                        self.binary.add(kind)
                    parse = plain_codec.read if value.startswith(b"\x89") else json.loads
                    self._read[kind].append(parse(value))
                    self.keys[kind].append(message.key())
            return len(self._read[name]) >= at_least

        wait_for(enough, lambda: f"{at_least} {name}, but only {len(self._read[name])} came")
        return list(self._read[name])

    def committed(self, group):
        """The group's offset in partition 0 of the snapshots; 0 if it has none."""
        consumer = Consumer(self._options | {"group.id": group, "enable.auto.commit": False})
        try:
            first = TopicPartition(self.topic("snapshots"), 0)
            return max(0, consumer.committed([first], PATIENCE_SECONDS)[0].offset)
        finally:
            consumer.close()

    def create(self, name, config=None, partitions=1, on=None):
        """`on` lists the brokers that hold its one partition."""
        placed = {"replica_assignment": [on]} if on else {}
        topic = NewTopic(self.topic(name), partitions, config=config or {}, **placed)
        self.admin.create_topics([topic])[topic.topic].result(PATIENCE_SECONDS)
        wait_for(lambda: self.layout(name), topic.topic)

    def delete(self, name):
        self.admin.delete_topics([self.topic(name)])[self.topic(name)].result(PATIENCE_SECONDS)

    def layout(self, name):
        """A topic's partitions by number, with their leaders and replicas; none if it is absent."""
        topic = self.admin.list_topics(timeout=PATIENCE_SECONDS).topics.get(self.topic(name))
        return topic.partitions if topic else {}

    def settings(self, name):
        (answer,) = self.admin.describe_configs(
            [ConfigResource("topic", self.topic(name))]
        ).values()
        return {key: entry.value for key, entry in answer.result(PATIENCE_SECONDS).items()}

    def configure(self, name, config):
        entries = [
            ConfigEntry(key, value, incremental_operation=AlterConfigOpType.SET)
            for key, value in config.items()
        ]
        topic = ConfigResource("topic", self.topic(name), incremental_configs=entries)
        self.admin.incremental_alter_configs([topic])[topic].result(PATIENCE_SECONDS)
        wait_for(lambda: config.items() <= self.settings(name).items(), "the settings")

    def _partitions(self, name):
        topic = self.topic(name)

        def listed():
            return self._producer.list_topics(topic, PATIENCE_SECONDS).topics[topic].partitions

        return [TopicPartition(topic, number, 0) for number in wait_for(listed, topic)]
