"""From a device's address and map to a feed's source, for `lavstream feed` and `lavstream view`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from ssl import SSLContext

    from lavstream.feeds.runner import Feed, Source
    from lavstream.feeds.scada.assembler import Rules


class C37118(NamedTuple):
    """The options of `feed c37118`, with their defaults. Times are in seconds."""

    wait: float = 0.2
    hold_breakers: float = 0.0
    config_frame: int = 2
    withhold: bool = False

    def source(
        self, addresses: Sequence[str], idcodes: Sequence[int], path: Path | None
    ) -> "Source":
        """Read the map at `path`, if any. Raises InputError for it, or for an address."""
        from lavstream.feeds.c37118.client import Concentrator
        from lavstream.feeds.c37118.frames import FrameKind
        from lavstream.feeds.c37118.mapping import ChannelMap, read_map
        from lavstream.feeds.c37118.sources import parse_sources
        from lavstream.feeds.c37118.translation import Translator

        devices = parse_sources(addresses, idcodes)
        mapping = read_map(path) if path else ChannelMap()
        wanted = FrameKind[f"CONFIGURATION_{self.config_frame}"]

        async def read(feed: "Feed") -> None:
            translator = Translator(mapping, len(devices), self.hold_breakers, feed.overrides)
            await Concentrator(feed, devices, translator, wanted, self.wait, self.withhold).run()

        return read


class Iec104(NamedTuple):
    """The options of `feed iec104`, with their defaults. Times are in seconds."""

    t0: float = 10.0
    t1: float = 15.0
    t2: float = 10.0
    t3: float = 5.0
    k: int = 12
    w: int = 1
    tls: "SSLContext | None" = None

    def source(
        self, addresses: Sequence[str], stations: Sequence[int], path: Path | None, rules: "Rules"
    ) -> "Source":
        """Read the map at `path`, if any. Raises InputError for it, or for an address."""
        from lavstream.feeds.scada.iec104 import Parameters, listen, read_iec104_points
        from lavstream.feeds.scada.links import parse_links

        links = parse_links(addresses)
        points = read_iec104_points(path, links) if path else {}
        return lambda feed: listen(feed, links, stations, points, rules, Parameters(*self))


class Dnp3(NamedTuple):
    """The options of `feed dnp3`, with their defaults. Times are in seconds."""

    master: int = 1
    poll: float | None = None
    response_timeout: float = 5.0
    unsolicited: bool = True
    tls: "SSLContext | None" = None

    def source(
        self, addresses: Sequence[str], stations: Sequence[int], path: Path | None, rules: "Rules"
    ) -> "Source":
        """Read the map at `path`, if any. Raises InputError for it, or for an address."""
        from lavstream.feeds.scada.dnp3 import Parameters, listen, read_dnp3_points
        from lavstream.feeds.scada.links import parse_links

        poll = self.poll or rules.scan_seconds
        given = Parameters(self.master, poll, self.response_timeout, self.unsolicited, self.tls)
        points, links = read_dnp3_points(path) if path else {}, parse_links(addresses)
        return lambda feed: listen(feed, links, stations, points, rules, given)
