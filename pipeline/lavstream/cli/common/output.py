"""Writes lines, aligned columns and JSON to standard output, with control characters escaped."""

import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lavgrid import Fault, InputError, Meter
from lavstream.terminal import printable

_QUANTITIES = {
    "vm": "voltage magnitude",
    "va": "voltage angle",
    "p": "active power",
    "q": "reactive power",
    "im": "current magnitude",
    "v_phasor": "voltage phasor",
    "i_phasor": "current phasor",
}


def describe(meter: Meter) -> str:
    """What a meter measures, and where."""
    quantity = _QUANTITIES[meter.kind]
    if meter.equipment is not None:
        return f"{quantity} of {meter.equipment}{f', side {meter.side}' if meter.side else ''}"
    if meter.to_bus is not None:
        circuit = f", circuit {meter.circuit}" if meter.circuit else ""
        return f"{quantity} from bus {meter.bus} to bus {meter.to_bus}{circuit}"
    if meter.branch is not None:
        return f"{quantity} from bus {meter.bus} into branch {meter.branch}"
    return f"{quantity} {'at' if quantity.startswith('voltage') else 'injected at'} bus {meter.bus}"


def columns(rows: Iterable[Sequence[str]], sides: str, indent: str = "") -> Iterator[str]:
    """Align cells in columns. No row is wrapped or cut, so that grep and sort work on them.

    Args:
        rows: The cells of each row, the header included.
        sides: For each column, < to align it left or > to align it right.
        indent: What each line starts with.
    Yields:
        One line for each row.
    """
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = zip(row, sides, widths, strict=True)
        yield indent + "  ".join(f"{cell:{side}{width}}" for cell, side, width in aligned).rstrip()


def show_lines(lines: Iterable[str]) -> None:
    """Write lines to standard output, escaping what its encoding cannot hold."""
    text = "".join(f"{printable(line)}\n" for line in lines)
    sys.stdout.buffer.write(text.encode(sys.stdout.encoding, "backslashreplace"))


def show_json(facts: object) -> None:
    """Write one line of JSON to standard output. Raises ValueError for NaN or infinity."""
    print(json.dumps(facts, allow_nan=False))


def refuse_overwriting(inputs: Iterable[Path | None], outputs: Iterable[Path | None]) -> None:
    """Raise InputError if a file that is to be written is an input, or another output."""
    taken = {path.resolve() for path in inputs if path and path.exists()}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise InputError(Fault("named twice: writing it would lose data", file=str(path)))
        taken.add(path.resolve())
