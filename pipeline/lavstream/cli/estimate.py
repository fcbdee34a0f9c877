"""`lavstream estimate`: estimates the snapshots in a file, with no broker."""

import sys
import time
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Context, Option

from lavgrid import Fault, InputError
from lavgrid._service import PseudoRule, RefineRule
from lavstream.cli.common import options, snapshot_input
from lavstream.cli.common.output import refuse_overwriting
from lavstream.cli.common.progress import progress_bar
from lavstream.cli.run import FLOWS, or_variable
from lavstream.messages import FileSource, RejectedMessage, rejected_message
from lavstream.settings import GridSettings
from lavstream.terminal import tell

if TYPE_CHECKING:
    from lavgrid import Estimator
    from lavgrid._service import SnapshotLine
    from lavstream.estimation import Estimated

CSV = Option("--csv", help="Write CSV, a row for each snapshot, in place of JSON.")
OUTPUT = Option(
    "--output",
    "-o",
    metavar="FILE",
    help="Write .jsonl; or tables of buses, branches and meters as .xlsx, .csv or .parquet.",
)

SLOW_SECONDS = 30.0
"""After a run of linprog that took longer, the summary names the faster solver."""


def estimate(
    context: Context,
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    snapshots: snapshot_input.Snapshots,
    output: Annotated[Path | None, OUTPUT] = None,
    model: options.ModelOption = "auto",
    policy: options.PolicyOption = "drop",
    solver: options.SolverOption = "linprog",
    method: options.EstimatorOption = "lav",
    zero_injection: options.ZeroInjectionOption = "off",
    exact_margins: options.ExactMarginsOption = False,
    as_csv: Annotated[bool, CSV] = False,
    flows: Annotated[bool, or_variable(FLOWS, "FLOWS")] = False,
    grid: snapshot_input.Grid = None,
    time_zone: snapshot_input.TimeZone = None,
    date_order: snapshot_input.DateOrder = None,
    point_map: snapshot_input.Map = None,
    scan: snapshot_input.Scan = None,
    max_age: snapshot_input.MaxAge = None,
    good_quality: snapshot_input.GoodQuality = None,
    node_breaker: options.NodeBreakerOption = False,
    refine: Annotated[RefineRule, options.REFINE] = "auto",
    lookback: Annotated[float, options.LOOKBACK] = 60.0,
    max_sd: Annotated[float, options.MAX_SD] = 0.02,
    pseudo: Annotated[PseudoRule, options.PSEUDO] = "off",
) -> None:
    """Estimate the state for each snapshot in a file.

    Without -o it writes one line of JSON for each: its estimate and flags, or why it was rejected.
    A summary follows, with the likely cause of any trouble.

    \b
    Example:
      lavstream estimate grid.m meters.csv readings.csv -o day.xlsx
    """
    from lavstream.cli.common.result_files import ResultFiles
    from lavstream.cli.common.run_summary import RunSummary
    from lavstream.estimation import estimator_recipe
    from lavstream.halves import Halves

    files, started = ResultFiles.of(output, as_csv), time.monotonic()
    refuse_overwriting([Path(network), meters, Path(snapshots), point_map], files.paths)
    if flows and getattr(context.get_parameter_source("flows"), "name", "") == "ENVIRONMENT":
        # The variable is a worker's too. It holds only for JSON on standard output, as released.
        flows = files.path is None and not as_csv
    if flows and as_csv and files.path is None:
        raise InputError(
            Fault("--csv has no columns for flows: give -o FILE.csv, or leave out --csv")
        )
    settings = GridSettings(
        network,
        str(meters),
        model=model,
        policy=policy,
        solver=solver,
        estimator=method,
        zero_injection=zero_injection,
        exact_margins=exact_margins,
        node_breaker=node_breaker,
        refine=refine,
        lookback=lookback,
        max_sd=max_sd,
        pseudo=pseudo,
    )
    estimator = estimator_recipe(settings)()
    stored = snapshot_input.SnapshotFile(
        snapshots, grid, time_zone, date_order, point_map, scan, max_age, good_quality
    )
    # The output is replaced only once the input has shown that it can be read.
    lines = stored.lines(estimator.meters)
    if not (first := list(islice(lines, 1))):
        stored.conclude(0, 0)
    summary, halves, total = RunSummary(estimator.meters), Halves(), stored.count_lines()
    # Results on the terminal are their own sign of progress, and a bar would garble them.
    wanted = files.path is not None or not sys.stdout.isatty()
    with (
        progress_bar("Lines" if total else "Snapshots", wanted) as advance,
        files.writing(estimator.network.buses.ids) as write,
    ):
        for count, line in enumerate(chain(first, lines), start=1):
            if not isinstance(line.snapshot, InputError):
                checked = halves.checked(line.snapshot.grid, line.snapshot, estimator.meters)
                line = line._replace(snapshot=checked)
            write(answer := _answer(estimator, line, snapshots, flows))
            summary.add(line.snapshot, answer)
            advance(line.line if total else count, total)
    causes = [f"Likely cause: {cause}" for cause in summary.causes()]
    # A script that pipes sound results elsewhere gets nothing on standard error.
    if causes or files.path or sys.stderr.isatty():
        for sentence in (*summary.facts(bool(causes)), *causes):
            tell(sentence)
        if (method, solver) == ("lav", "linprog") and time.monotonic() > started + SLOW_SECONDS:
            tell("--solver fast is many times faster.")
        if written := [str(path) for path in files.paths if path.exists()]:
            tell(f"Wrote {', '.join(written)}.")
    stored.conclude(summary.outcomes.total(), summary.outcomes["rejected"])


def _answer(
    estimator: "Estimator", line: "SnapshotLine", file: str, flows: bool
) -> "Estimated | RejectedMessage":
    from lavgrid._service import peek_grid
    from lavstream.estimation import estimate_snapshot

    # A file's name need not be UTF-8, and JSON must be.
    origin = FileSource(file.encode(errors="replace").decode(), line.line)
    if isinstance(line.snapshot, InputError):
        return rejected_message(str(line.snapshot), origin, line.payload, peek_grid(line.payload))
    solve = partial(estimator.estimate, flows=flows)
    return estimate_snapshot(line.snapshot, origin, line.payload, solve)
