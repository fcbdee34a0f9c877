"""The reader of a partition's subsystems, from a table with the columns subsystem and meter."""

from unicodedata import normalize

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.tabular.cells import DELIMITERS, TextRow, split_rows
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text

COLUMNS = ("subsystem", "meter")


def read_subsystems(path: FilePath, ids: tuple[str, ...]) -> dict[str, list[str]]:
    """Read which meters belong to each subsystem.

    Args:
        path: A CSV or xlsx file.
        ids: The meter ids that may appear in it.
    Returns:
        The meter ids of each subsystem, by its name. Names that differ only in case are one.
    Raises:
        InputError: The file cannot be read, lacks the header or any row, or has a wrong row.
    """
    with faults_in(path):
        header, rows = _table(read_text(path))
        known, faults = set(ids), []
        subsystems: dict[str, list[str]] = {}
        spellings: dict[str, str] = {}
        for line, cells in rows:
            named = dict(zip(header, cells, strict=False))
            name, meter = (named.get(column, "") for column in COLUMNS)
            if any(cells[len(header) :]):
                faults.append(Fault("the row has more cells than the header", line=line))
            if not name:
                faults.append(Fault("it is empty", "subsystem", line=line))
            if meter not in known:
                faults.append(Fault(f"no meter has the id {meter!r:.60}", "meter", line=line))
            name = spellings.setdefault(normalize("NFKC", name).casefold(), name)
            subsystems.setdefault(name, []).append(meter)
        raise_if_any(faults if rows else [Fault("there are no subsystems")])
        return subsystems


def _table(text: str) -> tuple[list[str], list[TextRow]]:
    """The header and the rows below it. A title may stand above."""
    lines = [line for line in text.lower().split("\n") if all(name in line for name in COLUMNS)]
    for delimiter in (mark for mark in DELIMITERS if any(mark in line for line in lines)):
        rows = list(split_rows(text, delimiter))
        for place, row in enumerate(rows):
            header = [cell.lower() for cell in row.cells]
            if all(header.count(column) == 1 for column in COLUMNS):
                return header, rows[place + 1 :]
    raise InputError(Fault("expected a header with the columns subsystem and meter, once each"))
