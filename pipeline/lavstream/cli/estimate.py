"""`lavstream estimate`: estimates the snapshots in a file, with no broker."""

import sys
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavgrid import Fault, InputError
from lavgrid._service import PseudoRule, RefineRule
from lavstream.cli.common import options, snapshot_input
from lavstream.cli.common.progress import progress_bar
from lavstream.cli.run import FLOWS, or_variable
from lavstream.messages import FileSource, RejectedMessage, encode, rejected_message
from lavstream.settings import GridSettings

if TYPE_CHECKING:
    from lavgrid import Estimator
    from lavgrid._service import SnapshotLine
    from lavstream.estimation import Estimated

CSV = Option("--csv", help="Write CSV, a row for each snapshot, in place of JSON.")


def estimate(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    snapshots: snapshot_input.Snapshots,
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
    refine: Annotated[RefineRule, or_variable(options.REFINE, "REFINE")] = "auto",
    lookback: Annotated[float, or_variable(options.LOOKBACK, "LOOKBACK")] = 60.0,
    max_sd: Annotated[float, or_variable(options.MAX_SD, "MAX_SD")] = 0.02,
    pseudo: Annotated[PseudoRule, or_variable(options.PSEUDO, "PSEUDO")] = "off",
) -> None:
    """Estimate the state for each snapshot in a file.

    Writes one line of JSON for each: its estimate and flags, or why it was rejected.
    """
    from lavstream.cli.common.result_csv import ResultCsv
    from lavstream.estimation import estimator_recipe
    from lavstream.halves import Halves

    if flows and as_csv:
        raise InputError(Fault("flows are written as JSON only: leave out --flows or --csv"))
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
    as_line = ResultCsv(estimator.network.buses.ids).row if as_csv else _json_line
    count, rejected, halves = 0, 0, Halves()
    # Results on the terminal are their own sign of progress, and a bar would garble them.
    with progress_bar("Snapshots", wanted=not sys.stdout.isatty()) as advance:
        for count, line in enumerate(stored.lines(estimator.meters), start=1):
            if not isinstance(line.snapshot, InputError):
                checked = halves.checked(line.snapshot.grid, line.snapshot, estimator.meters)
                line = line._replace(snapshot=checked)
            answer = _answer(estimator, line, snapshots, flows)
            rejected += isinstance(answer, RejectedMessage)
            sys.stdout.buffer.write(as_line(answer))
            sys.stdout.buffer.flush()
            advance(count, None)
    stored.conclude(count, rejected)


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


def _json_line(answer: "Estimated | RejectedMessage") -> bytes:
    if isinstance(answer, RejectedMessage):
        return encode({"rejected": answer}) + b"\n"
    return encode({"estimate": answer.estimate, "flags": answer.flags}) + b"\n"
