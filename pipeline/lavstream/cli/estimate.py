"""`lavstream estimate`: snapshots from a file, with no broker."""

import sys
from typing import TYPE_CHECKING, Annotated

from typer import Option

from lavgrid.errors import Fault, InputError
from lavstream.cli.common import options, snapshot_input
from lavstream.cli.common.progress import progress_bar
from lavstream.cli.run import FLOWS, or_variable

if TYPE_CHECKING:
    from lavgrid.estimator import Estimator
    from lavgrid.formats.snapshots.json_codec import SnapshotLine
    from lavstream.cli.common.result_csv import Outcome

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
) -> None:
    """Estimate the state for each snapshot in a file.

    Writes one line of JSON for each: its estimate and flags, or why it was rejected.
    """
    from lavgrid.estimator import Estimator
    from lavgrid.formats.meters import read_meters
    from lavgrid.formats.networks.reader import read_network
    from lavstream.cli.common.result_csv import ResultCsv
    from lavstream.messages import encode
    from lavstream.monitor.diagram.display_data import DisplayData

    if flows and as_csv:
        raise InputError(Fault("flows are written as JSON only: leave out --flows or --csv"))
    placed = read_meters(meters, read_network(network))
    estimator = Estimator(
        placed.network,
        placed,
        model=model,
        policy=policy,
        solver=solver,
        estimator=method,
        zero_injection=zero_injection,
        exact_margins=exact_margins,
    )
    stored = snapshot_input.TrendBuffer(
        snapshots, grid, time_zone, date_order, point_map, scan, max_age
    )
    table = ResultCsv(placed.network.buses.ids) if as_csv else None
    display = DisplayData.read(placed, network) if flows else None
    count = rejected = 0
    # Results on the terminal are their own sign of progress, and a bar would garble them.
    with progress_bar("Snapshots", wanted=not sys.stdout.isatty()) as advance:
        for count, line in enumerate(stored.lines(placed), start=1):
            outcome = _outcome(estimator, line, snapshots, display)
            rejected += "rejected" in outcome
            sys.stdout.buffer.write(table.row(outcome) if table else encode(outcome) + b"\n")
            sys.stdout.buffer.flush()
            advance(count, None)
    stored.conclude(count, rejected)


def _outcome(
    estimator: "Estimator", line: "SnapshotLine", file: str, display: "Site | None"
) -> "Outcome":
    """With a `site`, the estimate has flows."""
    from lavgrid.formats.snapshots.json_codec import peek_grid
    from lavstream import messages

    # A file's name need not be UTF-8, and JSON must be.
    source = messages.FileSource(file.encode(errors="replace").decode(), line.line)
    try:
        if isinstance(line.snapshot, InputError):
            raise line.snapshot
        result = estimator.estimate(line.snapshot)
    except InputError as error:
        grid = getattr(line.snapshot, "grid", None) or peek_grid(line.payload)
        return {"rejected": messages.rejected_message(str(error), source, line.payload, grid)}
    return {
        "estimate": messages.estimate_message(
            result, source, display.flows(result) if display else None
        ),
        "flags": messages.flags_message(result, source),
    }
