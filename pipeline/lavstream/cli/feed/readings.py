"""`lavstream feed readings`: snapshots from single points that are on Kafka already."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import scada_options as scada
from lavstream.kafka.cluster import DEFAULT_PREFIX

TOPIC = Option("--topic", metavar="NAME", help="Repeatable. By default PREFIX.readings.")
STATE = Option("--state", metavar="FILE", help="Keep the positions here, to outlast retention.")


def readings(
    topics: Annotated[list[str] | None, TOPIC] = None,
    point_map: scada.Map = None,
    state: Annotated[Path | None, STATE] = None,
    scan: scada.Scan = scada.DEFAULT_SCAN,
    max_age: scada.MaxAge = scada.DEFAULT_MAX_AGE,
    settle: scada.Settle = None,
    keep_last: scada.KeepLast = False,
    withhold: shared.Withhold = False,
    overrides: shared.Overrides = None,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: shared.Grid = "default",
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = scada.DEFAULT_TIMEOUT,
    binary: shared.Binary = None,
) -> None:
    """Make snapshots from single readings and breaker events on Kafka.

    \b
    A message is {"point": "Pf1-2", "value": 156.9}
    or {"branch": "2-4", "state": "open"}, or a list of such.

    \b
    Example:
      lavstream feed readings --topic scada.analogs --grid north
    """
    settings = shared.start_feed(
        broker, grid, prefix, printing, frames, http, timeout, overrides, binary=binary
    )
    rules = scada.make_rules(scan, max_age, settle, keep_last, withhold)
    names = shared.topic_names(topics or [f"{prefix}.readings"])

    from lavstream.feeds.runner import run_feed
    from lavstream.feeds.scada.kafka_source import ReadingsSource
    from lavstream.feeds.scada.point_map import read_points

    points = read_points(point_map) if point_map else {}
    run_feed(settings, lambda feed: ReadingsSource(feed, names, points, rules, state).run())
