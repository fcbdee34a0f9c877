"""`lavstream health`: names the meters and the model data that are lastingly wrong."""

from pathlib import Path
from typing import Annotated

from typer import Option

from lavgrid import Fault, InputError
from lavstream.cli.common import options, snapshot_input
from lavstream.cli.common.output import refuse_overwriting, show_json, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.settings import GridSettings
from lavstream.terminal import complain

JSON = Option("--json", help="Write the report as JSON instead of a table.")
HTML = Option("--html", metavar="FILE", help="Also write it as one page, with plots.")
NEW_METERS = Option("--new-meters", metavar="FILE", help="Write a corrected copy of the meters.")
NEW_SIGMAS = Option("--new-sigmas", help="In that copy, give sound meters the sigmas they show.")
CHANGES = Option("--model-changes", metavar="FILE", help="List the network's changes, as CSV.")

REJECTIONS_SHOWN = 10


def health(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    snapshots: snapshot_input.Snapshots,
    as_json: Annotated[bool, JSON] = False,
    html: Annotated[Path | None, HTML] = None,
    new_meters: Annotated[Path | None, NEW_METERS] = None,
    new_sigmas: Annotated[bool, NEW_SIGMAS] = False,
    model_changes: Annotated[Path | None, CHANGES] = None,
    model: options.ModelOption = "auto",
    solver: options.SolverOption = "interior",
    zero_injection: options.ZeroInjectionOption = "off",
    node_breaker: options.NodeBreakerOption = False,
    time_zone: snapshot_input.TimeZone = None,
    date_order: snapshot_input.DateOrder = None,
    point_map: snapshot_input.Map = None,
    scan: snapshot_input.Scan = None,
    max_age: snapshot_input.MaxAge = None,
    good_quality: snapshot_input.GoodQuality = None,
) -> None:
    """Name the meters and the model data that are wrong over many snapshots.

    Finds bias, drift, frozen values, noise, wrong signs and scales, and wrong taps, impedances and
    shunts. Where several causes fit alike, it names them all and advises none.

    \b
    Example:
      lavstream health grid.m meters.csv monday.csv --html monday.html
    """
    from lavgrid.health import Health
    from lavstream.cli.health import corrections, page, text
    from lavstream.estimation import estimator_recipe

    if new_sigmas and not new_meters:
        raise InputError(Fault("--new-sigmas needs --new-meters, the file to write them to"))
    outputs = [path for path in (html, new_meters, model_changes) if path]
    refuse_overwriting([Path(network), meters, Path(snapshots), point_map], outputs)
    for output in outputs:
        if output.is_dir() or not output.parent.is_dir():
            raise InputError(Fault("not a file in a folder that exists", file=str(output)))
    settings = GridSettings(
        network,
        str(meters),
        model=model,
        solver=solver,
        zero_injection=zero_injection,
        node_breaker=node_breaker,
    )
    estimator = estimator_recipe(settings)()
    sums = Health(estimator.meters, model=model, zero_injection=zero_injection)
    stored = snapshot_input.SnapshotFile(
        snapshots, None, time_zone, date_order, point_map, scan, max_age, good_quality
    )
    count = rejected = 0
    with progress_bar("Snapshots") as advance:
        for count, line in enumerate(stored.lines(estimator.meters), start=1):
            try:
                if isinstance(line.snapshot, InputError):
                    raise line.snapshot
                sums.add(estimator.estimate(line.snapshot, wait=False))
            except InputError as error:
                if (rejected := rejected + 1) <= REJECTIONS_SHOWN:
                    complain(str(error.at(snapshots, line.line)))
            advance(count, None)
    if count == rejected:
        stored.conclude(count, rejected)
    report = sums.report()
    if as_json:
        show_json(report.as_json())
    else:
        show_lines(text.lines(report, count - rejected))
    if html:
        sources = {"Network": network, "Meters": str(meters), "Snapshots": snapshots}
        html.write_text(page.render(report, estimator.meters, sources), "utf-8", "replace")
    if new_meters:
        corrections.write_corrected_meters(report, estimator.meters, new_sigmas, new_meters)
    if model_changes:
        corrections.write_model_changes(report, model_changes)
    stored.conclude(count, rejected)
