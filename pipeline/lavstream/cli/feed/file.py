"""`lavstream feed file`: replays a file of stored snapshots."""

from dataclasses import replace
from itertools import chain, islice
from typing import Annotated

from typer import Option

from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import snapshot_input
from lavstream.kafka.cluster import DEFAULT_PREFIX

SPEED = Option(
    "--speed",
    metavar="FACTOR",
    help="1 is the file's own pace, 60 a minute a second. By default flat out.",
)


def file(
    snapshots: snapshot_input.Snapshots,
    speed: Annotated[float | None, SPEED] = None,
    time_zone: snapshot_input.TimeZone = None,
    date_order: snapshot_input.DateOrder = None,
    point_map: snapshot_input.Map = None,
    scan: snapshot_input.Scan = None,
    max_age: snapshot_input.MaxAge = None,
    good_quality: snapshot_input.GoodQuality = None,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: Annotated[str | None, shared.GRID] = None,
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = shared.DEFAULT_TIMEOUT,
    binary: shared.Binary = None,
) -> None:
    """Replay JSON Lines or a historian's table.

    Snapshots keep their times, and without --grid the grid that the file names.

    \b
    Example:
      lavstream feed file readings.csv --broker kafka:9092 --speed 60
    """
    named = "default" if grid is None else grid
    settings = shared.start_feed(
        broker, named, prefix, printing, frames, http, timeout, binary=binary
    )
    from lavstream.feeds.replay import Replay
    from lavstream.feeds.runner import run_feed

    stored = snapshot_input.SnapshotFile(
        snapshots, grid, time_zone, date_order, point_map, scan, max_age, good_quality
    )
    factor = None if speed is None else shared.positive(speed, "--speed")
    # Read one line first, so that an unreadable file fails before a broker is contacted.
    lines = stored.lines()
    first = list(islice(lines, 1))
    replay = Replay(snapshots, chain(first, lines), factor)
    if first:
        # Standard input may be a live feed, whose silence must raise an alarm.
        replayed = snapshots != snapshot_input.STANDARD_INPUT
        run_feed(replace(settings, replayed=replayed), replay.run)
    stored.conclude(max(replay.count, len(first)), replay.rejected)
