"""An IEC 60870-5-104 master that reads outstations. It interrogates, and sends no controls."""

import asyncio
import logging
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any, NoReturn

from lavgrid import Fault, InputError
from lavgrid._service import FilePath
from lavstream.errors import MissingExtra
from lavstream.feeds.connections import OnData
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Assembler, Rules, UpdateOutcome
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
"""t3. Shorter than the standard's 20 s, as values look fresh until a dead connection is found."""

INTERROGATION_GAP_SECONDS = 0.25
"""The least time between two interrogations, even if a breaker chatters."""

MOST_WARNINGS = 50
"""Each warning is logged once. This limit keeps a faulty outstation from filling the log."""

_BAD_QUALITY_FLAGS = ("invalid", "not_topical", "blocked", "overflow")
_ANALOGS = (iec104.NormalizedData, iec104.ScaledData, iec104.FloatingData)
_ON_OFF = {"ON": 1.0, "OFF": 0.0}


def read_iec104_points(path: FilePath) -> PointMap:
    """Read a point map whose stations and points are IEC 104 addresses.

    Args:
        path: The map's file.
    Returns:
        The points, keyed by `STATION.ADDRESS`, or by `ADDRESS` where a row has no station.
    Raises:
        InputError: The file cannot be read, has faults, or has an address out of range.
    """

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
    """Read outstations until cancelled, and emit one stream of snapshots from them all.

    Args:
        feed: Takes the snapshots and the metrics.
        addresses: Each outstation's HOST:PORT.
        stations: The common addresses to interrogate. If empty, the map's, or else all.
        points: What each point measures.
        rules: The timing rules.
    Raises:
        InputError: An address is invalid, two stations send the same point, or the map gives an
            offset to a single or double point.
    """
    assembler = Assembler(points, rules)
    # Values are timed by arrival: outstations' time tags have no zone, and are often unset.
    scanner = Scanner(feed, assembler, time.monotonic)
    mapped = {int(key.partition(".")[0]) for key in points if "." in key}
    asked = sorted(stations or mapped or [ALL_STATIONS])
    # Interrogate twice before a steady value would expire or an idle connection time out.
    period = min(rules.max_age_seconds, feed.settings.timeout_seconds) / 2
    master = _Master(assembler, scanner, points, asked, period)
    connections = [_Connection(address, master) for address in addresses]
    await scanner.run(
        *(
            feed.connections.maintain(connection.address, connection.session)
            for connection in connections
        )
    )


class _Master:
    """The state that all connections share."""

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
        self.connections: list[_Connection] = []
        self.origins: dict[str, tuple[_Connection, int]] = {}
        """The connection and station that each point comes from, while that connection is up."""
        self._warned: set[str] = set()

    def take(self, connection: "_Connection", message: Any) -> UpdateOutcome:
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
        self._claim(key, connection, station)
        value = _value(data)
        quality = getattr(data, "quality", None)
        good = not message.is_test and not any(
            getattr(quality, f, False) for f in _BAD_QUALITY_FLAGS
        )
        if not is_position:
            # A value substituted by an operator is trusted for a position, but not as a
            # measurement.
            measured = not getattr(quality, "substituted", False)
            return assembler.reading(key, value, good and measured, now)
        point = assembler.positions[key].point
        if point.kind == "breaker" and point.offset and not isinstance(data, _ANALOGS):
            raise InputError(Fault(f"point {key} is a single or double point: give it no offset"))
        position = point.convert(value) if good and value is not None else None
        return assembler.position(key, position, now, now)

    def _claim(self, key: str, connection: "_Connection", station: int) -> None:
        other_connection, other = self.origins.setdefault(key, (connection, station))
        if (other_connection, other) != (connection, station):
            raise InputError(
                Fault(
                    f"point {key} comes from station {other} at {other_connection.address} "
                    f"and from station {station} at {connection.address}: give each station an "
                    "address of its own, and name it in the map's column station"
                )
            )

    def invalidate(self, connection: "_Connection") -> None:
        keys = [key for key, (origin, _) in self.origins.items() if origin is connection]
        self.assembler.invalidate(keys)
        for key in keys:
            del self.origins[key]

    def warn(self, text: str) -> None:
        if text not in self._warned and len(self._warned) < MOST_WARNINGS:
            self._warned.add(text)
            log.warning("%s", text)


class _Connection:
    def __init__(self, address: str, master: _Master) -> None:
        self.address, self._master = address, master
        self._place = net.TcpAddress(*split_address(address, "HOST:PORT"))
        self.interrogation_due, self._answered = asyncio.Event(), asyncio.Event()
        master.connections.append(self)

    async def session(self, on_data: OnData) -> None:
        try:
            client = await iec104.connect(self._place, test_timeout=TEST_SECONDS)
        except (OSError, EOFError):
            raise
        except Exception as error:  # The driver has no class for what it cannot decode.
            raise ConnectionError(f"the answer is not IEC 60870-5-104 ({error})") from None
        interrogation = asyncio.create_task(self._interrogate(client))
        try:
            while True:
                self._take(await self._receive(client), on_data)
        finally:
            self._master.invalidate(self)
            interrogation.cancel()
            await asyncio.gather(interrogation, client.async_close(), return_exceptions=True)

    async def _receive(self, client: Any) -> list[Any]:
        try:
            return list(await client.receive())
        except ConnectionError:
            raise EOFError from None
        # As above. The message may have been a breaker's change, so interrogate again.
        except Exception as error:
            self._master.warn(f"{self.address}: a message was not understood ({error!s:.60})")
            self._master.scanner.count("unreadable")
            self.interrogation_due.set()
            return []

    def _take(self, messages: list[Any], on_data: OnData) -> None:
        master, moves = self._master, self._master.assembler.moves
        for message in messages:
            if isinstance(message, iec104.DataMsg):
                master.scanner.count(master.take(self, message))
            elif isinstance(message, iec104.InitializationMsg):
                master.invalidate(self)
                self.interrogation_due.set()
            elif isinstance(message, iec104.InterrogationMsg):
                if message.is_negative_confirm:
                    master.warn(
                        f"{self.address} refuses to interrogate station {message.asdu_address}; "
                        "--station names the ones to ask"
                    )
                if message.cause != iec104.CommandResCause.ACTIVATION_CONFIRMATION:
                    self._answered.set()
        if messages and isinstance(messages[0], iec104.DataMsg):
            on_data()
            master.scanner.up_to_date()
        if master.assembler.moves != moves:
            for connection in master.connections:
                connection.interrogation_due.set()

    async def _interrogate(self, client: Any) -> NoReturn:
        """Interrogate at the start, each period and on demand, but not during a response."""
        activation = iec104.CommandReqCause.ACTIVATION
        requests = [
            iec104.InterrogationMsg(False, 0, station, GENERAL_INTERROGATION, False, activation)
            for station in self._master.stations
        ]
        while True:
            self.interrogation_due.clear()
            self._answered.clear()
            await client.send(requests)
            with suppress(TimeoutError):
                async with asyncio.timeout(self._master.period_seconds):
                    await self._answered.wait()
                    await asyncio.sleep(INTERROGATION_GAP_SECONDS)
                    await self.interrogation_due.wait()


def _value(data: Any) -> float | None:
    """Return the value, or None for an indeterminate double point or a tap in transit."""
    if isinstance(data, iec104.SingleData | iec104.DoubleData):
        return _ON_OFF.get(data.value.name)
    if isinstance(data, iec104.StepPositionData):
        return None if data.value.transient else float(data.value.value)
    return float(data.value.value) if isinstance(data, _ANALOGS) else None
