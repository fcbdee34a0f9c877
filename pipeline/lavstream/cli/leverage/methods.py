"""`lavstream leverage --method` and `--compare`: running the other methods, and showing them."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from lavgrid import Configuration
from lavgrid._service import (
    GROSS_ERROR_SIGMAS,
    InputMatrix,
    MethodName,
    PartitionRow,
    Row,
    Source,
    StatisticRow,
    Trial,
    read_subsystems,
)
from lavgrid.methods import Comparison, MethodReport, compare_methods, find_leverage
from lavstream.cli.common.output import columns, show_json, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.messages import SCHEMA
from lavstream.terminal import printable


def show_method(
    source: Source,
    configuration: Configuration | None,
    method: MethodName | None,
    subsystems_file: Path | None,
    grid: str | None,
) -> None:
    """With no `method`, compare them all. With a `grid` to name, write JSON instead of a table."""
    subsystems = None
    if subsystems_file is not None:
        subsystems = read_subsystems(subsystems_file, InputMatrix.of(source, configuration).ids)
    found: Comparison | MethodReport
    with progress_bar("Analysing") as advance:
        if method is None:
            found = compare_methods(
                source, configuration=configuration, subsystems=subsystems, progress=advance
            )
        else:
            found = find_leverage(
                source, method, configuration=configuration, subsystems=subsystems, progress=advance
            )
    if grid is not None:
        show_json({"schema": SCHEMA, "grid": printable(grid)} | asdict(found))
    else:
        show_lines(_comparison(found) if isinstance(found, Comparison) else _report(found))


def _report(report: MethodReport) -> Iterator[str]:
    rows = report.rows
    figures = ("statistic", "cutoff") if isinstance(rows[0], StatisticRow) else ("margin",)
    cells = [(row.id, *_figures(row), _verdict(row), row.reason) for row in rows]
    header = ("meter", *figures, "verdict", "reason")
    yield from columns([header, *cells], f"<{'>' * len(figures)}<<")
    yield ""
    if report.open:
        yield f"Open: {', '.join(report.open)}"
    yield f"Flagged by {report.method}: {sum(row.leverage for row in rows)} of {len(rows)} meters."
    if isinstance(rows[0], PartitionRow):
        disputed = [row.id for row in rows if isinstance(row, PartitionRow) and row.disputed]
        yield f"The subsystems disagree on: {', '.join(disputed) or 'none'}."


def _figures(row: Row) -> tuple[str, ...]:
    if isinstance(row, StatisticRow):
        return tuple("-" if each is None else f"{each:.4f}" for each in (row.statistic, row.cutoff))
    if row.margin is None:
        return ("-",)
    is_ceiling = row.leverage and not isinstance(row, PartitionRow)
    return (f"{'' if row.margin_exact else '<=' if is_ceiling else '>='}{row.margin:.4f}",)


def _verdict(row: Row) -> str:
    if row.action == "unused":
        return "-"
    if isinstance(row, StatisticRow):
        return "flagged" if row.leverage else "passed"
    if isinstance(row, PartitionRow):
        return "flagged" if row.leverage else "disputed" if row.disputed else "safe"
    return "critical" if row.critical else "leverage" if row.leverage else "safe"


def _comparison(comparison: Comparison) -> Iterator[str]:
    reports, trials = comparison.reports, comparison.trials
    cells = [("meter", *(f"{method}  " for method in reports), "gross error")]
    for trial, *rows in zip(trials, *(report.rows for report in reports.values()), strict=True):
        marked = (f"{_figures(row)[0]} {'*' if row.leverage else ' '}" for row in rows)
        cells.append((trial.id, *marked, _effect(trial)))
    yield from columns(cells, f"<{'>' * len(reports)}<")
    yield ""
    yield "* flagged. projection and hat give their statistic, the others a margin."
    if opened := reports["exact"].open:
        yield f"Open: {', '.join(opened)}"
    biased = sum(bool(trial.biased) for trial in trials)
    yield (
        f"An error of {GROSS_ERROR_SIGMAS:g} sigmas can bias plain LAV "
        f"on {biased} of {len(trials)} meters."
    )
    yield ""
    scores = [("method", "flagged", "missed", "flagged but rejected")]
    for method, report in reports.items():
        pairs = [(row.leverage, t.biased) for row, t in zip(report.rows, trials, strict=True)]
        flagged = sum(row.leverage for row in report.rows)
        counts = flagged, pairs.count((False, True)), pairs.count((True, False))
        scores.append((method, str(counts[0]), str(counts[1]), str(counts[2])))
    yield from columns(scores, "<>>>")
    for cause in comparison.refused.values():
        yield f"Left out: {cause}."


def _effect(trial: Trial) -> str:
    if trial.followed is None:
        return "-"
    if trial.tied:
        return "a tie: may be followed"
    return f"biases: {trial.followed:.0%} followed" if trial.biased else "rejected"
