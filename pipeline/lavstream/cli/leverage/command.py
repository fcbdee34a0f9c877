"""`lavstream leverage`: which meters are leverage points, and what is done about them."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Context, Option

from lavstream.cli.common import options
from lavstream.cli.common.output import columns, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.terminal import printable

if TYPE_CHECKING:
    from lavgrid import LeverageReport, Verdict
    from lavgrid._service import Changes, Floats

OPEN = Option("--open", metavar="BRANCH", help="Open this branch, such as 4-7. May be repeated.")
MATRIX = Option("--matrix", metavar="H.csv", help="Analyse this matrix instead of a network.")
JSON = Option("--json", help="Write the leverage report as JSON instead of a table.")
METHOD = Option("--method", help="How leverage points are found. Only exact makes a plan.")
COMPARE = Option("--compare", help="All methods, beside what a gross error on each meter does.")
SUBSYSTEMS = Option("--subsystems", metavar="FILE", help="For partition: CSV of subsystem,meter.")
EXPLAIN = Option("--explain", metavar="ID", help="Say why this meter is flagged, or safe.")
CONTINGENCIES = Option("--contingencies", help="Rank single-branch outages by what they would do.")

LeverageMethod = Literal["exact", "enumerate", "partition", "projection", "hat"]


def leverage(
    context: Context,
    network: Annotated[str | None, options.NETWORK] = None,
    meters: Annotated[Path | None, options.METERS] = None,
    opened: Annotated[list[str] | None, OPEN] = None,
    matrix: Annotated[Path | None, MATRIX] = None,
    method: Annotated[LeverageMethod, METHOD] = "exact",
    compare: Annotated[bool, COMPARE] = False,
    subsystems: Annotated[Path | None, SUBSYSTEMS] = None,
    explain: Annotated[str | None, EXPLAIN] = None,
    contingencies: Annotated[bool, CONTINGENCIES] = False,
    as_json: Annotated[bool, JSON] = False,
    grid: options.GridOption = "default",
    model: options.ModelOption = "auto",
    policy: options.PolicyOption = "drop",
    solver: options.SolverOption = "linprog",
    zero_injection: options.ZeroInjectionOption = "off",
    exact_margins: options.ExactMarginsOption = False,
    node_breaker: options.NodeBreakerOption = False,
) -> None:
    """Find the leverage points among the meters.

    One gross error on a meter whose margin is 1 or less can pull a plain LAV estimate with it.

    \b
    Example:
      lavstream leverage grid.m meters.csv --open 6-7
    """
    from lavgrid import Configuration, Estimator, Switching, analyse_matrix
    from lavgrid._service import changes, faults_in, read_matrix
    from lavstream.estimation import estimator_recipe
    from lavstream.messages import encode, report_message
    from lavstream.settings import GridSettings

    if (method != "exact") + compare + (explain is not None) + contingencies > 1:
        context.fail("Give only one of --method, --compare, --explain and --contingencies.")
    if subsystems is not None and not (compare or method == "partition"):
        context.fail("--subsystems goes with --method partition or --compare.")

    source: Estimator | Floats
    if matrix is not None:
        if network is not None or opened or model != "auto":
            context.fail("--matrix takes the place of NETWORK, METERS, --open and --model.")
        if node_breaker:
            context.fail("--node-breaker needs NETWORK and METERS.")
        if contingencies or zero_injection != "off":
            context.fail("--contingencies and --zero-injection need NETWORK and METERS.")
        source, configuration = read_matrix(matrix), None
    elif network is None or meters is None:
        context.fail("Give NETWORK and METERS, or --matrix.")
    else:
        settings = GridSettings(
            network,
            str(meters),
            model=model,
            policy=policy,
            solver=solver,
            zero_injection=zero_injection,
            exact_margins=exact_margins,
            node_breaker=node_breaker,
        )
        source = estimator_recipe(settings)()
        configuration = Configuration(Switching(open=tuple(opened or ())))
        if contingencies:
            from lavstream.cli.leverage.contingencies import show_contingencies

            show_contingencies(source, configuration.switching, grid, as_json)
            return

    if explain is not None:
        from lavstream.cli.leverage.explain import show_explanation

        if not isinstance(source, Estimator):
            context.fail("--explain speaks of buses, so it needs NETWORK and METERS.")
        show_explanation(source, configuration, explain, as_json)
        return
    if compare or method != "exact":
        from lavstream.cli.leverage.methods import show_method

        chosen = None if compare else method
        show_method(source, configuration, chosen, subsystems, grid if as_json else None)
        return

    change = None
    with progress_bar("Analysing") as advance:
        if isinstance(source, Estimator):
            report = source.analyse(configuration, progress=advance)
            if opened:
                change = changes(source.analyse(progress=advance), report)
        else:
            with faults_in(str(matrix)):
                report = analyse_matrix(
                    source, policy=policy, exact_margins=exact_margins, progress=advance
                )
    if as_json:
        sys.stdout.buffer.write(encode(report_message(report, printable(grid), change)) + b"\n")
    else:
        show_lines([*_table(report), "", *_summary(report), *_changed(change)])


def _table(report: "LeverageReport") -> Iterator[str]:
    """Plain columns, one line a meter, so that grep and sort work on them."""
    rows = [("meter", "margin", "verdict", "action", "reason"), *map(_cells, report.rows)]
    return columns(rows, "<><<<")


def _cells(row: "Verdict") -> tuple[str, str, str, str, str]:
    margin = "-"
    if row.margin is not None:
        bound = "" if row.margin_exact else "<=" if row.leverage else ">="
        margin = f"{bound}{row.margin:.4f}"
    verdict = "critical" if row.critical else "leverage" if row.leverage else "safe"
    if row.action == "unused" and not row.leverage:
        verdict = "-"
    action = f"weight {row.weight:.2g}" if row.action == "downweight" else row.action
    return printable(row.id), margin, verdict, action, printable(row.reason)


def _summary(report: "LeverageReport") -> Iterator[str]:
    rows = report.rows
    if report.open:
        yield f"Open: {printable(', '.join(report.open))}"
    yield (
        f"Leverage points: {sum(row.leverage for row in rows)} of {len(rows)} meters, "
        f"{sum(row.critical for row in rows)} of them critical."
    )
    yield (
        f"Dropped: {sum(row.action == 'drop' for row in rows)}. "
        f"Down-weighted: {sum(row.action == 'downweight' for row in rows)}. "
        f"Can still bias the estimate: {sum(row.exposed for row in rows)}."
    )


def _changed(change: "Changes | None") -> Iterator[str]:
    if change is None:
        return
    for label, ids in (
        ("Became leverage points", change.became_leverage),
        ("No longer leverage points", change.ceased_leverage),
        ("Became critical", change.became_critical),
        ("No longer critical", change.ceased_critical),
    ):
        if ids:
            yield f"{label}: {printable(', '.join(ids))}"
