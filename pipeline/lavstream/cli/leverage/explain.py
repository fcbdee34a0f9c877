"""`lavstream leverage --explain ID`: explains one meter's verdict in words."""

from collections.abc import Iterator
from dataclasses import asdict

from lavgrid import Configuration, Estimator, Meter
from lavgrid._service import LEVERAGE_MARGIN
from lavgrid.advice import Explanation, explain
from lavstream.cli.common.output import columns, describe, show_json, show_lines

LISTED = 10
"""Longer lists of buses and meters are cut short, except in JSON."""


def show_explanation(
    estimator: Estimator, configuration: Configuration | None, meter_id: str, as_json: bool
) -> None:
    found = explain(estimator, meter_id, configuration)
    if as_json:
        facts = asdict(found)
        verdict = facts.pop("verdict")
        del verdict["margin_exact"]
        show_json(verdict | facts)
    else:
        show_lines(_story(estimator.meters[estimator.meters.index[meter_id]], found))


def _story(meter: Meter, found: Explanation) -> Iterator[str]:
    yield f"{meter.id} measures {describe(meter)}."
    if found.margin is None:
        yield f"It has no margin: {found.verdict.reason}."
        return
    yield from _verdict(found, found.margin)
    yield ""
    yield from _buses(found)
    if found.opponents:
        yield ""
        yield from _opponents(found)
    yield ""
    yield from _plan(found)


def _verdict(found: Explanation, margin: float) -> Iterator[str]:
    if found.verdict.critical:
        yield "It is critical: no other meter checks it."
        yield "The estimate follows any error on it, and no residual shows that."
        return
    yield f"It is {'a leverage point' if found.verdict.leverage else 'safe'}: margin {margin:.4f}."
    yield f"Following 1 sigma of error on it puts the other meters {margin:.4f} sigmas off in all."
    if not found.verdict.leverage:
        yield "That costs more than rejecting its reading, so the others outvote it."
    elif margin > 2 - LEVERAGE_MARGIN:
        yield "That costs the same as rejecting its reading, so plain LAV may do either."
    else:
        yield "That costs less than rejecting its reading, so plain LAV follows the error."


def _buses(found: Explanation) -> Iterator[str]:
    verb = "it moves" if found.verdict.leverage else "it would have to move"
    relative = f" (angles relative to bus {found.references[0]})" if found.references else ""
    if not found.moves:
        yield f"No bus voltage is among what {verb}: only the flow through bus couplers."
        return
    yield f"Buses that {verb}, for each sigma of error{relative}:"
    cells = [(m.bus, f"{m.vm_pu:+.2e}", f"{m.va_deg:+.2e}") for m in found.moves[:LISTED]]
    yield from columns([("bus", "pu", "degrees"), *cells], "<>>", indent="  ")
    if rest := found.moves[LISTED:]:
        yield f"  and {len(rest)} more, none of them further"


def _opponents(found: Explanation) -> Iterator[str]:
    yield "Meters that stand against it:"
    cells = [("meter", "strength", "plan")]
    for other in found.opponents[:LISTED]:
        plan = {0.0: "drop", 1.0: "use"}.get(other.weight, f"weight {other.weight:.2g}")
        cells.append((other.id, f"{other.strength:.4f}", plan))
    if rest := found.opponents[LISTED:]:
        cells.append((f"{len(rest)} more", f"{sum(other.strength for other in rest):.4f}", ""))
    yield from columns([*cells, ("in all", f"{found.margin:.4f}", "")], "<><", indent="  ")


def _plan(found: Explanation) -> Iterator[str]:
    verdict = found.verdict
    action = {"use": "uses it at full weight", "drop": "drops it"}.get(
        verdict.action, f"lowers its weight to {verdict.weight:.2g}"
    )
    yield f"The plan {action} ({verdict.reason})."
    if found.planned_margin is not None and not verdict.critical:
        yield f"Under the plan's weights its margin is {found.planned_margin:.4f}."
    if verdict.exposed:
        yield "An error on it can still bias the estimate: `lavstream advise` proposes meters."
    else:
        yield "One error on it, with the other meters right, does not bias the estimate."
