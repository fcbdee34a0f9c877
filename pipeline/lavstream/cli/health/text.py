"""A health report as a ranked table, and the words that the page shares with it."""

from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import groupby

from lavgrid._service import listed
from lavgrid.health import HealthReport, MeterHealth, NetworkFinding
from lavstream.cli.common.output import columns

Finding = MeterHealth | NetworkFinding

TIED = "the readings cannot tell these causes apart: have each checked before changing any"
WHOLESALE = "lavstream check looks for a unit, a sign or a sigma that many share."


def lines(report: HealthReport, snapshots: int) -> Iterator[str]:
    """The table, what to do, and the totals. `snapshots` is how many were estimated."""
    if ranks := by_rank(report):
        rows = [("Rank", "Cause", "Finding", "Score", "Since", "What is wrong")]
        for tied in ranks:
            rows += [
                (
                    str(fault.rank),
                    f"{'or ' * bool(place)}{fault.name}",
                    kind_of(fault),
                    f"{fault.score:.0f}",
                    moment(fault.since),
                    fault.summary,
                )
                for place, fault in enumerate(tied)
            ]
        yield from columns(rows, "><<><<")
        yield ""
        yield from (f"{tied[0].rank}: {what_to_do(tied)}" for tied in ranks)
        yield ""
    yield from report.notes
    if report.wholesale:
        yield f"No meter is judged, since {report.wholesale}. {WHOLESALE}"
    elif unchecked := [meter.id for meter in report.meters if meter.finding == "unchecked"]:
        yield f"Unchecked, since the other meters say too little about them: {listed(unchecked)}."
    if report.frames < snapshots:
        yield f"{snapshots - report.frames} of {snapshots} snapshots are left out of the sums."
    yield totals(report)


def by_rank(report: HealthReport) -> list[list[Finding]]:
    """For each fault, the causes that tie for it."""
    return [[*tied] for _, tied in groupby(report.faults, lambda fault: fault.rank)]


def kind_of(fault: Finding) -> str:
    """A meter's kind of fault, or "model"."""
    return fault.finding if isinstance(fault, MeterHealth) else "model"


def what_to_do(tied: list[Finding]) -> str:
    """The advice on one fault, or why there is none."""
    first = tied[0]
    if first.until:
        return f"nothing now: it ended at about {moment(first.until)}"
    return f"{first.name}: {first.advice}" if first.advice else TIED


def totals(report: HealthReport) -> str:
    """One sentence with the count of faults, frames and meters."""
    faults, counts = len(by_rank(report)), Counter(meter.finding for meter in report.meters)
    found = (
        f"{faults or 'No'} lasting fault{'s' * (faults != 1)}"
        if counts["ok"] or faults
        else "No verdict"
    )
    span = f", {moment(report.start)} to {moment(report.end)}" if report.frames else ""
    meters = f"{counts['ok']} of {len(report.meters)} meters ok, {counts['unchecked']} unchecked"
    return f"{found} in {report.frames} frame{'s' * (report.frames != 1)}{span}. {meters}."


def moment(time: datetime | None) -> str:
    """A time to the second, in UTC."""
    return f"{time.astimezone(UTC):%Y-%m-%d %H:%M:%S}Z" if time else ""
