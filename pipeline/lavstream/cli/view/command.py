"""`lavstream view`: the page on one grid, in one process and with no broker."""

import logging
import re
import signal
import sys
from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
from typer import Argument, Option

from lavgrid import Fault, InputError, Snapshot
from lavgrid._service import PseudoRule, RefineRule, SolverName
from lavstream.cli import run
from lavstream.cli.common import devices, feed_options, options, scada_options, snapshot_input
from lavstream.cli.common.snapshot_input import STANDARD_INPUT, SnapshotFile
from lavstream.settings import Settings, override
from lavstream.terminal import printable

if TYPE_CHECKING:
    from lavgrid import Meters
    from lavstream.worker.memory import Supply

log = logging.getLogger(__name__)

SOURCE = Argument(
    metavar="[SOURCE]...",
    help="A file of snapshots, or - for standard input. Or devices: HOST:PORT of a PMU or PDC, "
    "iec104://HOST:PORT or dnp3://HOST:PORT. With none, a simulation.",
    show_default=False,
)
SOLVER = Option("--solver", help="What solves LAV. By default the fastest that is installed.")
SPEED = Option(
    "--speed", metavar="FACTOR", help="60 plays a minute in a second. By default flat out."
)
FLOWS = Option("--flows/--no-flows", help="Give flows their error bars, which takes time.")
MAP = Option("--map", metavar="FILE", help="Which points or channels are meters and breakers.")
IDCODE = Option("--idcode", metavar="N", help="A PMU stream's id code. By default 1. Repeatable.")
STATION = Option(
    "--station",
    min=0,
    max=65535,
    metavar="N",
    help="An outstation's address. By default the map's. Repeatable.",
)

FILE_TIME_LIMIT = 3600.0
"""A stored snapshot waits for its analysis, which takes minutes on the largest grids."""

_SCHEME = re.compile(r"(c37118|iec104|dnp3)://", re.I)
_ADDRESS = re.compile(r"\w+://.*|[^/\\]+:\d+(\+listen://.*)?")
_USUAL_PORTS = {"2404": "iec104", "20000": "dnp3"}

_TABLE_OPTIONS = ("--time-zone", "--date-order", "--good-quality")
_SCADA_OPTIONS = ("--map", "--scan", "--max-age")
_OPTIONS_OF = {
    "simulation": ("--speed",),
    "file": ("--speed", *_SCADA_OPTIONS, *_TABLE_OPTIONS),
    "c37118": ("--map", "--idcode"),
    "iec104": ("--station", *_SCADA_OPTIONS),
    "dnp3": ("--station", *_SCADA_OPTIONS),
}


