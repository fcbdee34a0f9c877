"""A feed subprocess for SCADA tests, and an IEC 104 outstation from an independent library."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import c104

from support.brokers import free_port
from support.workers import Worker, clean_environment


class FeedProcess(Worker):
    """`lavstream feed ARGUMENTS`, killed when the block ends."""

    def __init__(self, *arguments):
        self._folder, self._quiet = tempfile.TemporaryDirectory(), False
        self._log, self._out = (Path(self._folder.name, name) for name in ("log", "out"))
        command = [sys.executable, "-m", "lavstream", "feed", *map(str, arguments)]
        with self._log.open("wb") as log, self._out.open("wb") as out:
            self.process = subprocess.Popen(
                [*command, "--http", "127.0.0.1:0"],
                stdin=subprocess.PIPE,
                stdout=out,
                stderr=log,
                env=clean_environment(),
            )

    def __exit__(self, *_):
        self.process.stdin.close()
        super().__exit__()

    @property
    def printed(self):
        return [json.loads(line) for line in self._out.read_text().split("\n")[:-1]]

    def next(self, wanted=lambda _: True, after=None):
        """The first snapshot of the wanted kind that is printed from now on, as `after` is done."""
        seen = len(self.printed)
        if after:
            after()
        return self.wait_for(
            lambda: next(filter(wanted, self.printed[seen:]), None),
            lambda: f"a snapshot; the last was {self.printed[-1:]}",
        )

    def held_because(self, cause):
        self.wait_for(lambda: cause in self.get("/readyz")[1], lambda: self.get("/readyz"))


class Outstation:
    """c104's server on loopback."""

    def __init__(self):
        port = free_port()
        self.address = f"127.0.0.1:{port}"
        self.server = c104.Server(ip="127.0.0.1", port=port, tick_rate_ms=50)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.server.stop()

    def add(self, station, address, kind, info):
        owner = self.server.get_station(station) or self.server.add_station(station)
        point = owner.add_point(address, getattr(c104.Type, kind))
        point.info = info
        return point


def report(point, info):
    point.info = info
    assert point.transmit(c104.Cot.SPONTANEOUS)
