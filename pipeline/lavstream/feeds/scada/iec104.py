"""IEC 60870-5-104 outstations as a source. We only listen and interrogate, and never command."""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from lavgrid.errors import Fault, InputError
from lavgrid.formats.tabular.text import FilePath
from lavstream.errors import MissingExtra
from lavstream.feeds.connections import Heard
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Assembler, Outcome, Rules
from lavstream.feeds.scada.point_map import PointMap, plain_key, read_points
from lavstream.feeds.scada.scanner import Scanner
from lavstream.kafka.cluster import split_address

try:
    from hat.drivers import iec104, net
except ImportError:
    raise MissingExtra("IEC 60870-5-104", "scada") from None

log = logging.getLogger(__name__)

ALL_STATIONS = 0xFFFF
LARGEST_ADDRESS = 0xFFFFFF
GENERAL_INTERROGATION = 20
"""The qualifier that asks for every point."""

TEST_SECONDS = 5.0
"""t3, shorter than the standard's 20 s: until a dead link is found, its values pass for fresh."""

REST_SECONDS = 0.25
"""The least time between two interrogations, however a breaker chatters."""

MOST_WARNINGS = 50
"""Each is given once, and an outstation that talks nonsense must not fill the log."""

_FAULTS = ("invalid", "not_topical", "blocked", "overflow")
_ANALOGS = (iec104.NormalizedData, iec104.ScaledData, iec104.FloatingData)
_ON_OFF = {"ON": 1.0, "OFF": 0.0}


def read_iec104_points(path: FilePath) -> PointMap:
    """A map whose keys are `STATION.ADDRESS`, or `ADDRESS` where it names no station."""

    def naming(station: str | None, point: str) -> str:
        known = station and _address(station, "station", ALL_STATIONS - 1)
        return plain_key(known, _address(point, "point", LARGEST_ADDRESS))

    return read_points(path, naming)


def _address(cell: str, field: str, largest: int) -> str:
    if not (cell.isdecimal() and len(cell) < 20 and int(cell) <= largest):
        raise InputError(Fault(f"{cell!r:.40} is not an address from 0 to {largest}", field))
    return str(int(cell))


async def listen(
    feed: Feed, addresses: Sequence[str], stations: Collection[int], points: PointMap, rules: Rules
) -> None:
    """Make one stream of snapshots from these outstations."""
    assembler = Assembler(points, rules)
    # Values count from their arrival: outstations' time tags carry no zone, and are often unset.
    scanner = Scanner(feed, assembler, time.monotonic)
    mapped = {int(key.partition(".")[0]) for key in points if "." in key}
    asked = sorted(stations or mapped or [ALL_STATIONS])
    # Twice in the time after which a steady value would be missing, or a quiet link silent.
    period = min(rules.max_age_seconds, feed.settings.timeout_seconds) / 2
    master = _Master(assembler, scanner, points, asked, period)
    links = [_Link(address, master) for address in addresses]
    await scanner.run(*(feed.links.keep(link.address, link.session) for link in links))


class _Master:
    """What all links share."""

    def __init__(
        self,
        assembler: Assembler,
        scanner: Scanner,
        points: PointMap,
        stations: list[int],
        period_seconds: float,
    ) -> None:
        self.assembler, self.scanner, self._points = assembler, scanner, points
        self.stations, self.period_seconds = stations, period_seconds
        self.links: list[_Link] = []
        self.speakers: dict[str, tuple[_Link, int]] = {}
        """The link and the station that each point comes from, while that link is up."""
        self._warned: set[str] = set()

    def take(self, link: "_Link", message: Any) -> Outcome:
        station, address, data = message.asdu_address, str(message.io_address), message.data
        key = address if address in self._points else plain_key(str(station), address)
        assembler, now = self.assembler, time.monotonic()
        is_position = key in assembler.positions
        if not is_position and not isinstance(data, _ANALOGS):
            if key in self._points:
                self.warn(f"point {key} is mapped to a meter, but is no measured value")
            elif isinstance(data, iec104.DoubleData) and not assembler.positions:
                self.warn("double points come, but no map ties any to a breaker")
            return "unmapped"
        self._claim(key, link, station)
        value = _value(data)
        quality = getattr(data, "quality", None)
        sound = not message.is_test and not any(getattr(quality, f, False) for f in _FAULTS)
        if not is_position:
            # An operator's entry is the best word on a position, but it is no measurement.
            measured = not getattr(quality, "substituted", False)
            return assembler.reading(key, value, sound and measured, now)
        point = assembler.positions[key].point
        if point.kind == "breaker" and point.offset and not isinstance(data, _ANALOGS):
            raise InputError(Fault(f"point {key} is a single or double point: give it no offset"))
        position = point.convert(value) if sound and value is not None else None
        return assembler.position(key, position, now, now)

    def _claim(self, key: str, link: "_Link", station: int) -> None:
        other_link, other = self.speakers.setdefault(key, (link, station))
        if (other_link, other) != (link, station):
            raise InputError(
                Fault(
                    f"point {key} comes from station {other} at {other_link.address} and from "
                    f"station {station} at {link.address}: give each station an address of its "
                    "own, and name it in the map's column station"
                )
            )

    def lose(self, link: "_Link") -> None:
        keys = [key for key, (speaker, _) in self.speakers.items() if speaker is link]
        self.assembler.lose(keys)
        for key in keys:
            del self.speakers[key]

    def warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)


