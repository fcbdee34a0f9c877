"""A grid's event list. A fault is one event for as long as it lasts, or keeps coming back."""

from collections import deque
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import count as numbers
from itertools import islice

from lavgrid import Switching
from lavstream.messages import FlagsMessage
from lavstream.monitor.state.frames import NO_ESTIMATE, ResultFrame
from lavstream.monitor.state.wording import LEVELS, Level, count, named, some

MOST_EVENTS = 200

RETURN_SECONDS = 10.0
"""A fault that is back within this time is still the same event."""

LASTING_FRAMES = 3
LASTING_SECONDS = 1.0
"""A meter that is bad for so many frames in a row, or for so long, gets an event of its own."""

MOST_BAD_EVENTS = 12
"""Further bad meters share one event, so that a flood cannot push all others off the list."""

Subject = tuple[str, str]
"""The table and the name of a meter, a branch or a bus."""


@dataclass
class Event:
    """One entry of the event list."""

    number: int
    time: datetime
    level: Level
    text: str
    subject: Subject | None = None
    lasting: bool = False
    until: datetime | None = None
    """None while a lasting event goes on."""
    times: int = 1
    seen: float = 0.0
    """When its condition last held, on the monotonic clock."""


@dataclass
class _Streak:
    time: datetime
    arrival: float
    frames: int = 0


Condition = tuple[str, Level, str, Subject | None]
"""A fault in one frame: a key that stays the same while it lasts, its level, text and subject."""


class EventList:
    """Turns one grid's results, switching and rejections into events."""

    def __init__(self) -> None:
        self._events: deque[Event] = deque(maxlen=MOST_EVENTS)
        self._numbers = numbers()
        self._episodes: dict[str, Event] = {}
        self._streaks: dict[str, _Streak] = {}
        self._switching: Switching | None = None
        self._analysed: FlagsMessage | None = None
        self._unanalysed: Event | None = None
        self._rejection: Event | None = None

    def events(self) -> list[Event]:
        """Lasting events, the most severe first, and then the others, the newest first."""
        events = {event.number: event for event in (*self._events, *self._episodes.values())}
        return sorted(events.values(), key=_urgency, reverse=True)

    def note(
        self, time: datetime, level: Level, text: str, subject: Subject | None = None
    ) -> Event:
        self._events.append(event := Event(next(self._numbers), time, level, text, subject))
        return event

    def rejected(self, time: datetime, now: float, reason: str) -> None:
        event = self._rejection
        if event is None or now - event.seen > RETURN_SECONDS:
            event = self._rejection = self.note(time, "warning", "")
        else:
            event.times += 1
        event.text, event.seen = f"Input rejected: {reason[:200]}", now

    def switched(
        self, frame: ResultFrame, switching: Switching, name: Callable[[str], str]
    ) -> None:
        """Add an event for a change of switching. `name` gives a branch's canonical name."""
        before, self._switching = self._switching, switching
        if before is None or before == switching:
            return
        (was_open, was_closed), (is_open, is_closed) = (
            ({*map(name, (*each.open, *each.open_ends))}, {*map(name, each.closed)})
            for each in (before, switching)
        )
        opened = sorted((is_open - was_open) | (was_closed - is_closed))
        closed = sorted(((was_open - is_open) | (is_closed - was_closed)) - {*opened})
        taps = sorted({name(tap) for tap, _ in before.taps.items() ^ switching.taps.items()})
        shunts = sorted({bus for bus, _ in before.shunts.items() ^ switching.shunts.items()})
        text = "; ".join(
            f"{named(names, one, many)} {verb}"
            for names, one, many, verb in (
                (opened, "Branch", "Branches", "opened"),
                (closed, "Branch", "Branches", "closed"),
                (taps, "Tap of", "Taps of", "moved"),
                (shunts, "Shunt at bus", "Shunts at buses", "switched"),
            )
            if names
        )
        if text:
            subject = next((("branches", branch) for branch in (*opened, *closed, *taps)), None)
            self._unanalysed = self.note(frame.time, "normal", text, subject)

    def follow(self, frame: ResultFrame) -> None:
        """Take the next frame. The work grows with its faults, and not with the grid."""
        self._follow_analysis(frame)
        present = set()
        for key, level, text, subject in (*_conditions(frame), *self._bad_meters(frame)):
            present.add(key)
            if (event := self._episodes.get(key)) is None or _is_over(event, frame):
                streak = (
                    self._streaks.get(subject[1]) if key.startswith("bad ") and subject else None
                )
                event = self._episodes[key] = self.note((streak or frame).time, level, text)
            event.times += event.until is not None
            event.text, event.subject, event.lasting = text, subject, True
            event.until, event.seen = None, frame.arrival
        for key in self._episodes.keys() - present:
            event = self._episodes[key]
            event.until = event.until or frame.time
            if _is_over(event, frame):
                del self._episodes[key]

    def _follow_analysis(self, frame: ResultFrame) -> None:
        if frame.flags.analysis != "current":
            return
        before, self._analysed = self._analysed, frame.flags
        event, self._unanalysed = self._unanalysed, None
        if event is not None and before is not None:
            new = sorted({*frame.flags.leverage} - {*before.leverage})
            points = count(len(new), "new leverage point")
            event.text += f": {points} ({some(new)})" if new else ": no new leverage point"
            if critical := sorted({*frame.flags.critical} - {*before.critical}):
                event.text += f"; {some(critical)} now critical"

    def _bad_meters(self, frame: ResultFrame) -> Iterator[Condition]:
        before = self._streaks
        self._streaks = {
            bad.id: before.get(bad.id) or _Streak(frame.time, frame.arrival)
            for bad in frame.flags.bad
        }
        room = MOST_BAD_EVENTS - sum(key.startswith("bad ") for key in self._episodes)
        further = []
        for meter, streak in self._streaks.items():
            streak.frames += 1
            listed = f"bad {meter}" in self._episodes
            if listed or (_lasts(streak, frame) and (room := room - 1) >= 0):
                yield f"bad {meter}", "warning", f"{some([meter])} bad", ("meters", meter)
            elif _lasts(streak, frame):
                further.append(meter)
        if further:
            yield "further", "warning", f"Also bad: {some(further)}", ("meters", further[0])
        gone = (meter for meter in before if meter not in self._streaks)
        passing = (m for m in gone if before[m].frames < LASTING_FRAMES)
        if brief := [m for m in islice(passing, 3) if f"bad {m}" not in self._episodes]:
            yield "brief", "normal", f"Briefly bad, last {some(brief)}", ("meters", brief[0])


