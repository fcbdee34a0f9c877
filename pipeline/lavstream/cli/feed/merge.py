"""`lavstream feed merge`: one grid's snapshots from those of several feeds."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from lavgrid import Fault, InputError
from lavstream.cli.common import feed_options as shared
from lavstream.cli.common import scada_options as scada
from lavstream.cli.common.snapshot_input import SnapshotFile
from lavstream.errors import RunError
from lavstream.kafka.cluster import DEFAULT_PREFIX

FILES = Argument(metavar="[FILE]...", help="Each feed's stored snapshots, in place of topics.")
TOPIC = Option("--topic", metavar="NAME", help="One feed's topic, as PREFIX.snapshots. Repeatable.")
RATE = Option("--rate", help="A snapshot for each frame of the fastest PMUs, or for each scan.")
WAIT = Option("--wait", metavar="SECONDS", help="How long an instant waits for a feed that is due.")
SETTLE = Option(
    "--settle",
    metavar="SECONDS",
    help="After a change, scans are left out for so long. By default one scan, up to 2.",
)
MAX_AGE = Option(
    "--max-age",
    metavar="SECONDS",
    help="A feed whose last snapshot is older is lost. By default three of its periods.",
)
REFERENCE = Option("--reference", metavar="ID", help="The voltage phasor whose angle is to be 0.")
METERS = Option(
    "--meters", metavar="FILE", help="The meters file of compact or binary input. Repeatable."
)
KEEP_ANGLES = Option("--keep-angles", help="Leave the angles turning as the PMUs send them.")


def merge(
    files: Annotated[list[str] | None, FILES] = None,
    topics: Annotated[list[str] | None, TOPIC] = None,
    rate: Annotated[Literal["pmu", "scan"], RATE] = "pmu",
    wait: Annotated[float, WAIT] = 0.2,
    settle: Annotated[float | None, SETTLE] = None,
    max_age: Annotated[float | None, MAX_AGE] = None,
    reference: Annotated[str | None, REFERENCE] = None,
    keep_angles: Annotated[bool, KEEP_ANGLES] = False,
    overrides: shared.Overrides = None,
    broker: shared.Broker = shared.DEFAULT_BROKER,
    grid: Annotated[str | None, shared.GRID] = None,
    prefix: shared.Prefix = DEFAULT_PREFIX,
    printing: shared.Print = False,
    frames: shared.Frames = None,
    http: shared.Http = None,
    timeout: shared.Timeout = scada.DEFAULT_TIMEOUT,
    binary: shared.Binary = None,
    meters: Annotated[list[Path] | None, METERS] = None,
) -> None:
    """Join the snapshots of several feeds of one grid, such as SCADA and PMUs.

    Give each feed a --prefix of its own, and name its topic here.

    \b
    Example:
      lavstream feed merge --topic scada.snapshots --topic pmu.snapshots
    """
    named = "default" if grid is None else grid
    settings = shared.start_feed(
        broker, named, prefix, printing, frames, http, timeout, overrides, binary=binary
    )
    from lavstream.feeds.merge.merger import MergeRules
    from lavstream.feeds.merge.sources import KnownOrders, TopicMerge, merge_files
    from lavstream.feeds.replay import Replay
    from lavstream.feeds.runner import Feed, run_feed

    if reference and keep_angles:
        raise InputError(Fault("give --reference or --keep-angles, not both"))
    rules = MergeRules(
        rate,
        shared.positive(wait, "--wait"),
        settle and shared.positive(settle, "--settle"),
        None if max_age is None else shared.positive(max_age, "--max-age"),
        reference,
        keep_angles,
    )
    if bool(files) == bool(topics) or len(set(files or topics or ())) < 2:
        raise InputError(
            Fault("give two or more files, or else --topic for each of two or more feeds")
        )
    orders = KnownOrders(filter(None, [*(meters or ()), binary]))
    if topics:
        names = shared.topic_names(topics)
        if (own := settings.cluster.topics.snapshots) in names and not printing:
            raise InputError(Fault(f"--topic: {own} is the output: give its feed another --prefix"))
        run_feed(settings, lambda feed: TopicMerge(feed, names, rules, orders).run())
        return
    lines = {n: SnapshotFile(n, grid, None, None, None, None, None).lines() for n in files or ()}
    replay = Replay("", (), None)

    async def read(feed: Feed) -> None:
        replay.lines = merge_files(feed, lines, rules, orders)
        await replay.run(feed)

    run_feed(settings, read)
    if replay.rejected or not replay.count:
        raise RunError(f"{replay.rejected} snapshots rejected" if replay.count else "no snapshots")
