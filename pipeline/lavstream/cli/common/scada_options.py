"""The command-line options of the SCADA feeds, which assemble snapshots from single points."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavstream.cli.common.feed_options import positive

if TYPE_CHECKING:
    from lavstream.feeds.scada.assembler import Rules

DEFAULT_SCAN = 2.0
DEFAULT_MAX_AGE = 60.0
DEFAULT_TIMEOUT = 60.0
"""Longer than for other feeds: a system that reports by exception may be idle for a while."""

MAP = Option("--map", metavar="FILE", help="What each point is, as a table.")
SCAN = Option("--scan", metavar="SECONDS", help="The time between snapshots.")
MAX_AGE = Option("--max-age", metavar="SECONDS", help="An older reading is missing.")
SETTLE = Option(
    "--settle",
    metavar="SECONDS",
    help="After a breaker moves, older readings are invalid for so long. By default one scan.",
)
KEEP_LAST = Option(
    "--keep-last", help="Use the last known position of a breaker or tap that is in doubt."
)

Map = Annotated[Path | None, MAP]
Scan = Annotated[float, SCAN]
MaxAge = Annotated[float, MAX_AGE]
Settle = Annotated[float | None, SETTLE]
KeepLast = Annotated[bool, KEEP_LAST]


def make_rules(scan: float, max_age: float, settle: float | None, keep_last: bool) -> "Rules":
    """Validate the SCADA options.

    Args:
        scan: Seconds between snapshots.
        max_age: Seconds after which a reading expires.
        settle: Seconds for which older readings are invalid after a breaker moves. None means one
            scan, and 0 is allowed.
        keep_last: Use the last valid value of an uncertain position.
    Returns:
        The assembler's rules.
    Raises:
        InputError: A time is not a finite number above 0.
    """
    from lavstream.feeds.scada.assembler import Rules

    return Rules(
        positive(scan, "--scan"),
        positive(max_age, "--max-age"),
        scan if settle is None else settle and positive(settle, "--settle"),
        keep_last,
    )
