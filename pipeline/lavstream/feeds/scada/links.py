"""Links to outstations: their names, redundant addresses and TLS, and their place in a map."""

import asyncio
import logging
import re
import ssl
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from lavgrid import Fault, InputError
from lavgrid._service import faults_in, listed
from lavstream.errors import cause_of
from lavstream.feeds.scada.point_map import PointMap, split_key
from lavstream.kafka.cluster import split_address

log = logging.getLogger(__name__)

Connection = TypeVar("Connection")


@dataclass(eq=False)
class Link:
    """The way to one RTU or gateway, by one address at a time."""

    name: str
    addresses: deque[tuple[str, int]]
    """In the order in which they will be tried next."""
    is_named: bool
    """False if `name` is only its address, or addresses."""

    def __str__(self) -> str:
        return self.name

    async def connect(
        self, opener: Callable[[str, int], Awaitable[Connection]], seconds: float
    ) -> Connection:
        """Try each address for so many seconds. The one that was in use last is tried last.

        Raises:
            OSError: No address takes a connection.
        """
        causes = []
        for _ in range(count := len(self.addresses)):
            host, port = self.addresses[0]
            self.addresses.rotate(-1)
            try:
                async with asyncio.timeout(seconds):
                    connection = await opener(host, port)
            except OSError as error:
                late = isinstance(error, TimeoutError)
                cause = f"no answer in {seconds:g} s" if late else cause_of(error)
                causes.append(f"{host}:{port}: {cause}" if count > 1 else cause)
            else:
                if count > 1:
                    log.info("%s: using %s:%d", self, host, port)
                return connection
        raise ConnectionError("; ".join(causes))


def parse_links(arguments: Sequence[str]) -> list[Link]:
    """Parse the links given on the command line.

    Args:
        arguments: Each is HOST:PORT, or several parted by commas, optionally after NAME=.
    Returns:
        The links, without repeats.
    Raises:
        InputError: An address or a name is invalid, or two links have one name.
    """
    links: dict[str, Link] = {}
    for argument in dict.fromkeys(arguments):
        name, equals, rest = argument.rpartition("=")
        if equals and not re.fullmatch(r"[\w-]+", name):
            raise InputError(Fault(f"{name!r:.60} cannot name a link: use letters, digits, _ or -"))
        addresses = deque(split_address(each, "HOST:PORT") for each in rest.split(","))
        link = Link(name or rest, addresses, bool(name))
        if links.setdefault(link.name, link) is not link:
            raise InputError(Fault(f"two links are named {name}: part a standby's address by a ,"))
    return list(links.values())


def check_links(points: PointMap, links: Sequence[Link]) -> None:
    """Raise InputError if the map names a link that the command line does not give."""
    names = [link.name for link in links]
    if absent := sorted({split_key(key)[0] for key in points} - {"", *names}):
        raise InputError(
            Fault(f"the map has {listed(absent)}, but there is {listed(names)}", "link")
        )


def mapped_stations(points: PointMap, link: str) -> set[int]:
    """Return the stations of the map's rows for this link, or with "" of those that name none."""
    places = map(split_key, points)
    return {int(station) for named, station, _ in places if named == link and station}


def tls_context(
    authority: Path | None, certificate: Path | None, key: Path | None
) -> ssl.SSLContext:
    """Make a client's context, which verifies the outstation's certificate and host name.

    Args:
        authority: The certificates to trust, as PEM. By default the system's.
        certificate: Our own, as PEM, for an outstation that asks for one.
        key: Its key, if the certificate's file lacks it.
    Raises:
        InputError: A file cannot be used.
    """
    if key and not certificate:
        raise InputError(Fault("a key needs its certificate", "--tls-cert"))
    for path in filter(None, (authority, certificate, key)):
        with faults_in(path):
            path.read_bytes()  # The ssl module does not say which file it lacks.
    culprit = Fault("it holds no certificate as PEM", "--tls-ca", str(authority))
    try:
        context = ssl.create_default_context(cafile=authority)
        if certificate:
            cause = "this is not a certificate and its unencrypted key as PEM"
            culprit = Fault(cause, "--tls-cert", str(certificate))
            context.load_cert_chain(certificate, key, "")
    except ssl.SSLError:
        raise InputError(culprit) from None
    return context
