"""An IEC 60870-5-104 master that reads outstations. It interrogates, and sends no controls."""

import asyncio
import ssl
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

from lavgrid._service import FilePath, listed
from lavstream.errors import MissingExtra
from lavstream.feeds.connections import OnData
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada import asdu
from lavstream.feeds.scada.assembler import Rules
from lavstream.feeds.scada.collector import POLL_GAP_SECONDS, Collector
from lavstream.feeds.scada.links import Link, check_links, mapped_stations
from lavstream.feeds.scada.point_map import PointMap, plain_key, read_address, read_points
from lavstream.feeds.scada.reports import Report

try:
    from hat.drivers import net
    from hat.drivers.iec60870 import apci
except ImportError:
    raise MissingExtra("IEC 60870-5-104", "scada") from None

BROADCAST_SECONDS = 2.0
"""An outstation that sends no point for so long after a broadcast is asked station by station."""


@dataclass(frozen=True)
class Parameters:
    """The standard's timers in seconds and its windows in messages, and the context for TLS."""

    t0: float
    t1: float
    t2: float
    t3: float
    k: int
    w: int
    tls: ssl.SSLContext | None = None


def read_iec104_points(path: FilePath, links: Sequence[Link] = ()) -> PointMap:
    """Read a point map whose stations and points are IEC 104 addresses.

    Args:
        path: The map's file.
        links: Those of the command line, which tell what the column `link` is for.
    Returns:
        The points, keyed by `LINK/STATION.ADDRESS`, less the parts that a row leaves empty.
    Raises:
        InputError: The file cannot be read, has faults, or has an address out of range.
    """

    def naming(station: str | None, point: str, link: str | None) -> str:
        address, colon, bit = point.partition(":")
        point = read_address(address, "point", asdu.LARGEST_ADDRESS)
        point += colon and colon + read_address(bit, "point", 31)
        known = station and read_address(station, "station", asdu.ALL_STATIONS - 1)
        return plain_key(known, point, link)

    def is_link(cell: str) -> bool:
        return not links or any(link.is_named or link.name == cell for link in links)

    return read_points(path, naming, is_link)


async def listen(
    feed: Feed,
    links: Sequence[Link],
    stations: Collection[int],
    points: PointMap,
    rules: Rules,
    parameters: Parameters,
) -> None:
    """Read outstations until cancelled, and emit one stream of snapshots from them all.

    Args:
        feed: Takes the snapshots and the metrics.
        links: The RTUs and gateways.
        stations: The common addresses to interrogate. If empty, the map's, or else all.
        points: What each point measures.
        rules: The timing rules.
        parameters: Of every connection.
    Raises:
        InputError: The map names a link that is not given, or gives an offset to a single or double
            point; or the state file cannot be used.
    """
    check_links(points, links)
    collector, masters = Collector(feed, points, rules), list["_Master"]()
    masters += (_Master(feed, collector, link, stations, parameters, masters) for link in links)
    await collector.run(feed.connections.maintain(m.link.name, m.session) for m in masters)


