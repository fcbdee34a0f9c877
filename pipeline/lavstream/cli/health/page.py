"""A health report as one HTML file, which loads nothing and runs no script."""

from collections.abc import Iterable, Iterator, Mapping
from html import escape

from lavgrid import Meters
from lavgrid.health import HealthReport, MeterHealth
from lavstream.cli.common.output import describe
from lavstream.cli.health.plots import trend_plot
from lavstream.cli.health.text import (
    WHOLESALE,
    Finding,
    by_rank,
    kind_of,
    moment,
    totals,
    what_to_do,
)

PLOTS_OF_A_TIE = 3

STYLE = """
body { margin: 0 auto; padding: 24px; max-width: 1100px; background: #eef0f1; color: #1c2126;
  font: 14px/1.45 system-ui, sans-serif; font-variant-numeric: tabular-nums;
  overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 24px; } h2 { margin: 28px 0 8px; font-size: 17px; }
h3 { margin: 0; font-size: 15px; } p { margin: 4px 0; }
.aside, th { color: #555e67; font-size: 12px; }
.totals { font-size: 16px; }
table { width: 100%; border-collapse: collapse; background: #fff; }
th, td { padding: 5px 10px; border-bottom: 1px solid #dfe2e5; text-align: left;
  vertical-align: top; }
th, .brief { white-space: nowrap; } a { color: #1660b8; }
section, .warning { margin: 12px 0; padding: 12px 16px; background: #fff; break-inside: avoid;
  border-left: 4px solid #f2a900; }
section.ended { border-color: #7d868f; }
.cause { display: grid; grid-template-columns: 1fr minmax(0, 520px); gap: 16px; padding: 8px 0; }
.cause + .cause { border-top: 1px solid #dfe2e5; }
.do { padding: 6px 10px; background: #fdeec6; } .ended .do { background: #eef0f1; }
summary { margin: 8px 0; cursor: pointer; }
svg text { fill: #555e67; font-size: 11px; } svg rect { fill: #dfe2e5; }
.grid { stroke: #c9cdd1; stroke-width: .5; } .sound { stroke: #555e67; stroke-dasharray: 4 3; }
.wrong { stroke: #b36b00; fill: #f2a900; } .right { stroke: #7d868f; fill: #fff; }
@media (max-width: 760px) { .cause { grid-template-columns: 1fr; } .brief { white-space: normal; } }
"""


def render(report: HealthReport, meters: Meters, sources: Mapping[str, str]) -> str:
    """The page. `sources` gives the name of each file that was read, under its role."""
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>Health of the meters and the model</title><style>{STYLE}</style>"
    )
    return "\n".join([head, *_body(report, meters, sources), "</html>\n"])


def _body(report: HealthReport, meters: Meters, sources: Mapping[str, str]) -> Iterator[str]:
    yield "<h1>Health of the meters and the model</h1>"
    yield _paragraph(" · ".join(f"{role}: {name}" for role, name in sources.items()), "aside")
    yield _paragraph(totals(report), "totals")
    if report.wholesale:
        yield _paragraph(f"No meter is judged, since {report.wholesale}. {WHOLESALE}", "warning")
    yield from map(_paragraph, report.notes)
    if ranks := by_rank(report):
        yield "<h2>Faults, the surest first</h2>"
        yield _table(("Rank", "Cause", "Finding", "Score", "Since", "What to do"), map(_row, ranks))
        yield _paragraph(
            "The score is the evidence in standard deviations: noise stays below about 5. Times "
            "are in UTC. In the plots each point is a period's mean, with a bar of two standard "
            "deviations, and is filled while the fault lasts.",
            "aside",
        )
        yield from (_section(report, meters, tied) for tied in ranks)
    yield "<h2>Meters</h2>"
    if unchecked := [meter.id for meter in report.meters if meter.finding == "unchecked"]:
        yield f"<details><summary>{len(unchecked)} unchecked: a fault would go unseen</summary>"
        yield _paragraph(", ".join(unchecked)) + "</details>"
    yield f"<details><summary>All {len(meters)}, with the sigmas that they show</summary>"
    rows = (
        _cells(m.id, describe(m), h.finding, f"{m.sigma:g} {h.unit}", _sigma(h))
        for m, h in zip(meters, report.meters, strict=True)
    )
    yield _table(("Meter", "Measures", "Finding", "Sigma", "Suggested"), rows) + "</details>"


def _row(tied: list[Finding]) -> str:
    first = tied[0]
    others = first.ties if len(first.ties) < PLOTS_OF_A_TIE else [f"{len(first.ties)} others"]
    names = escape(", or ".join([first.name, *others]))
    facts = ", ".join(dict.fromkeys(map(kind_of, tied))), f"{first.score:.0f}", moment(first.since)
    brief = "".join(f'<td class="brief">{fact}</td>' for fact in facts)
    advice = first.advice or what_to_do(tied)
    link = f'<a href="#fault-{first.rank}">{names}</a>'
    return f"<td>{first.rank}</td><td>{link}</td>{brief}{_cells(advice)}"


def _section(report: HealthReport, meters: Meters, tied: list[Finding]) -> str:
    first, parts = tied[0], list[str]()
    for place, fault in enumerate(tied):
        lead = "or" if place else f"{first.rank}."
        words = [f"<h3>{lead} {escape(fault.name)}</h3>"]
        if isinstance(fault, MeterHealth):
            words.append(_paragraph(describe(meters[meters.index[fault.id]]), "aside"))
        words.append(_paragraph(f"It {fault.summary}."))
        until = f" until {moment(fault.until)}" if fault.until else ""
        words.append(
            _paragraph(f"Since {moment(fault.since)}{until}. Score {fault.score:.0f}.", "aside")
        )
        plot = trend_plot(report, fault) if place < PLOTS_OF_A_TIE else ""
        parts.append(f'<div class="cause"><div>{"".join(words)}</div>{plot}</div>')
    advice = first.advice or what_to_do(tied)
    parts.append(_paragraph(f"{advice[0].upper()}{advice[1:]}.", "do"))
    look = "ended" if first.until else ""
    return f'<section id="fault-{first.rank}" class="{look}">{"".join(parts)}</section>'


def _sigma(health: MeterHealth) -> str:
    return f"{health.suggested_sigma:.2g} {health.unit}" if health.suggested_sigma else ""


def _paragraph(text: str, look: str = "") -> str:
    return f'<p class="{look}">{escape(text)}</p>'


def _cells(*texts: str) -> str:
    return "".join(f"<td>{escape(text)}</td>" for text in texts)


def _table(header: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{name}</th>" for name in header)
    return "\n".join([f"<table><tr>{head}</tr>", *(f"<tr>{row}</tr>" for row in rows), "</table>"])
