"""The faults of one frame and the changes of switching, in the words of the event list."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime

from lavgrid import Switching
from lavgrid.health import HealthReport, MeterHealth, NetworkFinding
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import NO_ESTIMATE, ResultFrame
from lavstream.monitor.state.wording import Level, named, some

MOST_OF_A_KIND = 12
"""Further elements share one event, so that a flood cannot push all others off the list."""

Subject = tuple[str, str]
"""The table and the name of a meter, a branch or a bus."""

_EACH = {
    "bad": ("meters", "{} bad", "Also bad: {}"),
    "low": ("buses", "Voltage low at bus {}", "Voltage also low at {}"),
    "high": ("buses", "Voltage high at bus {}", "Voltage also high at {}"),
    "overloaded": ("branches", "Branch {} overloaded", "Also overloaded: {}"),
}


@dataclass(frozen=True)
class Condition:
    """A fault in one frame. Its `key` stays the same while it lasts."""

    key: str
    level: Level
    text: str
    table: str = ""
    names: Sequence[str] = ()
    since: datetime | None = None
    """When it began, if that was before this frame."""

    @property
    def subject(self) -> Subject | None:
        return (self.table, self.names[0]) if self.names else None


def frame_conditions(
    frame: ResultFrame, display: DisplayData | None, listed: Collection[str]
) -> Iterator[Condition]:
    """Yield a frame's faults, other than bad meters. `listed` has the keys that have an event."""
    flags, estimate = frame.flags, frame.estimate
    if (status := estimate.status) in NO_ESTIMATE:
        yield Condition(
            f"no estimate, {status}", "alarm", f"No estimate: {status}".replace("_", " ")
        )
    if estimate.quality == "doubtful" and not (flags.suspect_branches or flags.jumped):
        yield Condition("doubtful", "warning", "Estimate doubtful", "buses", flags.doubtful_buses)
    if suspects := flags.suspect_branches:
        text = f"{named_branches(suspects, display)} with a suspect status"
        yield Condition("suspect", "alarm", text, "branches", branches_for(suspects, display))
    hidden = () if status == "unobservable" else flags.unobservable_buses
    lists: tuple[tuple[Sequence[str], Level, str, str, str], ...] = (
        (hidden, "warning", "Bus", "buses", "unobservable"),
        (flags.dead_buses, "warning", "Bus", "buses", "dead"),
        (flags.jumped, "warning", "Meter", "meters", "jumped"),
        (flags.missing, "normal", "Meter", "meters", "missing"),
    )
    for names, level, one, table, state in lists:
        if names:
            text = f"{named(names, one, table.capitalize())} {state}"
            yield Condition(state, level, text, table, names)
    for kind, names in vars(frame.violations).items():
        if names:
            yield from one_for_each(kind, dict.fromkeys(names, frame.time), listed)


def one_for_each(
    kind: str, began: dict[str, datetime], listed: Collection[str]
) -> Iterator[Condition]:
    """Yield a condition for each of the first elements with a fault, and one for the others.

    Args:
        kind: "bad", "low", "high" or "overloaded".
        began: When the fault of each element began, by its name.
        listed: The keys that have an event, and keep it.
    """
    table, one, others = _EACH[kind]
    room, further = MOST_OF_A_KIND - sum(key.startswith(f"{kind} ") for key in listed), []
    for name, since in began.items():
        if (key := f"{kind} {name}") in listed or (room := room - 1) >= 0:
            yield Condition(key, "warning", one.format(some([name])), table, [name], since)
        else:
            further.append(name)
    if further:
        yield Condition(kind, "warning", others.format(some(further)), table, further)


def lasting_conditions(report: HealthReport) -> list[Condition]:
    """A condition for each of the surest lasting faults. Causes that tie share one."""
    surest: dict[int | None, MeterHealth | NetworkFinding] = {}
    for fault in report.faults:
        if fault.until is None and len(surest) < MOST_OF_A_KIND:
            surest.setdefault(fault.rank, fault)
    conditions = []
    for fault in surest.values():
        (table, name), causes = lasting_subject(fault), sorted([fault.name, *fault.ties])
        text = f"Lasting fault: {'one of ' if fault.ties else ''}{some(causes)}"
        conditions.append(Condition(f"lasting {causes[0]}", "warning", text, table, [name]))
    return conditions


def lasting_subject(fault: MeterHealth | NetworkFinding) -> Subject:
    """The meter, branch or bus that a lasting fault is about."""
    if isinstance(fault, MeterHealth):
        return "meters", fault.id
    return ("buses", fault.bus) if fault.bus is not None else ("branches", fault.branch or "")


def switching_change(
    before: Switching, after: Switching, display: DisplayData | None
) -> tuple[str, Subject | None]:
    """Say what was switched, and give a branch to show for it. The text is empty for nothing."""
    name = display.canonical_name if display else str
    (was_open, was_closed), (is_open, is_closed) = (
        ({*map(name, (*each.open, *each.open_ends))}, {*map(name, each.closed)})
        for each in (before, after)
    )
    opened = sorted((is_open - was_open) | (was_closed - is_closed))
    closed = sorted(((was_open - is_open) | (is_closed - was_closed)) - {*opened})
    taps = sorted({name(tap) for tap, _ in before.taps.items() ^ after.taps.items()})
    shunts = sorted({bus for bus, _ in before.shunts.items() ^ after.shunts.items()})
    clauses = (
        opened and f"{named_branches(opened, display)} opened",
        closed and f"{named_branches(closed, display)} closed",
        taps and f"{named(taps, 'Tap of', 'Taps of')} moved",
        shunts and f"{named(shunts, 'Shunt at', 'Shunts at')} switched",
    )
    branches = branches_for([*opened, *closed, *taps], display)
    text = "; ".join(clause for clause in clauses if isinstance(clause, str))
    return text, ("branches", branches[0]) if branches else None


def named_branches(names: Sequence[str], display: DisplayData | None) -> str:
    """As in "Branch 2-4 and switches A, B". Without the files, which is which is not known."""
    if display is None:
        return some(names)
    switches = [name for name in names if display.is_switch(name)]
    if not (branches := [name for name in names if not display.is_switch(name)]):
        return named(switches, "Switch", "Switches")
    also = f" and {named(switches, 'switch', 'switches')}" if switches else ""
    return named(branches, "Branch", "Branches") + also


def branches_for(names: Sequence[str], display: DisplayData | None) -> Sequence[str]:
    """The rows of the branch table that stand for these branches and switches."""
    return display.branches_for(names) if display and names else names
