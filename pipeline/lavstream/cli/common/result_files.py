"""Where `lavstream estimate` writes each snapshot's answer: standard output, or files by suffix."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from lavgrid import Fault, InputError
from lavgrid._service import SUMMARY, columns_of, summary_of
from lavstream.cli.common.result_csv import ResultCsv
from lavstream.cli.common.table_files import CsvTables, ParquetTables, TableWriter, Workbook
from lavstream.estimation import Estimated
from lavstream.messages import RejectedMessage, encode

Answer = Estimated | RejectedMessage

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")

_BESIDE = {
    **dict.fromkeys(JSON_SUFFIXES, ()),
    ".xlsx": (),
    ".csv": ("buses", "branches", "meters"),
    ".parquet": ("snapshots", "branches", "meters"),
}
"""By suffix, the tables that get files of their own. The file that is named has the voltages."""

_DTYPES = {datetime: "datetime64[us]", str: "O", float: "f8"}
_BLANKS = {datetime: None, str: "", float: math.nan}


@dataclass(frozen=True)
class ResultFiles:
    """The output of one run.

    Attributes:
        path: The file that was named, or None for standard output.
        suffix: The form, such as ".csv".
    """

    path: Path | None
    suffix: str

    @classmethod
    def of(cls, output: Path | None, as_csv: bool) -> "ResultFiles":
        """Read the options. Raises InputError for an unknown suffix, or one that --csv is not."""
        if output is None or output == Path("-"):
            return cls(None, ".csv" if as_csv else ".jsonl")
        if (suffix := output.suffix.lower()) not in _BESIDE:
            cause = "name a file that ends in .xlsx, .csv, .parquet or .jsonl"
            raise InputError(Fault(cause, file=str(output)))
        if as_csv and suffix != ".csv":
            raise InputError(Fault("the suffix gives the form: leave out --csv", file=str(output)))
        return cls(output, suffix)

    @property
    def paths(self) -> list[Path]:
        """All the files that are written."""
        return [self.path, *self._beside.values()] if self.path else []

    @contextmanager
    def writing(self, buses: Sequence[str]) -> Iterator[Callable[[Answer], None]]:
        """Open the output, and yield a function that writes one answer.

        The files are completed however the block ends, so an interrupted run keeps its results.

        Raises:
            MissingExtra: The form needs a package that is not installed.
            OSError: A file cannot be written.
        """
        as_line = ResultCsv(buses).row if self.suffix == ".csv" else _json_line
        with ExitStack() as stack:
            lines = None
            if self.suffix in (".csv", *JSON_SUFFIXES):
                lines = (
                    stack.enter_context(self.path.open("wb")) if self.path else sys.stdout.buffer
                )
            if tables := self._table_writer():
                stack.enter_context(closing(tables))
            count = 0

            def write(answer: Answer) -> None:
                nonlocal count
                count += 1
                if lines:
                    lines.write(as_line(answer))
                    lines.flush()
                if tables:
                    for table, rows in _tables(count, answer):
                        if table != "snapshots" or not lines:  # The lines are that table.
                            tables.add(table, rows)

            yield write

    @property
    def _beside(self) -> dict[str, Path]:
        path = self.path
        tables = _BESIDE[self.suffix]
        return {name: path.with_suffix(f".{name}{path.suffix}") for name in tables} if path else {}

    def _table_writer(self) -> TableWriter | None:
        if self.path is None or self.suffix in JSON_SUFFIXES:
            return None
        if self.suffix == ".xlsx":
            return Workbook(self.path)
        if self.suffix == ".csv":
            return CsvTables(self._beside)
        return ParquetTables(self._beside | {"buses": self.path})


def _json_line(answer: Answer) -> bytes:
    if isinstance(answer, RejectedMessage):
        return encode({"rejected": answer}) + b"\n"
    return encode({"estimate": answer.estimate, "flags": answer.flags}) + b"\n"


def _tables(number: int, answer: Answer) -> Iterator[tuple[str, dict[str, Any]]]:
    """One snapshot's rows in each table. They share its `number`, which counts from 1."""
    if isinstance(answer, RejectedMessage):
        source: object = answer.source
        row: dict[str, Any] = {name: _BLANKS[kind] for name, kind in SUMMARY.items()}
        row |= {"grid": answer.grid or "", "status": "rejected", "reasons": answer.reason}
    else:
        source, row = answer.estimate.source, summary_of(answer.result)
        row["time"] = row["time"].astimezone(UTC).replace(tzinfo=None)
    cells = {name: np.array([row[name]], _DTYPES[kind]) for name, kind in SUMMARY.items()}
    line = np.array([getattr(source, "line", 0)])
    yield "snapshots", {"snapshot": np.array([number]), **cells, "line": line}
    for name, table in columns_of(answer.result).items() if isinstance(answer, Estimated) else ():
        count = len(next(iter(table.values())))
        keys = {"snapshot": np.full(count, number), "time": cells["time"].repeat(count)}
        yield name, {**keys, **table}
