"""`lavstream feed iec104`: snapshots from RTUs and SCADA gateways."""

from typing import Annotated

from typer import Argument, Option

from lavgrid import Fault, InputError
from lavstream.cli.common import devices
from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import scada_options as scada
from lavstream.kafka.cluster import DEFAULT_PREFIX

ADDRESSES = Argument(
    metavar="[NAME=]HOST:PORT[,HOST:PORT]...",
    help="Outstations, each with any standby addresses after commas. The usual port is 2404.",
)
STATION = Option(
    "--station",
    min=0,
    max=65535,
    metavar="N",
    help="A common address to interrogate. Repeatable. By default the map's, or else all.",
)
T0 = Option("--t0", metavar="SECONDS", help="The time allowed for connecting to one address.")
T1 = Option("--t1", metavar="SECONDS", help="The time allowed for an acknowledgement.")
T2 = Option("--t2", metavar="SECONDS", help="Acknowledge within this. By default two thirds of t1.")
T3 = Option("--t3", metavar="SECONDS", help="The time between test frames.")
K = Option("--k", min=1, max=32767, metavar="N", help="The most messages that we send unconfirmed.")
W = Option("--w", min=1, max=32767, metavar="N", help="Acknowledge after so many messages.")

USUAL = devices.Iec104()


def iec104(
    addresses: Annotated[list[str], ADDRESSES],
    point_map: scada.Map = None,
    stations: Annotated[list[int] | None, STATION] = None,
    scan: scada.Scan = scada.DEFAULT_SCAN,
    max_age: scada.MaxAge = scada.DEFAULT_MAX_AGE,
    settle: scada.Settle = None,
    keep_last: scada.KeepLast = False,
    withhold: shared.Withhold = False,
    overrides: shared.Overrides = None,
    state: shared.State = None,
    t0: Annotated[float, T0] = USUAL.t0,
    t1: Annotated[float, T1] = USUAL.t1,
    t2: Annotated[float | None, T2] = None,
    t3: Annotated[float, T3] = USUAL.t3,
    k: Annotated[int, K] = USUAL.k,
    w: Annotated[int, W] = USUAL.w,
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
    """Make snapshots from outstations that speak IEC 60870-5-104.

    Without a map, measured values are named STATION.ADDRESS and no breaker is followed.

    \b
    Example:
      lavstream feed iec104 rtu:2404 --map points.csv --print
    """
    settings = shared.start_feed(
        broker, grid, prefix, printing, frames, http, timeout, overrides, state, binary=binary
    )
    rules = scada.make_rules(scan, max_age, settle, keep_last, withhold)
    t2 = t1 * 2 / 3 if t2 is None else t2
    for number, seconds in enumerate((t0, t1, t2, t3)):
        shared.positive(seconds, f"--t{number}")
    if t2 >= t1:
        raise InputError(Fault(f"--t2: {t2:g} is not less than --t1, which is {t1:g}"))

    from lavstream.feeds.runner import run_feed

    given = devices.Iec104(t0, t1, t2, t3, k, w, scada.make_tls(tls, tls_ca, tls_cert, tls_key))
    run_feed(settings, given.source(addresses, stations or (), point_map, rules))
