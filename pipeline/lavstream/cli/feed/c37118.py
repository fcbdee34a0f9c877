"""`lavstream feed c37118`: snapshots from PMUs and PDCs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from lavgrid import Fault, InputError
from lavstream.cli.common import devices
from lavstream.cli.common import feed_options as shared
from lavstream.kafka.cluster import DEFAULT_PREFIX

SOURCES = Argument(
    metavar="HOST:PORT...",
    help="PMUs or PDCs, by TCP. Or udp://HOST:PORT, or listen://HOST:PORT for UDP sent unasked, "
    "or HOST:PORT+listen://HOST:PORT for commands by TCP and data by UDP.",
)
IDCODE = Option("--idcode", metavar="N", help="The stream's id code: one for all, or one for each.")
MAP = Option("--map", metavar="FILE", help="Which channels are which meters and breakers, as CSV.")
WAIT = Option(metavar="SECONDS", help="How long an instant waits for the other sources.")
HOLD = Option(metavar="SECONDS", help="How long a breaker's last state stands in for its digital.")
CONFIG_FRAME = Option(min=1, max=3, metavar="N", help="The configuration frame to ask for first.")

USUAL = devices.C37118()


def c37118(
    sources: Annotated[list[str], SOURCES],
    idcodes: Annotated[list[int], IDCODE],
    map_file: Annotated[Path | None, MAP] = None,
    wait: Annotated[float, WAIT] = USUAL.wait,
    hold_breakers: Annotated[float, HOLD] = USUAL.hold_breakers,
    config_frame: Annotated[int, CONFIG_FRAME] = USUAL.config_frame,
    withhold: shared.Withhold = False,
    overrides: shared.Overrides = None,
    state: shared.State = None,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: shared.Grid = "default",
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = shared.DEFAULT_TIMEOUT,
    binary: shared.Binary = None,
) -> None:
    """Read PMUs and PDCs by IEEE C37.118, and align them by timestamp.

    \b
    Example:
      lavstream feed c37118 pdc:4712 --idcode 1 --map channels.csv --print
    """
    settings = shared.start_feed(
        broker, grid, prefix, printing, frames, http, timeout, overrides, state, binary=binary
    )
    from lavstream.feeds.runner import run_feed

    if not hold_breakers >= 0:
        raise InputError(Fault(f"--hold-breakers: {hold_breakers:g} is not 0 or more"))
    given = devices.C37118(shared.positive(wait, "--wait"), hold_breakers, config_frame, withhold)
    run_feed(settings, given.source(sources, idcodes, map_file))
