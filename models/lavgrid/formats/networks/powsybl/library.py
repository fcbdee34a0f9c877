"""The import of pypowsybl, and the conversion of its errors and warnings to ours."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import remark
from lavgrid.formats.extras import require

MOST_DETAILS = 50

_NOISE = re.compile(
    "PSS/E Validation|any Country enum|Location of boundaries|extra dependencies are not installed"
    "|[Rr]egulating (terminal|control)"
)


class _Remarks(logging.Handler):
    """Collects pypowsybl's log, the only place where it says what it skips or why it fails."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING and not _NOISE.search(text := record.getMessage()):
            self.lines[_short(text.split("\n")[0])] = None


@contextmanager
def powsybl(format_name: str) -> Iterator[Any]:
    """Yield `pypowsybl.network`, and turn its errors in the block into InputError."""
    remarks, source = _Remarks(), logging.getLogger("powsybl")
    level, propagate = source.level, source.propagate
    source.addHandler(remarks)
    source.setLevel(logging.WARNING)
    source.propagate = False
    try:
        library = require("pypowsybl")
        try:
            yield library.network
        except (library.PyPowsyblError, UnicodeError) as error:
            cause = f"this cannot be read as {format_name}: {_short(str(error))}"
            details = list(remarks.lines)[:MOST_DETAILS]
            raise InputError(Fault(cause), *map(Fault, details)) from None
    finally:
        source.removeHandler(remarks)
        source.setLevel(level)
        source.propagate = propagate
    if remarks.lines:
        remark("pypowsybl remarks", *remarks.lines)


def _short(text: str) -> str:
    return " ".join(text.split())[:300]
