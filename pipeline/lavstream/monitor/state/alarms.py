"""The page's alarms: whether the estimate can be trusted, and which limits it violates."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

import numpy as np

from lavstream.messages import FlagsMessage
from lavstream.monitor.state.derived_values import DerivedValues
from lavstream.monitor.state.events import RETURN_SECONDS
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.grid_state import GridSummary
from lavstream.monitor.state.wording import LEVELS, Level, count, duration, sentence, some

LINKS = 8

BEHIND_SECONDS = 10.0
"""Data that are older than this when their estimate comes do not show the present."""

FULL_LOAD_PERCENT = 100.0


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
    summary: GridSummary, not_ready_reason: str | None, now: datetime
) -> list[Alarm]:
    """List the reasons to distrust a grid's estimate, the most severe first.

    Args:
        summary: The grid's state.
        not_ready_reason: Why the service is not ready, or None if it is.
        now: The present, to compare with the data's time.
    """
    found = [
        *_of_stream(summary, not_ready_reason, now),
        *(_of_frame(summary.frame) if summary.frame else ()),
    ]
    return sorted(found, key=lambda alarm: -LEVELS.index(alarm.level))


def headline(summary: GridSummary, found: list[Alarm]) -> Alarm:
    """The most severe of the alarms `found`, or else a statement that the estimate is good."""
    if summary.frame is None or (found and found[0].level != "normal"):
        return found[0]
    flags = summary.frame.flags
    text = "All live buses are observed, and no reading is bad."
    if flags.exposed:
        text += f" {count(len(flags.exposed), 'meter')} could bias it unseen."
    return Alarm("normal", "Estimate is good", text)


def limit_alarms(derived: DerivedValues) -> Iterator[Alarm]:
    """Yield alarms for voltages outside their limits, and for overloaded branches."""
    low, high = derived.vm_limits
    excess = np.maximum(low - derived.vm_pu, derived.vm_pu - high)
    for word, beyond in zip(("low", "high"), derived.out_of_limits, strict=True):
        buses = [derived.buses[bus] for bus in sorted(np.flatnonzero(beyond), key=(-excess).item)]
        if buses:
            title = f"Voltage {word} at {count(len(buses), 'bus', 'buses')}"
            yield _about("warning", title, "", "buses", buses)
    if (flows := derived.flows) is not None:
        over = np.flatnonzero(flows.loading_percent > FULL_LOAD_PERCENT)
        if names := [flows.branches[b] for b in sorted(over, key=(-flows.loading_percent).item)]:
            title = f"{count(len(names), 'branch', 'branches')} overloaded"
            yield _about("warning", title, "", "branches", names)


def _of_stream(
    summary: GridSummary, not_ready_reason: str | None, now: datetime
) -> Iterator[Alarm]:
    waiting = f"The workers are {count(summary.lag, 'snapshot')} behind." if summary.lag else ""
    cause = (
        sentence(not_ready_reason)
        if not_ready_reason
        else waiting or "No usable snapshot is arriving."
    )
    if summary.frame is None or summary.age is None:
        yield Alarm("alarm", "No estimate yet", cause)
    elif summary.stalled:
        yield Alarm("alarm", f"Stalled: no estimate for {duration(summary.age)}", cause)
    else:
        behind = (now - summary.frame.time).total_seconds() - summary.age
        if abs(behind) > max(BEHIND_SECONDS, summary.stall_seconds):
            side = "old" if behind > 0 else "ahead of the clock"
            why = waiting or "This is a replay, or a clock is wrong."
            yield Alarm("warning", f"Not live: the data are {duration(abs(behind))} {side}", why)
        if not_ready_reason:
            yield Alarm("warning", "Not ready", cause)
    if summary.rejected_ago is not None and summary.rejected_ago < RETURN_SECONDS:
        yield Alarm("warning", "Input is being rejected", "The event list says why.")


def _of_frame(frame: ResultFrame) -> Iterator[Alarm]:
    flags, status = frame.flags, frame.estimate.status
    if status == "unobservable":
        yield Alarm("alarm", "No estimate: unobservable", "The readings determine no voltage.")
    elif status == "not_converged":
        why = "No state fits the readings. Check the switching state and the meters' units."
        yield Alarm("alarm", "No estimate: not converged", why)
    elif names := flags.unobservable_buses:
        title = f"Partial estimate: {count(len(names), 'bus', 'buses')} unobservable"
        yield _about("warning", title, "Too few meters report there.", "buses", names)
    if names := flags.suspect_branches:
        title = f"Branch {some(names[:1])} may have the wrong status"
        why = "The readings fit the opposite status better. Do not trust the estimate nearby."
        yield _about("alarm", title, why, "branches", names)
    if names := [bad.id for bad in sorted(flags.bad, key=lambda bad: -bad.sigmas)]:
        title = f"Bad data: {some(names) if len(names) == 1 else count(len(names), 'meter')}"
        yield _about("warning", title, _what_bad_data_mean(flags), "meters", names)
    if flags.analysis == "pending":
        why = "The configuration is new. Until it is analysed, the guard uses an interim plan."
        yield Alarm("warning", "Leverage analysis pending", why)
    if names := flags.dead_buses:
        yield _about("normal", f"{count(len(names), 'bus', 'buses')} dead", "", "buses", names)
    if names := flags.missing:
        yield _about("normal", f"{count(len(names), 'meter')} missing", "", "meters", names)
    if names := flags.unknown:
        title = count(len(names), "unknown id")
        yield _about("normal", title, "The meters file does not have them.", "", names)


def _what_bad_data_mean(flags: FlagsMessage) -> str:
    """The guard covers one error, on a meter that is not exposed, once the analysis is done."""
    worst = f"{max(bad.sigmas for bad in flags.bad):,.0f} sigmas off"
    if {bad.id for bad in flags.bad} & {*flags.exposed}:
        return f"Up to {worst}, with an exposed meter involved: the estimate may be biased nearby."
    if len(flags.bad) > 1 or flags.analysis == "pending":
        return f"Up to {worst}. The estimate resists, but may be biased nearby."
    unless = ", unless an exposed meter is the cause" if flags.exposed else ""
    return f"{worst}. The estimate holds{unless}."