def _urgency(event: Event) -> tuple[int, int]:
    goes_on = event.lasting and event.until is None
    return LEVELS.index(event.level) if goes_on else -1, event.number


def _lasts(streak: _Streak, frame: ResultFrame) -> bool:
    return streak.frames >= LASTING_FRAMES or frame.arrival - streak.arrival >= LASTING_SECONDS


def _is_over(event: Event, frame: ResultFrame) -> bool:
    return event.until is not None and frame.arrival - event.seen > RETURN_SECONDS


def _conditions(frame: ResultFrame) -> Iterator[Condition]:
    flags, status = frame.flags, frame.estimate.status
    if status in NO_ESTIMATE:
        yield status, "alarm", f"No estimate: {status.replace('_', ' ')}", None
    hidden = () if status == "unobservable" else flags.unobservable_buses
    lists: tuple[tuple[Collection[str], Level, str, str, str], ...] = (
        (flags.suspect_branches, "alarm", "Branch", "branches", "with a suspect status"),
        (hidden, "warning", "Bus", "buses", "unobservable"),
        (flags.dead_buses, "warning", "Bus", "buses", "dead"),
        (flags.jumped, "warning", "Meter", "meters", "jumped"),
        (flags.missing, "normal", "Meter", "meters", "missing"),
    )
    for names, level, one, table, state in lists:
        if names:
            text = f"{named(names, one, table.capitalize())} {state}"
            yield state, level, text, (table, next(iter(names)))
