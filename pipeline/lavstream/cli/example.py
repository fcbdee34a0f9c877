"""`lavstream example`: writes a small grid, its meters and a day of readings."""

import shlex
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

from typer import Argument

from lavgrid import Fault
from lavgrid._service import raise_if_any
from lavstream.cli.common.output import show_lines

FOLDER = Argument(metavar="FOLDER", help="Where to write. It is made if it does not exist.")


def example(folder: Annotated[Path, FOLDER]) -> None:
    """Write a small grid, its meters and a day of readings with a few planted faults.

    \b
    Example:
      lavstream example first
    """
    from lavstream.example.day import FILES, PLANTED, write_example

    paths = [folder / name for name in FILES]
    with TemporaryDirectory() as scratch:
        write_example(Path(scratch))
        contents = {path: Path(scratch, path.name).read_bytes() for path in paths}
    cause = "another file of this name is there: move it, or name another folder"
    others = (path for path in paths if path.exists() and path.read_bytes() != contents[path])
    raise_if_any(Fault(cause, file=str(path)) for path in others)
    folder.mkdir(parents=True, exist_ok=True)
    for path, content in contents.items():
        path.write_bytes(content)
    given = shlex.join(map(str, paths))
    show_lines(
        [
            f"Wrote {', '.join(map(str, paths))}. What happens in that day:",
            *(f"  {sentence}" for sentence in PLANTED),
            "Try:",
            f"  lavstream estimate {given} -o {shlex.quote(str(folder / 'day.xlsx'))}",
            f"  lavstream health {given}",
            f"  lavstream view {given} --speed 600",
        ]
    )
