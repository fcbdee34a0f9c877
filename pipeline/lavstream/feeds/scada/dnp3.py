"""A DNP3 master that reads outstations over TCP.

It sends three functions: READ, CONFIRM and ENABLE_UNSOLICITED. It never writes or operates.
"""

import asyncio
import re
from collections.abc import Collection, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import NoReturn

from lavgrid import Fault, InputError
from lavgrid._service import FilePath
from lavstream.errors import MissingExtra
from lavstream.feeds.connections import OnData
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Rules
from lavstream.feeds.scada.collector import Collector
from lavstream.feeds.scada.links import Link, check_links, mapped_stations
from lavstream.feeds.scada.point_map import PointMap, plain_key, read_address, read_points
from lavstream.feeds.warning_log import WarningLog

try:
    from dnp3.datalink.parser import FrameParser

    from lavstream.feeds.scada.dnp3_objects import PREFIXES
    from lavstream.feeds.scada.dnp3_station import Channel, Parameters, Station
except ImportError:
    raise MissingExtra("DNP3", "scada") from None

__all__ = ["Parameters", "listen", "read_dnp3_points"]

LARGEST_STATION = 0xFFEF


def read_dnp3_points(path: FilePath) -> PointMap:
    """Read a point map whose stations are link addresses, and whose points are such as AI12.

    Args:
        path: The map's file.
    Returns:
        The points, keyed by `LINK/STATION.POINT`, less the parts that a row leaves empty.
    Raises:
        InputError: The file cannot be read, has faults, or has an address out of range.
    """

    def naming(station: str | None, point: str, link: str | None) -> str:
        match = re.fullmatch(r"([A-Z]+)[ _:.-]?([0-9]+)", point.upper())
        if not match or match[1] not in PREFIXES.values():
            types = ", ".join(PREFIXES.values())
            cause = f"{point!r:.40} is not a type and an index, such as AI12; the types are {types}"
            raise InputError(Fault(cause, "point"))
        known = station and read_address(station, "station", LARGEST_STATION)
        return plain_key(known, match[1] + read_address(match[2], "point", 0xFFFFFFFF), link)

    return read_points(path, naming)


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
        stations: The link addresses to poll where the map gives a link none. By default the map's.
        points: What each point measures.
        rules: The timing rules.
        parameters: Of every connection.
    Raises:
        InputError: A link has no station, the map names a link that is not given or gives an offset
            to a binary input, or the state file cannot be used.
    """
    check_links(points, links)
    anywhere = set(stations) or mapped_stations(points, "")
    collector, masters = Collector(feed, points, rules), list["_Master"]()
    for link in links:
        if not (own := mapped_stations(points, link.name)) and not anywhere:
            raise InputError(Fault(f"give the outstation's link address at {link}", "--station"))
        masters.append(_Master(link, own, anywhere, collector, feed.warnings, parameters, masters))
    await collector.run(feed.connections.maintain(m.link.name, m.session) for m in masters)


@dataclass(eq=False)
class _Master:
    """The master of one link. `masters` holds it and those of all other links."""

    link: Link
    own: set[int]
    """The stations that the map puts on this link, or that have answered on it."""
    anywhere: set[int]
    collector: Collector
    warnings: WarningLog
    parameters: Parameters
    masters: list["_Master"]

    async def session(self, on_data: OnData) -> None:
        reader, writer = await self.link.connect(
            lambda host, port: asyncio.open_connection(host, port, ssl=self.parameters.tls),
            self.parameters.response_seconds,
        )

        def on_answer(number: int) -> None:
            self.own.add(number)
            self.warnings.clear((self.link, number, "mute"))
            on_data()

        channel = Channel(
            self.link, self.collector, self.warnings, self.parameters, writer.write, on_answer
        )
        stations = {number: Station(number, channel) for number in self.own | self.anywhere}
        work = [self._read(reader, stations), self._poll_on_demand(stations.values())]
        work += (self._poll(each, stations.values()) for each in stations.values())
        tasks = list(map(asyncio.create_task, work))
        with closing(writer):
            try:
                await asyncio.gather(*tasks)
            finally:
                self.collector.lose(lambda link, _: link is self.link)
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    async def _read(self, reader: asyncio.StreamReader, stations: dict[int, Station]) -> NoReturn:
        parser = FrameParser()
        while received := await reader.read(1 << 16):
            for frame in parser.feed(received):
                source, destination = frame.header.source, frame.header.destination
                if source in stations and destination == self.parameters.master:
                    stations[source].receive(frame)
                else:
                    text = (
                        f"station {source} sends to master {destination}: see --station, --master"
                    )
                    self.warnings.warn((self.link, "foreign"), f"{self.link}: {text}")
            await asyncio.sleep(0)
        raise EOFError

    async def _poll_on_demand(self, stations: Collection[Station]) -> NoReturn:
        due = self.collector.poll_due[self.link]
        due.clear()
        while True:
            await due.wait()
            due.clear()
            for station in stations:
                station.integrity_due.set()

    async def _poll(self, station: Station, stations: Collection[Station]) -> NoReturn:
        number = station.number
        while True:
            with suppress(TimeoutError):
                await station.poll()
            station.is_answering = False
            self.collector.lose(lambda link, of: link is self.link and of == number)
            text = f"station {number} does not answer master {self.parameters.master}"
            if not any(each.is_answering for each in stations):
                raise ConnectionError(text)
            if number in self.own:
                self.warnings.warn((self.link, number, "mute"), f"{self.link}: {text}")
                continue
            if not any(number in master.own for master in self.masters):
                self.warnings.warn((number, "mute"), f"{text} on any link")
            while True:  # It was only looked for here.
                await asyncio.sleep(self.collector.poll_seconds)
                if not any(number in master.own for master in self.masters if master is not self):
                    break
