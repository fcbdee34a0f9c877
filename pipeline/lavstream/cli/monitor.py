"""`lavstream monitor`: the operator's page for all workers and grids, from the topics."""

import asyncio
import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from lavgrid import Fault, InputError
from lavstream.cli.common import options
from lavstream.cli.run import (
    ARCHIVE,
    CONFIG,
    COORDINATES,
    DAYS,
    MEGABYTES,
    VERBOSE,
    given_settings,
    or_variable,
)
from lavstream.kafka.cluster import Cluster, split_address
from lavstream.settings import Settings, override
from lavstream.terminal import start_logging

HTTP = Option("--http", metavar="HOST:PORT", help="Where the page is served.")


def monitor(
    network: Annotated[str | None, options.NETWORK] = None,
    meters: Annotated[Path | None, options.METERS] = None,
    config: Annotated[Path | None, or_variable(CONFIG, "CONFIG")] = None,
    grid: Annotated[str | None, or_variable(options.GRID, "GRID")] = None,
    broker: Annotated[str | None, or_variable(options.BROKER, "BROKER")] = None,
    http: Annotated[str, or_variable(HTTP, "HTTP")] = "127.0.0.1:9481",
    prefix: Annotated[str | None, or_variable(options.PREFIX, "PREFIX")] = None,
    coordinates: Annotated[str | None, or_variable(COORDINATES, "COORDINATES")] = None,
    node_breaker: Annotated[bool | None, or_variable(options.NODE_BREAKER, "NODE_BREAKER")] = None,
    archive: Annotated[str | None, or_variable(ARCHIVE, "ARCHIVE")] = None,
    archive_days: Annotated[float | None, or_variable(DAYS, "ARCHIVE_DAYS")] = None,
    archive_mb: Annotated[float | None, or_variable(MEGABYTES, "ARCHIVE_MB")] = None,
    verbose: Annotated[bool, or_variable(VERBOSE, "VERBOSE")] = False,
) -> None:
    """Serve the operator's page for every grid on the output topics.

    Give it the files that the workers have, as to `run`: a grid without them has no diagram and
    no readings. The page is at 127.0.0.1:9481 unless --http says otherwise; the `http` of a
    --config file is the workers'.

    \b
    Example:
      lavstream monitor grid.m meters.csv --grid north --broker kafka:9092
    """
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    if network is None and config is None:
        if grid is not None or coordinates is not None or node_breaker:
            cause = "--grid, --coordinates and --node-breaker need NETWORK and METERS, or --config"
            raise InputError(Fault(cause))
        settings = Settings({})
    else:
        settings = given_settings(network, meters, config, grid)
        settings = override(settings, coordinates=coordinates, node_breaker=node_breaker)
    settings = override(settings, archive=archive, archive_days=archive_days, archive_mb=archive_mb)
    cluster = Cluster(broker or settings.broker, prefix or settings.prefix)
    address = split_address(http, "http")
    start_logging(verbose)

    from lavgrid import read_meters, read_network
    from lavstream.monitor.diagram.display_data import DisplayData
    from lavstream.monitor.history.archive import Archive
    from lavstream.monitor.history.recorder import Recorder
    from lavstream.monitor.service import serve

    displays = {
        name: DisplayData.read(
            read_meters(each.meters, read_network(each.network, node_breaker=each.node_breaker)),
            each.coordinates,
        )
        for name, each in settings.grids.items()
    }
    rules = {name: (each.model, each.zero_injection) for name, each in settings.grids.items()}
    history = Archive(settings.archive, settings.archive_days, settings.archive_mb)
    with Recorder(history) as recorder:
        asyncio.run(serve(cluster, address, displays, recorder, rules))
