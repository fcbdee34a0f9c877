"""The command-line options that all feeds share, and their validation."""

import math
import re
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavgrid import Fault, InputError
from lavstream.kafka.cluster import Cluster, split_address
from lavstream.terminal import start_logging

if TYPE_CHECKING:
    from lavstream.feeds.runner import FeedSettings

DEFAULT_BROKER = "127.0.0.1:9092"
DEFAULT_TIMEOUT = 10.0

BROKER = Option(
    "--broker", metavar="HOST:PORT", envvar="LAVSTREAM_BROKER", help="Brokers, parted by commas."
)
GRID = Option("--grid", metavar="NAME", envvar="LAVSTREAM_GRID", help="The snapshots' grid.")
PREFIX = Option(
    "--prefix", metavar="NAME", envvar="LAVSTREAM_PREFIX", help="The topic is PREFIX.snapshots."
)
PRINT = Option("--print", help="Write snapshots to standard output, and not to Kafka.")
FRAMES = Option("--frames", min=1, metavar="N", help="End after so many snapshots.")
HTTP = Option("--http", metavar="HOST:PORT", help="Serve /metrics, /healthz and /readyz here.")
TIMEOUT = Option("--timeout", metavar="SECONDS", help="The silence that ends a connection.")
OVERRIDES = Option(
    "--overrides",
    metavar="FILE",
    help="Positions set by hand, and meters out of use. It is read again on SIGHUP.",
)
STATE = Option("--state", metavar="FILE", help="Keep the last known positions here, for a restart.")
BINARY = Option(
    "--binary",
    metavar="METERS",
    help="Send the binary form, in the order of this meters file. It is read again on SIGHUP.",
)
WITHHOLD = Option("--withhold", help="Send no snapshot while a position is in doubt.")

Broker = Annotated[str, BROKER]
Grid = Annotated[str, GRID]
Prefix = Annotated[str, PREFIX]
Print = Annotated[bool, PRINT]
Frames = Annotated[int | None, FRAMES]
Http = Annotated[str | None, HTTP]
Timeout = Annotated[float, TIMEOUT]
Overrides = Annotated[Path | None, OVERRIDES]
State = Annotated[Path | None, STATE]
Binary = Annotated[Path | None, BINARY]
Withhold = Annotated[bool, WITHHOLD]


def start_feed(
    broker: str,
    grid: str,
    prefix: str,
    printing: bool,
    frames: int | None,
    http: str | None,
    timeout: float,
    overrides: Path | None = None,
    state: Path | None = None,
    *,
    binary: Path | None = None,
) -> "FeedSettings":
    """Validate the shared options, start logging, and exit on a signal until the feed runs.

    Args:
        broker: HOST:PORT of one or more brokers, separated by commas.
        grid: The snapshots' grid.
        prefix: The prefix of the topic names.
        printing: Write to standard output instead of Kafka.
        frames: Stop after this many snapshots, if given.
        http: HOST:PORT for metrics and health checks, if given.
        timeout: The idle timeout, in seconds.
        overrides: The operator's file, if given.
        state: The file that keeps positions over a restart, if given.
        binary: The meters file for the binary form, if given.
    Returns:
        The settings for `run_feed`.
    Raises:
        InputError: An option is invalid.
    """
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: sys.exit(0))
    if overrides or binary:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    from lavstream.feeds.runner import FeedSettings

    if not grid or not grid.isprintable():
        raise InputError(Fault(f"--grid: {grid!r} cannot name a grid"))
    address = None if http is None else split_address(http, "http")
    cluster, seconds = Cluster(broker, prefix), positive(timeout, "--timeout")
    start_logging()
    return FeedSettings(cluster, grid, printing, frames, address, seconds, overrides, state, binary)


def topic_names(topics: list[str]) -> list[str]:
    """Return the topics of `--topic` without repeats, or raise InputError for an invalid name."""
    for name in topics:
        if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name):
            raise InputError(Fault(f"--topic: {name!r:.60} cannot name a topic"))
    return list(dict.fromkeys(topics))


def positive(number: float, option: str) -> float:
    """Return `number` if it is finite and above 0, or else raise InputError naming `option`."""
    if not 0 < number < math.inf:
        raise InputError(Fault(f"{option}: {number:g} is not a number above 0"))
    return number
