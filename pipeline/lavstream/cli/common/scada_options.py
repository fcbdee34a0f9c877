"""The command-line options of the SCADA feeds, which assemble snapshots from single points."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavstream.cli.common.feed_options import positive

if TYPE_CHECKING:
    from ssl import SSLContext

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
    "--keep-last", help="Take the last known position of a breaker or tap in doubt as sure."
)
TLS = Option("--tls", help="Connect by TLS. Each of the next three options implies it.")
TLS_CA = Option("--tls-ca", metavar="FILE", help="The certificates to trust, not the system's.")
TLS_CERT = Option("--tls-cert", metavar="FILE", help="Our own certificate, as PEM.")
TLS_KEY = Option("--tls-key", metavar="FILE", help="Its key, if the certificate's file lacks it.")

Map = Annotated[Path | None, MAP]
Scan = Annotated[float, SCAN]
MaxAge = Annotated[float, MAX_AGE]
Settle = Annotated[float | None, SETTLE]
KeepLast = Annotated[bool, KEEP_LAST]
Tls = Annotated[bool, TLS]
TlsCa = Annotated[Path | None, TLS_CA]
TlsCert = Annotated[Path | None, TLS_CERT]
TlsKey = Annotated[Path | None, TLS_KEY]


def make_rules(
    scan: float, max_age: float, settle: float | None, keep_last: bool, withhold: bool
) -> "Rules":
    """Validate the SCADA options.

    Args:
        scan: Seconds between snapshots.
        max_age: Seconds after which a reading expires.
        settle: Seconds for which older readings are invalid after a breaker moves. None means one
            scan, and 0 is allowed.
        keep_last: Take the last known position of a point in doubt as sure.
        withhold: Give no snapshot while a position is not sure.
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
        withhold,
    )


def make_tls(
    tls: bool, authority: Path | None, certificate: Path | None, key: Path | None
) -> "SSLContext | None":
    """Return the context that the TLS options give, or None if there is none. Raises InputError."""
    from lavstream.feeds.scada.links import tls_context

    files = authority, certificate, key
    return tls_context(*files) if tls or any(files) else None
