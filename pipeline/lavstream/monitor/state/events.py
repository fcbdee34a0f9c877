"""A grid's event list. A fault is one event for as long as it lasts, or keeps coming back."""

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from datetime import datetime
from itertools import islice

from lavgrid import Switching
from lavstream.messages import FlagsMessage
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.conditions import (
    Condition,
    Subject,
    frame_conditions,
    one_for_each,
    switching_change,
)
from lavstream.monitor.state.frames import Moment, ResultFrame, to_microseconds
from lavstream.monitor.state.wording import LEVELS, Level, count, some

MOST_EVENTS = 200

RETURN_SECONDS = 10.0
RETURN_FRAMES = 10
"""A fault that is back within this time, or within so many frames, is still the same event."""

RESUME_SECONDS = 600.0
"""A fault that is still there after a restart, with no longer a gap, is still the same event."""

LASTING_FRAMES = 3
LASTING_SECONDS = 1.0
"""A meter that is bad for so many frames in a row, or for so long, gets an event of its own."""


@dataclass
class Event:
    """One entry of the event list."""

    id: str
    """Its time and its cause, so that snapshots which are read again make no second event."""
    time: datetime
    level: Level
    text: str
    subject: Subject | None = None
    lasting: bool = False
    until: datetime | None = None
    """None while a lasting event goes on."""
    times: int = 1
    acknowledged: datetime | None = None
    interrupted: bool = False
    """Whether it still went on at `until`, when the process stopped."""


@dataclass
class _Episode:
    event: Event
    seen: Moment
    names: Sequence[str]
    absent: int = 0
    """For how many frames its condition has not held."""

    def is_over(self, now: Moment) -> bool:
        return self.absent >= RETURN_FRAMES and now.seconds_since(self.seen) > RETURN_SECONDS


@dataclass
class _Streak:
    start: Moment
    frames: int = 0

    def lasts(self, now: Moment) -> bool:
        return self.frames >= LASTING_FRAMES or now.seconds_since(self.start) >= LASTING_SECONDS


