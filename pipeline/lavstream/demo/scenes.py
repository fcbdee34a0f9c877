"""The demo's scenes: each one's errors and switching, and its text, computed from the results."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean

from rich.table import Table
from rich.text import Text

from lavstream.demo.pipeline import ALONE, GUARDED, PLAIN, FrameResult

GROSS_SIGMAS, TIE_SIGMAS = 50, 20
SAFE_METER, LEVERAGE_METER, BREAKER = "Pf2-3", "Pi3", "2-4"
TIED_METER = "Pf7-8"
"""Bus 8 hangs on one branch, so this flow and the injection at bus 8 only check each other."""

LABELS = {GUARDED: "lavstream", ALONE: "no lookback", PLAIN: "plain LAV"}

BAR_WIDTH = 12
BAR_FULL_PU = 0.1

Line = str | Table
Narration = Callable[[Sequence[FrameResult]], Iterable[Line]]


@dataclass(frozen=True)
class Scene:
    title: str
    narrate: Narration
    open: tuple[str, ...] = ()
    errors: Mapping[str, float] = field(default_factory=dict)


def _leverage_set(results: Sequence[FrameResult]) -> Iterable[Line]:
    rows = results[-1].report.rows
    points = [row for row in rows if row.leverage]
    yield (
        f"{len(points)} of the {len(rows)} meters are leverage points: a gross error on any "
        "one of them can pull plain LAV along. The guard drops or down-weights meters where that "
        "helps, and names those that it cannot protect."
    )
    yield ""
    yield _listing(
        {
            "Leverage points": [row.id for row in points],
            "Dropped": [row.id for row in rows if row.action == "drop"],
            "Down-weighted": [row.id for row in rows if row.action == "downweight"],
            "Still exposed": [row.id for row in rows if row.exposed],
        }
    )
    yield ""
    yield _comparison(results, GUARDED, PLAIN)


def _gross_error(results: Sequence[FrameResult]) -> Iterable[Line]:
    last = results[-1]
    (meter,) = last.frame.gross
    margin = next(row.margin for row in last.report.rows if row.id == meter)
    yield f"{meter} has margin {margin:.2f} (above 1 is safe). It reads {GROSS_SIGMAS} sigmas high."
    for bad in last.by_grid[GUARDED].flags.bad:
        if bad.id == meter:
            yield f"Its {bad.measured:.1f} MW is rejected, and estimated as {bad.estimated:.1f} MW."
    yield ""
    yield _comparison(results, GUARDED, PLAIN)


def _tie(results: Sequence[FrameResult]) -> Iterable[Line]:
    first = results[0]
    (meter,) = first.frame.gross
    yield f"{meter} starts to read {TIE_SIGMAS} sigmas high, and only one other meter checks it."
    yield ""
    for title, grid in (("That frame alone", ALONE), ("With the frame before, it", GUARDED)):
        estimate, flags = first.by_grid[grid].estimate, first.by_grid[grid].flags
        if groups := [" or ".join(group) for group in flags.ambiguous]:
            finding = f"ambiguous, since {'; '.join(groups)} could be bad"
        else:
            finding = f"{' and '.join(bad.id for bad in flags.bad) or 'no meter'} is bad"
        yield f"{title} is {estimate.quality}: {finding}."
    yield ""
    yield _comparison(results, GUARDED, ALONE)


def _switching(results: Sequence[FrameResult]) -> Iterable[Line]:
    report = results[-1].report
    analyses = sum(result.new_reports for result in results)
    if analyses:
        yield (
            f"A new topology: {count(analyses, 'new analysis', 'new analyses')}, "
            f"which took {report.seconds:.2f} s."
        )
    else:
        yield "A known topology: no new analysis. Its plan comes from the cache."
    yield ""
    yield _listing(
        {
            "Leverage points": [row.id for row in report.rows if row.leverage],
            "Still exposed": [row.id for row in report.rows if row.exposed],
        }
    )


def count(number: int, one: str, many: str | None = None) -> str:
    return f"{number} {one if number == 1 else many or one + 's'}"


def _listing(meters: Mapping[str, Sequence[str]]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.add_column(no_wrap=True)
    table.add_column(justify="right", style="bold", no_wrap=True)
    table.add_column(style="cyan")
    for label, ids in meters.items():
        if ids:
            table.add_row(label, str(len(ids)), " ".join(ids))
    return table


def _comparison(results: Sequence[FrameResult], *grids: str) -> Table:
    table = Table("", "Worst bus error", "", "Quality", "Flagged as bad", box=None, pad_edge=False)
    table.header_style = "dim"
    for grid in grids:
        error = fmean(result.error(grid) for result in results)
        bar = "#" * round(BAR_WIDTH * min(1.0, error / BAR_FULL_PU))
        published = [result.by_grid[grid] for result in results]
        qualities = Counter(each.estimate.quality for each in published).most_common()
        flagged = Counter(bad.id for each in published for bad in each.flags.bad)
        table.add_row(
            LABELS[grid],
            f"{error:.4f} pu",
            Text(bar.ljust(BAR_WIDTH), "red"),
            ", ".join(f"{frames} {quality}" for quality, frames in qualities),
            " ".join(meter for meter, _ in flagged.most_common()) or "none",
        )
    return table


SCENES = (
    Scene("The leverage set", _leverage_set),
    Scene("A gross error on a safe meter", _gross_error, errors={SAFE_METER: GROSS_SIGMAS}),
    Scene("A gross error on a leverage point", _gross_error, errors={LEVERAGE_METER: GROSS_SIGMAS}),
    Scene(f"The breaker of line {BREAKER} opens", _switching, open=(BREAKER,)),
    Scene("The breaker closes", _switching),
    Scene("A tie that lookback resolves", _tie, errors={TIED_METER: TIE_SIGMAS}),
)
