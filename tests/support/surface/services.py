"""A worker, a monitor and every feed, run as processes: their topics, group, routes and metrics.

All listen on port 0 of loopback, and are given a broker and sources that are started here.
"""

import json
import re
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, closing
from functools import cache
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple

from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from lavstream.kafka.embedded import embedded_broker
from support.brokers import PATIENCE_SECONDS, Client, wait_for
from support.surface.shell import METERS, readings
from support.workers import clean_environment

PREFIX, GROUP = "lavstream", "lavstream.default"
EXPECTED = {"estimates": 2, "flags": 2, "leverage": 1, "rejected": 1}
ROUTES = ("/", "/metrics", "/healthz", "/readyz")


class Seen(NamedTuple):
    lines: list
    messages: dict
    """By the last word of the topic's name, as are the keys."""
    keys: dict
    assembled: dict
    """The first snapshot that `feed readings` made."""


def lines():
    return observe().lines


@cache
def observe():
    """Replay two snapshots to a worker that has only its defaults, then send it a broken one."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(embedded_broker())
        client = stack.enter_context(Client(broker))
        client.prefix = PREFIX
        _send_reading(broker, {"point": "Pf1-2", "value": 156.9})
        pmu, rtu = (stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2))
        arguments = {
            "run": ("ieee14", METERS),
            "monitor": (),
            "feed file": (_history(folder), "--speed", 1),
            "feed readings": ("--print", "--scan", 0.1, "--max-age", 3600),
            "feed c37118": (f"127.0.0.1:{pmu.getsockname()[1]}", "--idcode", 1, "--print"),
            "feed iec104": (f"127.0.0.1:{rtu.getsockname()[1]}", "--print"),
        }
        services = {
            name: stack.enter_context(closing(_Service(folder, name, *rest, "--broker", broker)))
            for name, rest in arguments.items()
        }
        for service in services.values():
            service.port()
        for source in (pmu, rtu):  # A feed has made its series by the time that it connects.
            source.settimeout(PATIENCE_SECONDS)
            stack.enter_context(source.accept()[0])
        assembled = json.loads(services["feed readings"].first_line())
        client.read("estimates", EXPECTED["estimates"])
        broken = client.send(b"{broken", key=None)
        messages = {name: client.read(name, count) for name, count in EXPECTED.items()}

        found = [f"topic {client.topic(name)}" for name in messages]
        found += [f"topic {message['source']['topic']}" for message in messages["estimates"]]
        for name, service in services.items():
            found += [f"lavstream {name} serves {path}" for path in ROUTES if service.serves(path)]
            found += metrics(name, service.get("/metrics")[1])
        for name, service in services.items():
            found.append(f"lavstream {name} after SIGTERM exits with {service.stop()}")
        if client.committed(GROUP) > broken["offset"]:
            found.append(f"lavstream run commits as the group {GROUP}")
        return Seen(found, messages, dict(client.keys), assembled)


def metrics(command, text):
    """The lines of a page in Prometheus's text format."""
    for family in text_string_to_metric_families(text):
        name, series = f"metric {family.name}", [sample.labels for sample in family.samples]
        yield f"{name} comes from lavstream {command}"
        yield f"{name} is a {family.type}"
        if series:  # Labels show only once there is a series.
            yield f"{name} is a {family.type} by ({', '.join(sorted(set().union(*series)))})"
        for label, word in (("outcome", "outcome"), ("le", "bucket")):
            yield from (f"{name} has the {word} {each[label]}" for each in series if label in each)


def _history(folder):
    """The third snapshot is due a day later, so the feed goes on serving its metrics."""
    times = ("2026-01-05T12:00:00Z", "2026-01-05T12:00:00.020Z", "2026-01-06T12:00:00Z")
    good, bad = readings()
    snapshots = [
        {"grid": "default", "time": time, "values": values}
        for time, values in zip(times, (good, bad, good), strict=True)
    ]
    path = folder / "history.jsonl"
    path.write_text("".join(f"{json.dumps(snapshot)}\n" for snapshot in snapshots))
    return path


def _send_reading(broker, reading):
    producer = Producer({"bootstrap.servers": broker})
    producer.produce(f"{PREFIX}.readings", json.dumps(reading).encode())
    assert producer.flush(PATIENCE_SECONDS) == 0


class _Service:
    def __init__(self, folder, name, *arguments):
        self._name, self._out, self._log = name, folder / f"{name}.out", folder / f"{name}.log"
        words = [*name.split(), *map(str, arguments), "--http", "127.0.0.1:0"]
        with self._out.open("wb") as out, self._log.open("wb") as log:
            command = [sys.executable, "-m", "lavstream", *words]
            self._process = subprocess.Popen(
                command, stdout=out, stderr=log, env=clean_environment()
            )

    def _wait_for(self, pattern, path):
        def found():
            assert self._process.poll() is None, f"{self._name} ended: {self._log.read_text()}"
            return re.search(pattern, path.read_text())

        return wait_for(found, lambda: f"{pattern} from {self._name}: {self._log.read_text()}")[1]

    def port(self):
        return int(self._wait_for(r"http://127\.0\.0\.1:(\d+)/", self._log))

    def first_line(self):
        return self._wait_for(r"(.+)\n", self._out)

    def get(self, path):
        with closing(HTTPConnection("127.0.0.1", self.port(), PATIENCE_SECONDS)) as connection:
            connection.request("GET", path)
            response = connection.getresponse()
            return response.status, response.read().decode()

    def serves(self, path):
        return self.get(path)[0] in ((200, 503) if path == "/readyz" else (200,))

    def stop(self):
        self._process.terminate()
        return self._process.wait(PATIENCE_SECONDS)

    def close(self):
        self._process.kill()
        self._process.wait()
