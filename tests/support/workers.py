"""A real worker process, seen from outside."""

import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.brokers import PATIENCE_SECONDS, wait_for


def clean_environment(**variables):
    return {k: v for k, v in os.environ.items() if not k.startswith("LAVSTREAM_")} | variables


class Worker:
    """`lavstream run ARGUMENTS` on a client's broker and topics, killed when the block ends.

    `prelude` is Python that runs first in its process, and `broker` another of the broker's ports.
    """

    command = "run"

    def __init__(self, client, *arguments, variables=None, quiet=False, prelude="", broker=None):
        place = ["--broker", broker or client.broker, "--prefix", client.prefix]
        program = ["-c", f"{prelude}\nfrom lavstream.cli import main\nmain()"]
        words = [self.command, *map(str, arguments), *place, "--http", "127.0.0.1:0"]
        self._folder, self._quiet = tempfile.TemporaryDirectory(), quiet
        self._log = Path(self._folder.name, "log")
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, *(program if prelude else ["-m", "lavstream"]), *words],
                stderr=log,
                env=clean_environment(**variables or {}),
            )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        if not self._quiet:
            print(self.log)  # pytest shows it if the test failed.
        self._folder.cleanup()

    @property
    def log(self):
        return self._log.read_text()

    def wait_for(self, condition, what):
        def while_alive():
            assert self.process.poll() is None, f"the worker exited with {self.process.returncode}"
            return condition()

        return wait_for(while_alive, what)

    def get(self, path):
        """The status and text of a page."""
        url = self.wait_for(lambda: re.search(r"http://127\.0\.0\.1:\d+", self.log), "its port")[0]
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            response = opener.open(url + path, timeout=PATIENCE_SECONDS)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            return response.status, response.read().decode()

    def wait_until_ready(self):
        self.wait_for(lambda: self.get("/readyz")[0] == 200, lambda: self.get("/readyz"))

    def wait_for_refusal(self, *words, path="/readyz"):
        def says():
            status, text = self.get(path)
            return status == 503 and all(word in text for word in words)

        self.wait_for(says, lambda: f"{words}, but {self.get(path)}")

    def metric(self, name, **labels):
        """The sum of the series of `lavstream_NAME` that have these labels."""
        values = [
            sample.value
            for family in text_string_to_metric_families(self.get("/metrics")[1])
            for sample in family.samples
            if sample.name == f"lavstream_{name}" and labels.items() <= sample.labels.items()
        ]
        assert values, f"no series {name} {labels}"
        return sum(values)

    def wait_for_metric(self, name, value, **labels):
        self.wait_for(
            lambda: self.metric(name, **labels) == value,
            lambda: f"{name} {labels} is {self.metric(name, **labels)}, not {value}",
        )

    def children(self):
        """The ids of its analysis processes."""
        return [pid for pid, parent in living_processes().items() if parent == self.process.pid]

    def stop(self):
        """Send SIGTERM, and give the exit code."""
        self.process.terminate()
        return self.process.wait(PATIENCE_SECONDS)


class Monitor(Worker):
    command = "monitor"


class View(Worker):
    """`lavstream view`. linprog starts at once. A worker's variables must not matter."""

    def __init__(self, *arguments, solver="linprog", **variables):
        self._folder, self._quiet = tempfile.TemporaryDirectory(), False
        self._log = Path(self._folder.name, "log")
        command = [sys.executable, "-m", "lavstream", "view", *map(str, arguments)]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(
                [*command, "--http", "127.0.0.1:0", "--solver", solver],
                stderr=log,
                env=clean_environment(LAVSTREAM_MAX_AGE="1", LAVSTREAM_MODEL="pmu", **variables),
            )

    @property
    def state(self):
        return json.loads(self.get("/api/state")[1])

    def wait_for_estimates(self):
        self.wait_for(lambda: self.metric("snapshots_total", outcome="ok") > 1, "estimates")


@contextmanager
def held_still(worker):
    worker.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        worker.process.send_signal(signal.SIGCONT)


def living_processes():
    """The parent of each process, zombies left out."""
    if not Path("/proc/self/stat").exists():
        pytest.skip("needs /proc")
    parents = {}
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, parent, *_ = path.read_text().rpartition(")")[2].split()
        except (OSError, ValueError):
            continue
        if state != "Z":
            parents[int(path.parent.name)] = int(parent)
    return parents
