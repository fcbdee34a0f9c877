"""`lavstream advise`: proposes where to install the next meters."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Option

from lavgrid import Fault, InputError
from lavstream.cli.common import options
from lavstream.cli.common.output import columns, describe, show_json, show_lines
from lavstream.cli.common.progress import progress_bar

if TYPE_CHECKING:
    from lavgrid.advice import Advice, Proposal

LISTED = 8
"""Longer lists of buses and meters are cut short, except in JSON."""

CANDIDATES = Option(metavar="FILE", help="Choose among these meters, not among all free places.")
BUDGET = Option(min=0, metavar="N", help="Propose at most this many. A PMU counts as one.")
KIND = Option(help="What to install. By default pmu if all meters are phasors, else scada.")
OUTPUT = Option("--output", "-o", metavar="FILE", help="Write the old and new meters here.")
RANDOM = Option(min=0, metavar="N", help="Compare with adding candidates in N random orders.")
JSON = Option("--json", help="Write the advice as JSON instead of a table.")


def advise(
    network: options.NetworkArgument,
    meters: options.MetersArgument,
    candidates: Annotated[Path | None, CANDIDATES] = None,
    budget: Annotated[int | None, BUDGET] = None,
    kind: Annotated[Literal["scada", "pmu"] | None, KIND] = None,
    output: Annotated[Path | None, OUTPUT] = None,
    random: Annotated[int, RANDOM] = 0,
    as_json: Annotated[bool, JSON] = False,
    model: options.ModelOption = "auto",
    policy: options.PolicyOption = "drop",
    node_breaker: options.NodeBreakerOption = False,
) -> None:
    """Propose few new meters, so that no single gross error can bias the estimate.

    \b
    Example:
      lavstream advise grid.m meters.csv --budget 3 -o more.csv
    """
    from lavgrid import advice, read_meters, read_network
    from lavgrid._service import faults_in, write_meters

    if output:
        _check_output(output, [Path(network), meters, candidates])
    circuit = read_network(network, node_breaker=node_breaker)
    installed = read_meters(meters, circuit)
    with faults_in(candidates or network):
        offered = read_meters(candidates, circuit) if candidates else None
        choice = advice.gather_candidates(installed, kind, offered)
    with progress_bar("Trying meters") as advance:
        found = advice.advise(
            installed,
            choice,
            budget=budget,
            model=model,
            policy=policy,
            random_orders=random,
            progress=lambda done, _: advance(done, None),
        )
    if as_json:
        show_json(_facts(found))
    else:
        show_lines([*_table(found), *_summary(found, budget)])
    if output:
        write_meters(found.meters, output)


def _check_output(output: Path, inputs: list[Path | None]) -> None:
    """Refuse a bad output path now, since the search may take minutes."""
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(Fault("not a file in a folder that exists", file=str(output)))
    if output.exists() and any(path and path.exists() and path.samefile(output) for path in inputs):
        raise InputError(Fault("this is an input: give the new file a name", file=str(output)))


def _facts(advice: "Advice") -> dict[str, object]:
    proposals = [asdict(proposal) for proposal in advice.proposals]
    for proposal in proposals:
        for meter in proposal["meters"]:
            del meter["line"]
    return {
        "candidates": advice.candidates,
        "before": asdict(advice.before),
        "proposals": proposals,
        "after": asdict(advice.after),
        "random": advice.random,
    }


def _table(advice: "Advice") -> Iterator[str]:
    if advice.proposals:
        rows = [(str(n), *_cells(proposal)) for n, proposal in enumerate(advice.proposals, 1)]
        yield from columns([("", "add", "what", "gain"), *rows], "><<<")
        yield ""


def _cells(proposal: "Proposal") -> tuple[str, str, str]:
    first, *others = proposal.meters
    gains = [f"observes bus {_some(proposal.observes)}"] if proposal.observes else []
    gains += [f"checks {_some(proposal.fixes)}"] if proposal.fixes else []
    gain = "; ".join(gains) or "needed together with the others"
    if others:
        return f"PMU at bus {first.bus}", _some(tuple(m.id for m in proposal.meters)), gain
    return first.id, describe(first), gain


def _summary(advice: "Advice", budget: int | None) -> Iterator[str]:
    before, after, count = advice.before, advice.after, len(advice.proposals)
    lists = [
        ("unobservable buses", before.unobservable_buses, after.unobservable_buses),
        ("critical meters", before.critical, after.critical),
        ("exposed meters", before.exposed, after.exposed),
    ]
    rows = [(name, str(len(old)), str(len(new)), _some(new)) for name, old, new in lists]
    yield from columns([("", "before", "after", ""), *rows], "<>><")
    yield ""
    if after.unobservable_buses or after.exposed:
        why = "The budget is spent." if count == budget else "No more were found that help."
        if budget is not None and count < budget:
            why = "No more were found that help within the budget."
        yield f"Proposed: {count} of {advice.candidates} candidates. {why}"
    elif count:
        yield f"Proposed: {count} of {advice.candidates} candidates. Nothing is left exposed."
    else:
        yield "Nothing is exposed: no new meter is needed."
    if took := [added for added in advice.random if added is not None]:
        yield (
            f"Adding at random takes {fmean(took):.1f} on average to do as well "
            f"({min(took)} to {max(took)}, in {len(took)} orders)."
        )
    if failed := advice.random.count(None):
        yield f"In {failed} random orders, no number of candidates was found that does as well."


def _some(names: tuple[str, ...]) -> str:
    rest = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return ", ".join(names[:LISTED]) + rest
