"""A feed subprocess for SCADA tests, and IEC 104 outstations: c104's, and a scripted one."""

import json
import socket
import struct
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from datetime import UTC, datetime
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


def iec_message(kind, cause, station, *objects, sequence=False, count=None):
    """An ASDU packed straight from the standard. Each object is an address and its bytes."""
    number = (len(objects) if count is None else count) | 0x80 * sequence
    body = b"".join(address.to_bytes(3, "little") + rest for address, rest in objects)
    return struct.pack("<BBBBH", kind, number, cause, 0, station) + body


def cp56(seconds):
    t = datetime.fromtimestamp(seconds, UTC)
    milliseconds = 1000 * t.second + t.microsecond // 1000
    return struct.pack("<H5B", milliseconds, t.minute, t.hour, t.day, t.month, t.year - 2000)


def short(value, quality=0):
    return struct.pack("<fB", value, quality)


class ScriptedRtu:
    """A small IEC 104 outstation in a thread, for what c104 cannot send or count.

    `stations` has, by common address, each point's type and bytes by its address.
    """

    def __init__(self, stations, k=12, broadcast=True, tls=None, listening=True):
        self.stations, self.asked = stations, []
        self._k, self._broadcast, self._tls = k, broadcast, tls
        self._door = socket.socket()
        self._door.bind(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._door.getsockname()[1]}"
        self._peer, self._lock = None, threading.Lock()
        if listening:
            self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._door.listen()
        threading.Thread(target=self._serve, daemon=True).start()

    def stop(self):
        for each in filter(None, (self._door, self._peer)):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        self._door.close()

    def send(self, *messages):
        with self._lock:
            self._queue += messages
            while self._queue and (self._sent - self._confirmed) % 0x8000 < self._k:
                message = self._queue.pop(0)
                head = struct.pack("<BBHH", 0x68, len(message) + 4, 2 * self._sent, 2 * self._got)
                self._sent = (self._sent + 1) % 0x8000
                self._peer.sendall(head + message)

    def _serve(self):
        with suppress(OSError):
            while True:
                peer = self._door.accept()[0]
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._queue, self._sent, self._confirmed, self._got = [], 0, 0, 0
                with peer, suppress(OSError):
                    self._peer = self._tls.wrap_socket(peer, True) if self._tls else peer
                    with self._peer, self._peer.makefile("rb") as stream:
                        while len(head := stream.read(2)) == 2:
                            self._answer(stream.read(head[1]))

    def _answer(self, frame):
        if frame[0] & 3 == 3:  # STARTDT and TESTFR are confirmed by the next higher bit.
            with self._lock:
                self._peer.sendall(bytes([0x68, 4, (frame[0] & 0xFC) << 1 | 3, 0, 0, 0]))
            return
        self._confirmed, answers = int.from_bytes(frame[2:4], "little") // 2, []
        if not frame[0] & 1:
            assert frame[4] == 100, "the feed may only interrogate"
            self._got += 1
            self.asked.append(asked := int.from_bytes(frame[8:10], "little"))
            everyone = asked == 0xFFFF and self._broadcast
            for station in (s for s in self.stations if everyone or s == asked):
                answers.append(iec_message(100, 7, station, (0, b"\x14")))
                for address, (kind, content) in self.stations[station].items():
                    answers.append(iec_message(kind, 20, station, (address, content)))
                answers.append(iec_message(100, 10, station, (0, b"\x14")))
            answers = answers or [iec_message(100, 0x40 | 46, asked, (0, b"\x14"))]
        self.send(*answers)
