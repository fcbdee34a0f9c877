"""Whether the estimate can be trusted, and if not, where and why."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

import numpy as np

from lavstream.messages import FlagsMessage
from lavstream.monitor.state.board import Glance
from lavstream.monitor.state.derived_values import Picture
from lavstream.monitor.state.events import RETURN_SECONDS
from lavstream.monitor.state.frames import Frame
from lavstream.monitor.state.wording import LEVELS, Level, count, duration, sentence, some

LINKS = 8

BEHIND_SECONDS = 10.0
"""Data that are older than this when their estimate comes do not show the present."""

FULL_LOAD_PERCENT = 100.0


@dataclass(frozen=True)
class Finding:
    level: Level
    title: str
    text: str = ""
    table: str = ""
    names: tuple[str, ...] = ()
    """The first few of what it is about, and how many more there are."""
    more: int = 0


def _about(level: Level, title: str, text: str, table: str, names: Collection[str]) -> Finding:
    return Finding(
        level, title, text, table, tuple(islice(names, LINKS)), max(0, len(names) - LINKS)
    )


def doubts(glance: Glance, trouble: str | None, now: datetime) -> list[Finding]:
    """What speaks against the estimate, the worst first."""
    found = [*_of_stream(glance, trouble, now), *(_of_frame(glance.frame) if glance.frame else ())]
    return sorted(found, key=lambda finding: -LEVELS.index(finding.level))


def verdict(glance: Glance, found: list[Finding]) -> Finding:
    if glance.frame is None or (found and found[0].level != "normal"):
        return found[0]
    flags = glance.frame.flags
    text = "All live buses are observed, and no reading is bad."
    if flags.exposed:
        text += f" {count(len(flags.exposed), 'meter')} could bias it unseen."
    return Finding("normal", "Estimate is good", text)


def violations(picture: Picture) -> Iterator[Finding]:
    """What the estimate says against the grid."""
    low, high = picture.vm_limits
    excess = np.maximum(low - picture.vm_pu, picture.vm_pu - high)
    for word, beyond in zip(("low", "high"), picture.out_of_limits, strict=True):
        buses = [picture.buses[bus] for bus in sorted(np.flatnonzero(beyond), key=(-excess).item)]
        if buses:
            title = f"Voltage {word} at {count(len(buses), 'bus', 'buses')}"
            yield _about("warning", title, "", "buses", buses)
    if (flows := picture.flows) is not None:
        over = np.flatnonzero(flows.loading_percent > FULL_LOAD_PERCENT)
        if names := [flows.branches[b] for b in sorted(over, key=(-flows.loading_percent).item)]:
            title = f"{count(len(names), 'branch', 'branches')} overloaded"
            yield _about("warning", title, "", "branches", names)


def _of_stream(glance: Glance, trouble: str | None, now: datetime) -> Iterator[Finding]:
    waiting = f"The workers are {count(glance.lag, 'snapshot')} behind." if glance.lag else ""
    cause = sentence(trouble) if trouble else waiting or "No usable snapshot is arriving."
    if glance.frame is None or glance.age is None:
        yield Finding("alarm", "No estimate yet", cause)
    elif glance.stalled:
        yield Finding("alarm", f"Stalled: no estimate for {duration(glance.age)}", cause)
    else:
        behind = (now - glance.frame.time).total_seconds() - glance.age
        if abs(behind) > max(BEHIND_SECONDS, glance.patience):
            side = "old" if behind > 0 else "ahead of the clock"
            why = waiting or "This is a replay, or a clock is wrong."
            yield Finding("warning", f"Not live: the data are {duration(abs(behind))} {side}", why)
        if trouble:
            yield Finding("warning", "Not ready", cause)
    if glance.rejected_ago is not None and glance.rejected_ago < RETURN_SECONDS:
        yield Finding("warning", "Input is being rejected", "The event list says why.")


def _of_frame(frame: Frame) -> Iterator[Finding]:
    flags, status = frame.flags, frame.estimate.status
    if status == "unobservable":
        yield Finding("alarm", "No estimate: unobservable", "The readings determine no voltage.")
    elif status == "not_converged":
        why = "No state fits the readings. Check the switching state and the meters' units."
        yield Finding("alarm", "No estimate: not converged", why)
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
        yield Finding("warning", "Leverage analysis pending", why)
    if names := flags.dead_buses:
        yield _about("normal", f"{count(len(names), 'bus', 'buses')} dead", "", "buses", names)
    if names := flags.missing:
        yield _about("normal", f"{count(len(names), 'meter')} missing", "", "meters", names)
    if names := flags.unknown:
        title = count(len(names), "unknown id")
        yield _about("normal", title, "The meters file does not have them.", "", names)


def _what_bad_data_mean(flags: FlagsMessage) -> str:
    """The guard's promise is for one error, on a meter that is not exposed, under a real plan."""
    worst = f"{max(bad.sigmas for bad in flags.bad):,.0f} sigmas off"
    if {bad.id for bad in flags.bad} & {*flags.exposed}:
        return f"Up to {worst}, with an exposed meter involved: the estimate may be biased nearby."
    if len(flags.bad) > 1 or flags.analysis == "pending":
        return f"Up to {worst}. The estimate resists, but may be biased nearby."
    unless = ", unless an exposed meter is the cause" if flags.exposed else ""
    return f"{worst}. The estimate holds{unless}."
