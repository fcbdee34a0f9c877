"""`lavstream feed dnp3`: snapshots from DNP3 outstations."""

from typing import Annotated

from typer import Argument, Option

from lavstream.cli.common import devices
from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import scada_options as scada
from lavstream.kafka.cluster import DEFAULT_PREFIX

ADDRESSES = Argument(
    metavar="[NAME=]HOST:PORT[,HOST:PORT]...",
    help="Outstations, each with any standby addresses after commas. The usual port is 20000.",
)
STATION = Option(
    "--station",
    min=0,
    max=65519,
    metavar="N",
    help="An outstation's link address. Repeatable. By default the map's.",
)
MASTER = Option("--master", min=0, max=65519, metavar="N", help="Our own link address.")
POLL = Option(
    "--poll", metavar="SECONDS", help="The time between event polls. By default one scan."
)
RESPONSE = Option("--response-timeout", metavar="SECONDS", help="The time allowed for an answer.")
UNSOLICITED = Option(help="Ask the outstations to send events without being polled.")

USUAL = devices.Dnp3()


def dnp3(
    addresses: Annotated[list[str], ADDRESSES],
    point_map: scada.Map = None,
    stations: Annotated[list[int] | None, STATION] = None,
    master: Annotated[int, MASTER] = USUAL.master,
    poll: Annotated[float | None, POLL] = None,
    response_timeout: Annotated[float, RESPONSE] = USUAL.response_timeout,
    unsolicited: Annotated[bool, UNSOLICITED] = True,
    scan: scada.Scan = scada.DEFAULT_SCAN,
    max_age: scada.MaxAge = scada.DEFAULT_MAX_AGE,
    settle: scada.Settle = None,
    keep_last: scada.KeepLast = False,
    withhold: shared.Withhold = False,
    overrides: shared.Overrides = None,
    state: shared.State = None,
    tls: scada.Tls = False,
    tls_ca: scada.TlsCa = None,
    tls_cert: scada.TlsCert = None,
    tls_key: scada.TlsKey = None,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: shared.Grid = "default",
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = scada.DEFAULT_TIMEOUT,
    binary: shared.Binary = None,
) -> None:
    """Make snapshots from outstations that speak DNP3. It only reads, and never operates.

    Without a map, analog values are named as in 10.AI3, and no breaker is followed.

    \b
    Example:
      lavstream feed dnp3 rtu:20000 --station 10 --print --frames 1
    """
    settings = shared.start_feed(
        broker, grid, prefix, printing, frames, http, timeout, overrides, state, binary=binary
    )
    rules = scada.make_rules(scan, max_age, settle, keep_last, withhold)

    from lavstream.feeds.runner import run_feed

    given = devices.Dnp3(
        master,
        None if poll is None else shared.positive(poll, "--poll"),
        shared.positive(response_timeout, "--response-timeout"),
        unsolicited,
        scada.make_tls(tls, tls_ca, tls_cert, tls_key),
    )
    run_feed(settings, given.source(addresses, stations or (), point_map, rules))