class EventList:
    """Turns one grid's results, switching and rejections into events."""

    def __init__(self) -> None:
        self.noted = 0
        """How many events there have been."""
        self._events: dict[str, Event] = {}
        self._changed: dict[str, Event] = {}
        self._episodes: dict[str, _Episode] = {}
        self._interrupted: dict[str, Event] = {}
        self._streaks: dict[str, _Streak] = {}
        self._of_frame: Sequence[Condition] = ()
        self._of_health: Sequence[Condition] = ()
        self._switching: Switching | None = None
        self._analysed: FlagsMessage | None = None
        self._unanalysed: Event | None = None
        self._rejection: tuple[Event, float] | None = None

    def events(self) -> list[Event]:
        """Lasting events, the most severe first, and then the others, the newest first."""
        older = [
            each.event for each in self._episodes.values() if each.event.id not in self._events
        ]
        return sorted([*older, *self._events.values()], key=_urgency)[::-1]

    def take_changed(self) -> list[Event]:
        """Copies of the events that are new or have changed since the last call."""
        changed, self._changed = self._changed, {}
        return [copy(event) for event in changed.values()]

    def restore(self, events: Sequence[Event]) -> None:
        self._events = {event.id: event for event in events}
        self._interrupted = {each.id.partition(" ")[2]: each for each in events if each.interrupted}

    def acknowledge(self, ids: Collection[str], when: datetime) -> None:
        for event in self.events():
            if event.id in ids and event.acknowledged is None:
                self._change(event, acknowledged=when)

    def note(
        self, time: datetime, level: Level, text: str, subject: Subject | None = None, key: str = ""
    ) -> Event:
        """Add an event. `key` names its cause, if its text may change."""
        event = Event(f"{to_microseconds(time)} {key or text}", time, level, text, subject)
        if same := self._events.pop(event.id, None):
            event.acknowledged = same.acknowledged
        self._events[event.id] = self._changed[event.id] = event
        self.noted += 1
        if len(self._events) > MOST_EVENTS:
            del self._events[next(iter(self._events))]
        return event

    def rejected(self, time: datetime, now: float, reason: str) -> None:
        text = f"Input rejected: {reason[:200]}"
        if self._rejection is None or now - self._rejection[1] > RETURN_SECONDS:
            event = self.note(time, "warning", text, key="rejected")
        else:
            event = self._rejection[0]
            self._change(event, text=text, times=event.times + 1)
        self._rejection = event, now

    def switched(
        self, frame: ResultFrame, switching: Switching, display: DisplayData | None
    ) -> None:
        """Add an event for a change of switching."""
        before, self._switching = self._switching, switching
        if before is not None and before != switching:
            text, subject = switching_change(before, switching, display)
            if text:
                self._unanalysed = self.note(frame.time, "normal", text, subject)

    def follow(self, frame: ResultFrame, display: DisplayData | None) -> None:
        """Take the next frame. The work grows with its faults, and not with the grid."""
        self._follow_analysis(frame)
        now, episodes = frame.moment, self._episodes
        for key in [key for key, episode in episodes.items() if episode.is_over(now)]:
            del episodes[key]
        self._resume(now)
        self._of_frame = *frame_conditions(frame, display, episodes), *self._bad_meters(frame)
        self._follow_conditions(now)
        for episode in episodes.values():
            episode.absent = episode.absent + 1 if episode.event.until else 0

    def follow_health(self, conditions: Sequence[Condition], now: Moment) -> None:
        """Take the lasting faults, which hold until the next call. `now` is the latest frame's."""
        self._of_health = conditions
        self._follow_conditions(now)

    def _follow_conditions(self, now: Moment) -> None:
        conditions = *self._of_frame, *self._of_health
        for condition in conditions:
            self._follow_condition(condition, now)
        for key in self._episodes.keys() - {condition.key for condition in conditions}:
            event = self._episodes[key].event
            self._change(event, until=event.until or now.time)

    def _follow_condition(self, condition: Condition, now: Moment) -> None:
        if (episode := self._episodes.get(condition.key)) is None:
            since, key = condition.since or now.time, condition.key
            event = self.note(since, condition.level, condition.text, key=key)
            episode = self._episodes[key] = _Episode(event, now, condition.names)
        event = episode.event
        if event.acknowledged and episode.names and not {*episode.names} >= {*condition.names}:
            self._change(event, acknowledged=None)  # It has spread since the operator saw it.
        episode.seen, episode.names = now, condition.names
        text, subject, times = condition.text, condition.subject, event.times + bool(event.until)
        self._change(event, text=text, subject=subject, lasting=True, until=None, times=times)

    def _resume(self, now: Moment) -> None:
        for key, event in self._interrupted.items():
            if event.until and 0 <= (now.time - event.until).total_seconds() <= RESUME_SECONDS:
                self._change(event, until=None, interrupted=False)
                self._episodes[key] = _Episode(event, now, ())
        self._interrupted = {}

    def _change(self, event: Event, **fields: object) -> None:
        if not fields.items() <= vars(event).items():
            vars(event).update(fields)
            self._changed[event.id] = event

    def _follow_analysis(self, frame: ResultFrame) -> None:
        if frame.flags.analysis != "current":
            return
        before, self._analysed = self._analysed, frame.flags
        event, self._unanalysed = self._unanalysed, None
        if event is not None and before is not None:
            new = sorted({*frame.flags.leverage} - {*before.leverage})
            points = count(len(new), "new leverage point")
            text = f"{points} ({some(new)})" if new else "no new leverage point"
            if critical := sorted({*frame.flags.critical} - {*before.critical}):
                text += f"; {some(critical)} now critical"
            self._change(event, text=f"{event.text}: {text}")

    def _bad_meters(self, frame: ResultFrame) -> Iterator[Condition]:
        before, now, listed = self._streaks, frame.moment, self._episodes
        self._streaks = {bad.id: before.get(bad.id) or _Streak(now) for bad in frame.flags.bad}
        began = {}
        for meter, streak in self._streaks.items():
            streak.frames += 1
            if f"bad {meter}" in listed or streak.lasts(now):
                began[meter] = streak.start.time
        if began:
            yield from one_for_each("bad", began, listed)
        gone = (meter for meter in before if meter not in self._streaks)
        passing = (m for m in gone if before[m].frames < LASTING_FRAMES)
        if brief := [m for m in islice(passing, 3) if f"bad {m}" not in listed]:
            text, since = f"Briefly bad, last {some(brief)}", before[brief[0]].start.time
            yield Condition("brief", "normal", text, "meters", brief, since)


def _urgency(event: Event) -> tuple[int, datetime]:
    goes_on = event.lasting and event.until is None
    return LEVELS.index(event.level) if goes_on else -1, event.time
