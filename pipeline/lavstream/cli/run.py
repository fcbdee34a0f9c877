"""`lavstream run`: gathers a worker's settings, and runs it on Kafka."""

import signal
import sys
from copy import copy
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import msgspec
from typer import Option

from lavgrid import Fault, InputError
from lavgrid._service import (
    EstimatorName,
    ModelName,
    PolicyName,
    PseudoRule,
    RefineRule,
    SolverName,
    ZeroInjectionRule,
)
from lavstream.cli.common import options
from lavstream.settings import Settings, StartName, make_settings, override, read_settings
from lavstream.terminal import start_logging

CONFIG = Option("--config", metavar="FILE.toml", help="Settings, for one grid or several.")
HTTP = Option("--http", metavar="HOST:PORT", help="Where the page, metrics and health are served.")
GROUP = Option("--group", metavar="NAME", help="The consumer group; by default, after the grids.")
DRAIN = Option("--drain-seconds", metavar="N", help="How long work may go on after SIGTERM.")
THREADS = Option("--threads", metavar="N", help="Snapshots solved at once; by default, one a core.")
LIMIT = Option(
    "--time-limit", metavar="SECONDS", help="Reject a snapshot whose solve takes longer."
)
MAX_AGE = Option("--max-age", metavar="SECONDS", help="Reject older snapshots as stale.")
SESSION = Option("--session-seconds", metavar="N", help="How long a dead worker is waited for.")
START = Option("--start", help="Where a new consumer group begins; by default, earliest.")
INSTANCE = Option("--instance-id", metavar="NAME", help="Static membership: this worker's name.")
AHEAD = Option("--contingencies", help="Analyse single-branch outages ahead of time.")
CACHE = Option("--cache-dir", metavar="FOLDER", help="Keep plans here, to outlast a restart.")
FLOWS = Option("--flows", help="Add branch flows, loadings and bus injections to each estimate.")
COORDINATES = Option(
    "--coordinates", metavar="FILE", help="Where the page draws each bus: CSV of bus,x,y."
)
BINARY = Option("--binary", help="Publish estimates and flags in the binary form, not as JSON.")
ARCHIVE = Option("--archive", metavar="FILE", help="Keep the page's history in this SQLite file.")
DAYS = Option("--archive-days", metavar="N", help="How long it is kept; by default, 30 days.")
MEGABYTES = Option("--archive-mb", metavar="N", help="Its largest size; by default, 1000 MB.")
VERBOSE = Option("--verbose", help="Log what Faust and aiokafka say, too.")


def or_variable(option: Any, name: str) -> Any:
    """Copy a typer option, and let the variable LAVSTREAM_<name> set it too."""
    option = copy(option)
    option.envvar = f"LAVSTREAM_{name}"
    return option