def view(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    source: Annotated[list[str] | None, SOURCE] = None,
    http: Annotated[str, run.HTTP] = "127.0.0.1:9480",
    speed: Annotated[float | None, SPEED] = None,
    coordinates: Annotated[str | None, run.COORDINATES] = None,
    grid: Annotated[str | None, options.GRID] = None,
    model: options.ModelOption = "auto",
    policy: options.PolicyOption = "drop",
    solver: Annotated[SolverName | None, SOLVER] = None,
    estimator: options.EstimatorOption = "lav",
    zero_injection: options.ZeroInjectionOption = "off",
    exact_margins: options.ExactMarginsOption = False,
    node_breaker: options.NodeBreakerOption = False,
    refine: Annotated[RefineRule, options.REFINE] = "auto",
    lookback: Annotated[float, options.LOOKBACK] = 60.0,
    max_sd: Annotated[float, options.MAX_SD] = 0.02,
    pseudo: Annotated[PseudoRule, options.PSEUDO] = "off",
    flows: Annotated[bool, FLOWS] = True,
    cache_dir: Annotated[str | None, run.CACHE] = None,
    archive: Annotated[str | None, run.ARCHIVE] = None,
    archive_days: Annotated[float | None, run.DAYS] = None,
    archive_mb: Annotated[float | None, run.MEGABYTES] = None,
    point_map: Annotated[Path | None, MAP] = None,
    idcodes: Annotated[list[int] | None, IDCODE] = None,
    stations: Annotated[list[int] | None, STATION] = None,
    scan: snapshot_input.Scan = None,
    max_age: snapshot_input.MaxAge = None,
    time_zone: snapshot_input.TimeZone = None,
    date_order: snapshot_input.DateOrder = None,
    good_quality: snapshot_input.GoodQuality = None,
) -> None:
    """Show your grid on the live page, from a file, a device or a simulation.

    It needs no broker, and stays up until Ctrl-C. For a feed's other options, pipe
    `lavstream feed ... --print` into it.

    \b
    Examples:
      lavstream view grid.m meters.csv readings.csv --speed 600
      lavstream view grid.m meters.csv iec104://rtu:2404 --map points.csv
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    from lavstream.cli.view import supplies
    from lavstream.worker.loaded_grid import load_grid
    from lavstream.worker.memory import serve_in_memory

    kind, places = kind_of(source or [])
    given = speed, point_map, idcodes, stations, scan, max_age, time_zone, date_order, good_quality
    names = "--speed", "--map", "--idcode", "--station", "--scan", "--max-age", *_TABLE_OPTIONS
    _refuse_unused(kind, dict(zip(names, given, strict=True)))
    speed = None if speed is None else feed_options.positive(speed, "--speed")
    name = grid if grid is not None else "simulation" if kind == "simulation" else "default"
    settings = override(
        run.given_settings(network, meters, None, name),
        http=http,
        coordinates=coordinates,
        model=model,
        policy=policy,
        solver=solver or fastest_solver(),
        estimator=estimator,
        zero_injection=zero_injection,
        exact_margins=exact_margins,
        node_breaker=node_breaker,
        refine=refine,
        lookback=lookback,
        max_sd=max_sd,
        pseudo=pseudo,
        flows=flows,
        cache_dir=cache_dir,
        archive=archive,
        archive_days=archive_days,
        archive_mb=archive_mb,
        drain_seconds=0,
        time_limit=FILE_TIME_LIMIT if kind == "file" else None,
    )
    if settings.grids[name].solver != "linprog":
        log.info("loading the grid and the solver, whose first use may take a minute to compile")
    loaded = load_grid(name, settings.grids[name])
    if kind == "simulation":
        supply = supplies.from_simulation(loaded.estimator.meters, name, speed)
    elif kind == "file":
        named = name if places[0] == STANDARD_INPUT else grid
        file = SnapshotFile(
            places[0], named, time_zone, date_order, point_map, scan, max_age, good_quality
        )
        name, supply = _from_file(file, loaded.estimator.meters, speed)
        settings, loaded = _renamed(settings, name), replace(loaded, name=name)
    else:
        numbers = idcodes or stations or []
        supply = _from_devices(kind, places, numbers, point_map, scan, max_age, settings)
    serve_in_memory(settings, loaded, supply)


def fastest_solver() -> SolverName:
    """The fastest solver that the installed packages can run."""
    return "fast" if find_spec("numba") else "interior"


def kind_of(sources: list[str]) -> tuple[str, list[str]]:
    """Tell what the sources are.

    Returns:
        "simulation", "file" or a protocol; and the sources without the protocol's name.
    Raises:
        InputError: There are several files, or sources of several kinds.
    """

    def kind(source: str) -> str:
        if scheme := _SCHEME.match(source):
            return scheme[1].lower()
        if Path(source).exists() or not _ADDRESS.fullmatch(source):
            return "file"
        return "c37118" if "://" in source else _USUAL_PORTS.get(source.split(":")[-1], "c37118")

    first, *others = [*map(kind, sources)] or ["simulation"]
    if others and (first == "file" or {*others} != {first}):
        raise InputError(Fault("give one file, or devices of one protocol", "SOURCE"))
    return first, sources if first == "file" else [_SCHEME.sub("", each) for each in sources]


def _refuse_unused(kind: str, given: Mapping[str, object]) -> None:
    for option, value in given.items():
        if value is not None and option not in _OPTIONS_OF[kind]:
            what = f"a {kind}" if kind in ("file", "simulation") else f"{kind} devices"
            raise InputError(Fault(f"{option} does not apply to {what}"))


def _from_file(file: SnapshotFile, meters: "Meters", speed: float | None) -> tuple[str, "Supply"]:
    """The grid's name, which a file's first snapshot gives, and the supply."""
    from lavstream.cli.view.supplies import from_lines

    lines, name = file.lines(meters), printable(file.name)
    if file.name == STANDARD_INPUT:
        return file.grid or Snapshot.grid, from_lines(name, lines, speed, stored=False)
    start = []
    for line in lines:
        start.append(line)
        if isinstance(line.snapshot, Snapshot):
            return line.snapshot.grid, from_lines(name, chain(start, lines), speed, stored=True)
    if start and isinstance(error := start[0].snapshot, InputError):
        raise InputError(*error.at(name, start[0].line).faults, Fault("no snapshot can be read"))
    raise InputError(Fault("there are no snapshots", file=name))


def _from_devices(
    protocol: str,
    addresses: list[str],
    numbers: list[int],
    point_map: Path | None,
    scan: float | None,
    max_age: float | None,
    settings: Settings,
) -> "Supply":
    """`numbers` are the id codes of PMUs, or the addresses of outstations."""
    from lavstream.cli.view.supplies import from_device
    from lavstream.feeds.runner import FeedSettings

    if protocol == "c37118":
        source = devices.C37118().source(addresses, numbers or [1], point_map)
        timeout = feed_options.DEFAULT_TIMEOUT
    else:
        scan = scada_options.DEFAULT_SCAN if scan is None else scan
        max_age = scada_options.DEFAULT_MAX_AGE if max_age is None else max_age
        rules = scada_options.make_rules(scan, max_age, None, keep_last=False, withhold=False)
        device = devices.Iec104() if protocol == "iec104" else devices.Dnp3()
        source = device.source(addresses, numbers, point_map, rules)
        timeout = scada_options.DEFAULT_TIMEOUT
    feed = FeedSettings(settings.cluster, next(iter(settings.grids)), timeout_seconds=timeout)
    return from_device(printable(addresses[0]), feed, source)


def _renamed(settings: Settings, name: str) -> Settings:
    return msgspec.structs.replace(settings, grids=dict.fromkeys([name], *settings.grids.values()))
