"""`lavstream feed iec104`: snapshots from RTUs and SCADA gateways."""

from typing import Annotated

from typer import Argument, Option

from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import scada_options as scada
from lavstream.kafka.cluster import DEFAULT_PREFIX

ADDRESSES = Argument(metavar="HOST:PORT...", help="Outstations. The usual port is 2404.")
STATION = Option(
    "--station",
    min=0,
    max=65535,
    metavar="N",
    help="A common address to interrogate. Repeatable. By default the map's, or else all.",
)


def iec104(
    addresses: Annotated[list[str], ADDRESSES],
    point_map: scada.Map = None,
    stations: Annotated[list[int] | None, STATION] = None,
    scan: scada.Scan = scada.DEFAULT_SCAN,
    max_age: scada.MaxAge = scada.DEFAULT_MAX_AGE,
    settle: scada.Settle = None,
    keep_last: scada.KeepLast = False,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: shared.Grid = "default",
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = scada.DEFAULT_TIMEOUT,
) -> None:
    """Make snapshots from outstations that speak IEC 60870-5-104.

    Without a map, measured values are named STATION.ADDRESS and no breaker is followed.
    """
    settings = shared.start_feed(broker, grid, prefix, printing, frames, http, timeout)
    rules = scada.make_rules(scan, max_age, settle, keep_last)

    from lavstream.feeds.runner import run_feed
    from lavstream.feeds.scada.iec104 import listen, read_iec104_points

    points = read_iec104_points(point_map) if point_map else {}
    places = list(dict.fromkeys(addresses))
    run_feed(settings, lambda feed: listen(feed, places, stations or (), points, rules))
