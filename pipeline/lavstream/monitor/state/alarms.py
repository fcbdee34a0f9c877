"""The page's alarms: whether the estimate can be trusted, and which limits it violates."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import islice

from lavgrid.health import HealthReport
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.conditions import branches_for, named_branches
from lavstream.monitor.state.events import RETURN_SECONDS
from lavstream.monitor.state.frames import NO_ESTIMATE, ResultFrame
from lavstream.monitor.state.grid_state import GridSummary
from lavstream.monitor.state.wording import LEVELS, Level, count, duration, sentence, some

LINKS = 8

REASONS_SHOWN = 12
REASON_CHARACTERS = 300

BEHIND_SECONDS = 10.0
"""Data that are older than this when their estimate comes do not show the present."""


@dataclass(frozen=True)
class Alarm:
    """One entry of the page's alarm list. `table` says what kind of element `names` are."""

    level: Level
    title: str
    text: str = ""
    table: str = ""
    names: tuple[str, ...] = ()
    """The first few of what it is about, and how many more there are."""
    more: int = 0


def _about(level: Level, title: str, text: str, table: str, names: Collection[str]) -> Alarm:
    return Alarm(level, title, text, table, tuple(islice(names, LINKS)), max(0, len(names) - LINKS))


def estimate_alarms(
    summary: GridSummary, not_ready_reason: str | None, now: datetime, of_archive: Sequence[Alarm]
) -> list[Alarm]:
    """List the reasons to distrust a grid's estimate, the most severe first.

    Args:
        summary: The grid's state.
        not_ready_reason: Why the service is not ready, or None if it is.
        now: The present, to compare with the data's time.
        of_archive: The archive's alarms. They come after all others of their level.
    """
    stream = list(_of_stream(summary, not_ready_reason, now))
    if (frame := summary.frame) is None:
        return _by_severity([*stream, *of_archive])
    quality, others = list(_of_quality(frame)), [*_of_frame(frame, summary.display), *of_archive]
    # Doubt comes before the stream's warnings. Degraded may last for good, and would hide them.
    if frame.estimate.quality == "doubtful" and not summary.stalled:
        return _by_severity([*quality, *stream, *others])
    return _by_severity([*stream, *quality, *others])


def frame_alarms(frame: ResultFrame, display: DisplayData | None) -> list[Alarm]:
    """List the reasons to distrust a past frame: those of `estimate_alarms` that it gives alone."""
    return _by_severity([*_of_quality(frame), *_of_frame(frame, display)])


def _by_severity(alarms: list[Alarm]) -> list[Alarm]:
    return sorted(alarms, key=lambda alarm: -LEVELS.index(alarm.level))


def headline(summary: GridSummary, found: list[Alarm]) -> Alarm:
    """The banner of the present, from the alarms `found` by `estimate_alarms`."""
    if summary.frame is None or summary.stalled:
        return found[0]
    last = frame_headline(summary.frame, found)
    if summary.replay != "ended":
        return last
    level: Level = "normal" if last.level == "normal" else "warning"
    return Alarm(level, "Replay has ended", f"Its last frame: {last.title}. {last.text}")


def frame_headline(frame: ResultFrame, found: list[Alarm]) -> Alarm:
    """A frame's banner: the most severe of the alarms `found`, with its quality and reason."""
    if frame.estimate.status in NO_ESTIMATE:
        return found[0]
    worst = found[0] if found and found[0].level != "normal" else None
    quality, reason = frame.estimate.quality, _reasons(frame, 1)
    if worst is None:
        return _all_is_well(frame)
    if worst.title == _quality_title(frame):
        return replace(worst, text=reason)
    if quality is None:
        return worst
    return replace(worst, text=f"{worst.text} The estimate is {quality}. {reason}".strip())


def _all_is_well(frame: ResultFrame) -> Alarm:
    text = "All live buses are observed, and no reading is bad."
    if frame.estimate.quality is None:
        text += " The worker is too old to say how far to trust it."
    elif exposed := frame.flags.exposed:
        text += f" {count(len(exposed), 'meter')} could bias it unseen."
    return Alarm("normal", _quality_title(frame), text)


def _quality_title(frame: ResultFrame) -> str:
    return f"Estimate is {frame.estimate.quality or 'not rated'}"


def _reasons(frame: ResultFrame, most: int = REASONS_SHOWN) -> str:
    return " ".join(reason[:REASON_CHARACTERS] for reason in frame.estimate.reasons[:most])


def limit_alarms(frame: ResultFrame) -> Iterator[Alarm]:
    """Yield alarms for voltages outside their limits, and for overloaded branches."""
    violations, doubtful = frame.violations, {*frame.flags.doubtful_buses}
    for word, buses in (("low", violations.low), ("high", violations.high)):
        if buses:
            title = f"Voltage {word} at {count(len(buses), 'bus', 'buses')}"
            text = "" if doubtful.isdisjoint(buses) else "The estimate is doubtful there."
            yield _about("warning", title, text, "buses", buses)
    if names := violations.overloaded:
        title = f"{count(len(names), 'branch', 'branches')} overloaded"
        yield _about("warning", title, "", "branches", names)


