"""`lavstream leverage --contingencies`: single-branch outages, the most severe first."""

from collections.abc import Iterator
from dataclasses import asdict

from lavgrid import Estimator, Switching
from lavgrid._service import Contingency, rank_outages
from lavstream.cli.common.output import columns, show_json, show_lines
from lavstream.cli.common.progress import progress_bar
from lavstream.messages import SCHEMA
from lavstream.terminal import printable

IDS_SHOWN = 6


def show_contingencies(
    estimator: Estimator, switching: Switching, grid: str, as_json: bool
) -> None:
    with progress_bar("Outages") as advance:
        outages = rank_outages(estimator, switching, advance)
    if as_json:
        head = {"schema": SCHEMA, "grid": printable(grid), "open": switching.open}
        show_json(head | {"contingencies": [asdict(outage) for outage in outages]})
    else:
        show_lines(_table(outages))


def _table(outages: list[Contingency]) -> Iterator[str]:
    head = ("outage", "unobservable", "dead", "critical", "exposed", "leverage", "worst")
    yield from columns([head, *map(_cells, outages)], "<>>>>><")
    harmful = sum(any(outage.severity) for outage in outages)
    yield ""
    yield f"{harmful} of {len(outages)} outages add buses or meters; --json names them all."


def _cells(outage: Contingency) -> list[str]:
    lists = {
        "unobservable buses": outage.unobservable_buses,
        "dead buses": outage.dead_buses,
        "critical": outage.critical,
        "exposed": outage.exposed,
        "leverage": outage.leverage,
    }
    worst = (
        f"{label}: {', '.join(ids[:IDS_SHOWN])}{', ...' * (len(ids) > IDS_SHOWN)}"
        for label, ids in lists.items()
        if ids
    )
    return [outage.branch, *(str(len(ids)) for ids in lists.values()), next(worst, "")]
