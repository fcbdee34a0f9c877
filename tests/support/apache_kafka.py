"""Apache Kafka on loopback: brokers that can be stopped and killed, and Kafka's own tools.

`make test-kafka` fetches the jars. LAVSTREAM_TEST_JARS names another folder that holds them.
"""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from support.brokers import PATIENCE_SECONDS, Client, free_port, wait_for
from support.paths import ROOT

JARS = Path(os.environ.get("LAVSTREAM_TEST_JARS") or ROOT / ".kafka")
CLUSTER_ID = "bGF2c3RyZWFtLXRlc3RzLQ"

# A small heap and the quick compiler, since the broker shares its cores with what is tested.
JAVA_OPTIONS = (
    *("-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"),
    "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
)

SMALL = {
    "auto.create.topics.enable": "false",
    "group.initial.rebalance.delay.ms": 0,
    "log.cleaner.backoff.ms": 500,
    "log.cleaner.dedupe.buffer.size": 4 << 20,
    "log.index.size.max.bytes": 1 << 20,
    "log.initial.task.delay.ms": 1000,
    "log.retention.check.interval.ms": 1000,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.num.partitions": 1,
}
"""Settings that make a broker quick to start and to clean. No topic is created by being named."""


def java(main, *arguments, options=()):
    """The command that runs one of Kafka's classes."""
    assert shutil.which("java"), "Apache Kafka needs Java 17 or later"
    assert any(JARS.glob("kafka_*.jar")), f"Apache Kafka is not in {JARS}: run make test-kafka"
    return ["java", *JAVA_OPTIONS, *options, "-cp", f"{JARS}/*", main, *map(str, arguments)]


def tool(main, *arguments, given=""):
    """Run a class of org.apache.kafka.tools, as Kafka's scripts do, and give what it prints."""
    command = java(f"org.apache.kafka.tools.{main}", *arguments)
    run = subprocess.run(
        command, input=given, capture_output=True, text=True, timeout=PATIENCE_SECONDS
    )
    assert run.returncode == 0, run.stderr
    return run.stdout


class Node:
    """One server process. It keeps its ports and its data over a restart."""

    def __init__(self, settings, port, java_options=()):
        self.port, self.address = port, f"127.0.0.1:{port}"
        self.process, self._java_options = None, java_options
        self._folder = tempfile.TemporaryDirectory(prefix="kafka-")
        self.data, self._log, self._settings = (
            Path(self._folder.name, name) for name in ("data", "log", "server.properties")
        )
        settings = settings | {"log.dirs": self.data}
        lines = (f"{name}={value}".replace("\n", "\\n") for name, value in settings.items())
        self._settings.write_text("\n".join(lines))

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        self._folder.cleanup()

    def launch(self):
        if not self.data.exists():
            arguments = "format", "--cluster-id", CLUSTER_ID, "--config", self._settings
            command = java("kafka.tools.StorageTool", *arguments, options=self._java_options)
            run = subprocess.run(command, capture_output=True, text=True)
            assert run.returncode == 0, run.stdout + run.stderr
        with self._log.open("ab") as log:
            command = java("kafka.Kafka", self._settings, options=self._java_options)
            self.process = subprocess.Popen(command, stdout=log, stderr=log)

    def wait_until_up(self):
        def listens():
            assert self.process.poll() is None, self._log.read_text()[-4000:]
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        wait_for(listens, "Kafka to listen", patience=4)  # Java is slow to start on a busy machine.

    def start(self):
        self.launch()
        self.wait_until_up()

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE_SECONDS)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()


def _common(number, roles, voter, listeners, replicas):
    """`listeners` gives each one's protocol and port, by its name."""
    protocols = {"CONTROLLER": "PLAINTEXT"} | {n: each for n, (each, _) in listeners.items()}
    return SMALL | {
        "node.id": number,
        "process.roles": roles,
        "controller.quorum.voters": f"0@127.0.0.1:{voter}",
        "controller.listener.names": "CONTROLLER",
        "listeners": ",".join(f"{n}://127.0.0.1:{port}" for n, (_, port) in listeners.items()),
        "listener.security.protocol.map": ",".join(map(":".join, protocols.items())),
        "default.replication.factor": replicas,
        "offsets.topic.replication.factor": replicas,
        "transaction.state.log.replication.factor": replicas,
        "min.insync.replicas": min(2, replicas),
        "transaction.state.log.min.isr": min(2, replicas),
    }


def single_broker(settings=None, listeners=None, java_options=()):
    """A node that is broker and controller in one, not yet started."""
    port, voter = free_port(), free_port()
    own = {"PLAINTEXT": ("PLAINTEXT", port), "CONTROLLER": ("PLAINTEXT", voter)}
    common = _common(0, "broker,controller", voter, own | (listeners or {}), replicas=1)
    return Node(common | (settings or {}), port, java_options)


@contextmanager
def started(broker):
    """Start a node, and give a client of it."""
    with broker:
        broker.start()
        with Client(broker.address) as client:
            client.admin.list_topics(timeout=PATIENCE_SECONDS)
            yield client


class ThreeBrokers:
    """Three brokers, of which two must hold a write, and a controller that is left alone."""

    def __init__(self):
        voter, ports = free_port(), {number: free_port() for number in (1, 2, 3)}
        own = {"CONTROLLER": ("PLAINTEXT", voter)}
        self._controller = Node(_common(0, "controller", voter, own, 3), voter)
        self.brokers = {
            number: Node(_common(number, "broker", voter, {"PLAINTEXT": ("PLAINTEXT", at)}, 3), at)
            for number, at in ports.items()
        }
        self.address = ",".join(broker.address for broker in self.brokers.values())
        self._nodes = [self._controller, *self.brokers.values()]

    def __enter__(self):
        try:
            for node in self._nodes:
                node.launch()
            for node in self._nodes:
                node.wait_until_up()
            with Client(self.address) as client:
                listed = client.admin.list_topics
                wait_for(lambda: len(listed(timeout=PATIENCE_SECONDS).brokers) == 3, "the brokers")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for node in self._nodes:
            node.__exit__()