class _Link:
    def __init__(self, address: str, master: _Master) -> None:
        self.address, self._master = address, master
        self._place = net.TcpAddress(*split_address(address, "HOST:PORT"))
        self.wanted, self._answered = asyncio.Event(), asyncio.Event()
        master.links.append(self)

    async def session(self, heard: Heard) -> None:
        try:
            connection = await iec104.connect(self._place, test_timeout=TEST_SECONDS)
        except (OSError, EOFError):
            raise
        except Exception as error:  # The driver has no class for what it cannot decode.
            raise ConnectionError(f"the answer is not IEC 60870-5-104 ({error})") from None
        asking = asyncio.create_task(self._interrogate(connection))
        try:
            while True:
                self._take(await self._receive(connection), heard)
        finally:
            self._master.lose(self)
            asking.cancel()
            await asyncio.gather(asking, connection.async_close(), return_exceptions=True)

    async def _receive(self, connection: Any) -> list[Any]:
        try:
            return list(await connection.receive())
        except ConnectionError:
            raise EOFError from None
        except Exception as error:  # As above. It may have been a breaker's news, so ask again.
            self._master.warn(f"{self.address}: a message was not understood ({error!s:.60})")
            self._master.scanner.count("unreadable")
            self.wanted.set()
            return []

    def _take(self, messages: list[Any], heard: Heard) -> None:
        master, moves = self._master, self._master.assembler.moves
        for message in messages:
            if isinstance(message, iec104.DataMsg):
                master.scanner.count(master.take(self, message))
            elif isinstance(message, iec104.InitializationMsg):
                master.lose(self)
                self.wanted.set()
            elif isinstance(message, iec104.InterrogationMsg):
                if message.is_negative_confirm:
                    master.warn(
                        f"{self.address} refuses to interrogate station {message.asdu_address}; "
                        "--station names the ones to ask"
                    )
                if message.cause != iec104.CommandResCause.ACTIVATION_CONFIRMATION:
                    self._answered.set()
        if messages and isinstance(messages[0], iec104.DataMsg):
            heard()
            master.scanner.up_to_date()
        if master.assembler.moves != moves:
            for link in master.links:
                link.wanted.set()

    async def _interrogate(self, connection: Any) -> NoReturn:
        """At the start, once a period, and when wanted; but not while an answer is coming."""
        activation = iec104.CommandReqCause.ACTIVATION
        requests = [
            iec104.InterrogationMsg(False, 0, station, GENERAL_INTERROGATION, False, activation)
            for station in self._master.stations
        ]
        while True:
            self.wanted.clear()
            self._answered.clear()
            await connection.send(requests)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._master.period_seconds):
                    await self._answered.wait()
                    await asyncio.sleep(REST_SECONDS)
                    await self.wanted.wait()


def _value(data: Any) -> float | None:
    """None for a double point that is neither on nor off, and for a tap on the move."""
    if isinstance(data, iec104.SingleData | iec104.DoubleData):
        return _ON_OFF.get(data.value.name)
    if isinstance(data, iec104.StepPositionData):
        return None if data.value.transient else float(data.value.value)
    return float(data.value.value) if isinstance(data, _ANALOGS) else None