def run(
    network: Annotated[str | None, options.NETWORK] = None,
    meters: Annotated[Path | None, options.METERS] = None,
    config: Annotated[Path | None, or_variable(CONFIG, "CONFIG")] = None,
    grid: Annotated[str | None, or_variable(options.GRID, "GRID")] = None,
    broker: Annotated[str | None, or_variable(options.BROKER, "BROKER")] = None,
    http: Annotated[str | None, or_variable(HTTP, "HTTP")] = None,
    prefix: Annotated[str | None, or_variable(options.PREFIX, "PREFIX")] = None,
    group: Annotated[str | None, or_variable(GROUP, "GROUP")] = None,
    model: Annotated[ModelName | None, or_variable(options.MODEL, "MODEL")] = None,
    policy: Annotated[PolicyName | None, or_variable(options.POLICY, "POLICY")] = None,
    solver: Annotated[SolverName | None, or_variable(options.SOLVER, "SOLVER")] = None,
    estimator: Annotated[EstimatorName | None, or_variable(options.ESTIMATOR, "ESTIMATOR")] = None,
    zero_injection: Annotated[
        ZeroInjectionRule | None, or_variable(options.ZERO_INJECTION, "ZERO_INJECTION")
    ] = None,
    exact: Annotated[bool | None, or_variable(options.EXACT_MARGINS, "EXACT_MARGINS")] = None,
    contingencies: Annotated[bool | None, or_variable(AHEAD, "CONTINGENCIES")] = None,
    cache_dir: Annotated[str | None, or_variable(CACHE, "CACHE_DIR")] = None,
    flows: Annotated[bool | None, or_variable(FLOWS, "FLOWS")] = None,
    coordinates: Annotated[str | None, or_variable(COORDINATES, "COORDINATES")] = None,
    drain_seconds: Annotated[float | None, or_variable(DRAIN, "DRAIN_SECONDS")] = None,
    threads: Annotated[int | None, or_variable(THREADS, "THREADS")] = None,
    time_limit: Annotated[float | None, or_variable(LIMIT, "TIME_LIMIT")] = None,
    max_age: Annotated[float | None, or_variable(MAX_AGE, "MAX_AGE")] = None,
    session_seconds: Annotated[float | None, or_variable(SESSION, "SESSION_SECONDS")] = None,
    node_breaker: Annotated[bool | None, or_variable(options.NODE_BREAKER, "NODE_BREAKER")] = None,
    refine: Annotated[RefineRule | None, or_variable(options.REFINE, "REFINE")] = None,
    lookback: Annotated[float | None, or_variable(options.LOOKBACK, "LOOKBACK")] = None,
    max_sd: Annotated[float | None, or_variable(options.MAX_SD, "MAX_SD")] = None,
    pseudo: Annotated[PseudoRule | None, or_variable(options.PSEUDO, "PSEUDO")] = None,
    start: Annotated[StartName | None, or_variable(START, "START")] = None,
    instance_id: Annotated[str | None, or_variable(INSTANCE, "INSTANCE_ID")] = None,
    binary: Annotated[bool | None, or_variable(BINARY, "BINARY")] = None,
    archive: Annotated[str | None, or_variable(ARCHIVE, "ARCHIVE")] = None,
    archive_days: Annotated[float | None, or_variable(DAYS, "ARCHIVE_DAYS")] = None,
    archive_mb: Annotated[float | None, or_variable(MEGABYTES, "ARCHIVE_MB")] = None,
    verbose: Annotated[bool, or_variable(VERBOSE, "VERBOSE")] = False,
) -> None:
    """Run a worker: snapshots in from Kafka, estimates and flags out.

    An option overrides its variable, and both override the file given by --config. Unless told
    otherwise, the broker is 127.0.0.1:9092 and the page is at 127.0.0.1:9480.
    SIGHUP takes up new network and meters files.

    \b
    Example:
      lavstream run grid.m meters.csv --grid north --broker kafka:9092
    """
    # Until the worker takes over, there is nothing to drain and nothing to read again.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    settings = override(
        given_settings(network, meters, config, grid),
        broker=broker,
        http=http,
        prefix=prefix,
        group=group,
        model=model,
        policy=policy,
        solver=solver,
        estimator=estimator,
        zero_injection=zero_injection,
        exact_margins=exact,
        contingencies=contingencies,
        cache_dir=cache_dir,
        flows=flows,
        node_breaker=node_breaker,
        refine=refine,
        lookback=lookback,
        max_sd=max_sd,
        pseudo=pseudo,
        coordinates=coordinates,
        drain_seconds=drain_seconds,
        threads=threads,
        time_limit=time_limit,
        max_age=max_age,
        session_seconds=session_seconds,
        start=start,
        instance_id=instance_id,
        binary=binary,
        archive=archive,
        archive_days=archive_days,
        archive_mb=archive_mb,
    )
    start_logging(verbose)

    from lavstream.worker.service import serve
    from lavstream.worker.transport.faust_source import FaustSource
    from lavstream.worker.transport.kafka_sink import KafkaSink

    serve(settings, FaustSource, partial(KafkaSink, settings.cluster, binary=settings.binary))


def given_settings(
    network: str | None, meters: Path | None, config: Path | None, grid: str | None
) -> Settings:
    """The settings that the arguments of `run` or `monitor` name, before any other option.

    Args:
        network: A network file or built-in name, given together with `meters`.
        meters: A meters file.
        config: A TOML file, in place of those two.
        grid: The grid's name or, with `config`, the one grid to keep.
    Raises:
        InputError: The arguments do not go together, or the TOML file cannot be used.
    """
    if config is None and network is not None and meters is not None:
        files = {"network": network, "meters": str(meters)}
        return make_settings({"grids": {"default" if grid is None else grid: files}})
    if config is None or network is not None:
        raise InputError(Fault("give either NETWORK and METERS, or --config FILE.toml"))
    settings = read_settings(config)
    if grid is None:
        return settings
    if grid not in settings.grids:
        cause = f"there is no grid {grid!r}, only {', '.join(settings.grids)}"
        raise InputError(Fault(cause, file=str(config)))
    return msgspec.structs.replace(settings, grids={grid: settings.grids[grid]})
