"""`lavstream feed`: snapshots from PMUs, RTUs, single readings and files."""

import typer

from lavstream.cli.feed.c37118 import c37118
from lavstream.cli.feed.dnp3 import dnp3
from lavstream.cli.feed.file import file
from lavstream.cli.feed.iec104 import iec104
from lavstream.cli.feed.merge import merge
from lavstream.cli.feed.readings import readings

feed = typer.Typer(
    no_args_is_help=True,
    help="Make snapshots from PMUs, RTUs, single readings or a file.",
    epilog="Example: lavstream feed iec104 rtu:2404 --print --frames 1",
)

for _command in (c37118, iec104, dnp3, readings, file, merge):
    feed.command()(_command)