class _Master:
    """The master of one link. `masters` holds it and those of all other links."""

    def __init__(
        self,
        feed: Feed,
        collector: Collector,
        link: Link,
        stations: Collection[int],
        parameters: Parameters,
        masters: list["_Master"],
    ) -> None:
        self.link, self._collector, self._warnings = link, collector, feed.warnings
        self._parameters, self._masters = parameters, masters
        here, anywhere = (mapped_stations(collector.points, name) for name in (link.name, ""))
        self._assigned = here.intersection(stations) if stations else here
        self._wanted = set(stations) or anywhere
        """The stations that may be on any link."""
        self._may_broadcast = not stations
        self.served: set[int] = set()
        """The stations that have spoken on this link."""
        self.refused: set[int] = set()
        self._awaited: set[int] = set()
        self._due = collector.poll_due[link]
        self._answered, self._spoke = asyncio.Event(), asyncio.Event()
        self._unknown_types: set[tuple[object, ...]] = set()
        self._whole_points: set[tuple[int, str]] = set()

    async def session(self, on_data: OnData) -> None:
        client = await self.link.connect(self._open, self._parameters.t0)
        self.refused.clear()
        interrogations = asyncio.create_task(self._interrogate(client))
        try:
            while True:
                try:
                    message = bytes(await client.receive())
                except ConnectionError:
                    raise EOFError from None
                self._take(message, on_data)
        finally:
            self._collector.lose(lambda link, _: link is self.link)
            while self._unknown_types:
                self._warnings.clear(self._unknown_types.pop())
            interrogations.cancel()
            await asyncio.gather(interrogations, client.async_close(), return_exceptions=True)

    async def _open(self, host: str, port: int) -> Any:
        p = self._parameters
        try:
            return await apci.connect(
                net.TcpAddress(host, port), p.t1, p.t2, p.t3, p.k, p.w, ssl=p.tls
            )
        except OSError:
            raise
        except Exception as error:  # The driver has no class for what it cannot decode.
            raise ConnectionError(f"the answer is not IEC 60870-5-104 ({error})") from None

    def _take(self, message: bytes, on_data: OnData) -> None:
        header = None
        try:
            header = asdu.read_header(message)
            if header.type in asdu.POINT_TYPES:
                reports = self._addressed(header, asdu.read_reports(header, message))
                self._heard(header.station)
                on_data()
                self._collector.take(self.link, reports)
            else:
                self._take_other(header)
        except asdu.MalformedAsdu as error:
            cause = self.link, "malformed", header and (header.station, header.type)
            self._collector.unreadable(cause, f"{self.link}: {error}")
            # It may have been a breaker's change. An answer would only come again as it is.
            if header is None or header.cause in asdu.EVENT_CAUSES:
                self._due.set()

    def _take_other(self, header: asdu.Header) -> None:
        station = header.station
        if header.type == asdu.END_OF_INITIALISATION:
            self._collector.lose(lambda link, of: link is self.link and of == station)
            self.refused.discard(station)
            self._due.set()
        elif header.type == asdu.INTERROGATION:
            if header.is_negative or header.cause not in (asdu.CONFIRMATION, asdu.TERMINATION):
                self._refuse(station)
            elif header.cause == asdu.TERMINATION:
                for each in self.served if station == asdu.ALL_STATIONS else [station]:
                    self._collector.polled(self.link, each)
                self._awaited -= {station, asdu.ALL_STATIONS}
            if not self._awaited:
                self._answered.set()
        elif header.type not in asdu.UNNEEDED_TYPES:
            self._unknown_types.add(cause := (self.link, station, header.type))
            text = f"{self.link}: station {station} sends type {header.type}, which is skipped"
            self._collector.unreadable(cause, text, once=True)

    def _addressed(self, header: asdu.Header, reports: list[Report]) -> list[Report]:
        """Packed single points are also the 16 addresses from their own, unless mapped by bit."""
        if header.type != asdu.PACKED_SINGLE_POINTS:
            self._whole_points.update((each.station, each.point) for each in reports)
            return reports
        if any(self._collector.row_of(self.link, each.station, each.point) for each in reports):
            return reports
        renamed = []
        for place, report in enumerate(reports):
            address, _, bit = report.point.partition(":")
            step = 15 * (place // 16) if header.is_sequence else 0
            point = str(int(address) + step + int(bit))
            taken = (report.station, point) in self._whole_points
            renamed.append(report if taken else report._replace(point=point))
        return renamed

    def _heard(self, station: int) -> None:
        self.served.add(station)
        self.refused.discard(station)
        self._warnings.clear((self.link, station, "refused"))
        self._spoke.set()

    def _refuse(self, station: int) -> None:
        """Warn, unless the station was only looked for here and may be on another link."""
        self.refused.add(station)
        self._awaited.discard(station)
        if station == asdu.ALL_STATIONS:
            self._spoke.set()
            if self._wanted or self._assigned:
                return
        elif station not in self._assigned | self.served:
            if all(station in master.refused for master in self._masters):
                names = listed([master.link.name for master in self._masters])
                self._warnings.warn(station, f"{names} refuses to interrogate station {station}")
            return
        text = f"{self.link} refuses to interrogate station {station}"
        self._warnings.warn(
            (self.link, station, "refused"), f"{text}; --station names those to ask"
        )

    def _stations_to_ask(self, searching: bool) -> set[int]:
        """This link's own stations. If `searching`, also those that no link is known to have."""
        if not self._wanted:
            return self._assigned or {asdu.ALL_STATIONS}
        own = self._assigned | (self._wanted & self.served)
        masters = self._masters
        homeless = self._wanted.difference(*(master.served for master in masters))
        if not own:
            return homeless - self.refused or self.served or self._wanted
        # While another link has never answered, it is the likely home of the missing stations.
        if searching and all(master.served for master in masters):
            return own | homeless
        return own | (homeless - self.refused if len(masters) == 1 else set())

    async def _interrogate(self, client: Any) -> NoReturn:
        """Interrogate at the start, each period and on demand, but not during a response."""
        period, periodic = self._collector.poll_seconds, False
        unknown = self._wanted and not self.served and len(self._masters) > 1
        broadcasting = bool(unknown and self._may_broadcast)
        while True:
            asked = {asdu.ALL_STATIONS} if broadcasting else self._stations_to_ask(periodic)
            for event in (self._due, self._answered, self._spoke):
                event.clear()
            # A station that may be elsewhere is not waited for: some outstations never refuse.
            self._awaited = asked & (self.served | self._assigned) or set(asked)
            for station in sorted(asked):
                await client.send(asdu.interrogation(station))
            if broadcasting:
                broadcasting = False
                await _wait(self._spoke, min(BROADCAST_SECONDS, period / 2))
                if not self.served:
                    continue
            periodic = True
            with suppress(TimeoutError):
                async with asyncio.timeout(period):
                    await _wait(self._answered, self._parameters.t1)
                    await asyncio.sleep(POLL_GAP_SECONDS)
                    await self._due.wait()
                    periodic = False


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