def lasting_alarm(report: HealthReport | None) -> Alarm | None:
    """The alarm for the faults that still last. Causes that tie count once."""
    if report is None:
        return None
    if report.wholesale:
        return Alarm("warning", "Meters and model disagree", report.wholesale)
    ranks = {fault.rank for fault in report.faults if fault.until is None}
    return Alarm("warning", count(len(ranks), "lasting fault")) if ranks else None


def _of_stream(
    summary: GridSummary, not_ready_reason: str | None, now: datetime
) -> Iterator[Alarm]:
    waiting = f"The workers are {count(summary.lag, 'snapshot')} behind." if summary.lag else ""
    cause = (
        sentence(not_ready_reason)
        if not_ready_reason
        else waiting or "No usable snapshot is arriving."
    )
    if summary.frame is None and summary.replay == "ended":
        yield Alarm("warning", "Replay has ended", "None of its snapshots gave an estimate.")
    elif summary.frame is None and summary.replay:
        yield Alarm("normal", "Replay is starting", "There is no estimate yet.")
    elif summary.frame is None or summary.age is None:
        yield Alarm("alarm", "No estimate yet", cause)
    elif summary.stalled:
        yield Alarm("alarm", f"Stalled: no estimate for {duration(summary.age)}", cause)
    else:
        behind = (now - summary.frame.time).total_seconds() - summary.age
        if not summary.replay and abs(behind) > max(BEHIND_SECONDS, summary.stall_seconds):
            side = "old" if behind > 0 else "ahead of the clock"
            why = waiting or "This is a replay, or a clock is wrong."
            yield Alarm("warning", f"Not live: the data are {duration(abs(behind))} {side}", why)
        if not_ready_reason:
            yield Alarm("warning", "Not ready", cause)
    if summary.rejected_ago is not None and summary.rejected_ago < RETURN_SECONDS:
        yield Alarm("warning", "Input is being rejected", "The event list says why.")


def _of_quality(frame: ResultFrame) -> Iterator[Alarm]:
    if frame.estimate.quality in ("degraded", "doubtful"):
        level: Level = "alarm" if frame.flags.suspect_branches else "warning"
        buses = frame.flags.doubtful_buses
        yield _about(level, _quality_title(frame), _reasons(frame), "buses", buses)


def _of_frame(frame: ResultFrame, display: DisplayData | None) -> Iterator[Alarm]:
    flags, status = frame.flags, frame.estimate.status
    if status in NO_ESTIMATE:
        yield Alarm("alarm", f"No estimate: {status.replace('_', ' ')}", _reasons(frame))
    elif names := flags.unobservable_buses:
        title = f"Partial estimate: {count(len(names), 'bus', 'buses')} unobservable"
        yield _about("warning", title, "Too few meters report there.", "buses", names)
    if names := flags.suspect_branches:
        title = f"{named_branches(names[:1], display)} may have the wrong status"
        why = "The readings fit the opposite status better. Do not trust the estimate nearby."
        yield _about("alarm", title, why, "branches", branches_for(names, display))
    if names := [bad.id for bad in sorted(flags.bad, key=lambda bad: -bad.sigmas)]:
        title = f"Bad data: {some(names) if len(names) == 1 else count(len(names), 'meter')}"
        size = f"{max(bad.sigmas for bad in flags.bad):,.0f} sigmas off."
        yield _about("warning", title, f"Up to {size}" if names[1:] else size, "meters", names)
    if names := [meter for group in flags.ambiguous for meter in group]:
        title = f"{count(len(names), 'meter')} ambiguous"
        yield _about("warning", title, "The readings cannot say which is bad.", "meters", names)
    if names := flags.jumped:
        title = f"{count(len(names), 'meter')} jumped"
        yield _about("warning", title, "The others cannot check the change.", "meters", names)
    if flags.analysis == "pending":
        why = "The configuration is new. Until it is analysed, the guard uses an interim plan."
        yield Alarm("warning", "Leverage analysis pending", why)
    if names := flags.assumed_branches:
        title, why = f"{named_branches(names, display)}: position assumed", "It is not reported."
        yield _about("normal", title, why, "branches", branches_for(names, display))
    if names := flags.dead_buses:
        yield _about("normal", f"{count(len(names), 'bus', 'buses')} dead", "", "buses", names)
    if names := flags.missing:
        yield _about("normal", f"{count(len(names), 'meter')} missing", "", "meters", names)
    if names := flags.unknown:
        title = count(len(names), "unknown id")
        yield _about("normal", title, "The meters file does not have them.", "", names)
