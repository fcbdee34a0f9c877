"""The order of an outstation's reports in time, by time tags that may be in any zone or wrong.

An event that waited in a buffer can arrive after the answer to a poll, which is newer. An event
with an old tag can also be new, and come from a clock that is wrong. So such an event is set aside,
and the caller polls again: the answer is right in both cases. No I/O.
"""

from typing import NamedTuple

from lavstream.feeds.scada.reports import Report

IN_STEP_SECONDS = 2.0
"""Tags whose offsets from their arrival differ by less come from a running clock, not a buffer."""

SKEW_SECONDS = 0.1
"""An event may seem this much older than a polled value and still replace it."""

STEADY_SECONDS, STEADY_EVENTS = 10.0, 3
"""A clock's offset is believed once so many events have kept it for so long."""


class _Held(NamedTuple):
    report: Report
    time: float


class StationClock:
    """Judges the reports of one station. Every time is in seconds since 1970, on our clock."""

    def __init__(self) -> None:
        self.offset = 0.0
        """How far the station's clock is believed to be ahead of ours."""
        self._held: dict[str, _Held] = {}
        self._set_aside: dict[str, Report] = {}
        self._run_offset = self._run_began = 0.0
        self._run_events = 0

    def admit(self, report: Report, now: float) -> float | None:
        """Return when a report's value was true, or None if a newer value may be held."""
        held, time = self._held.get(report.point), now
        if report.tag is not None and (span := report.tag_span):
            hours = round((now + self.offset - report.tag) / span)
            report = report._replace(tag=report.tag + span * hours, tag_span=None)
        if report.is_event and report.tag is not None:
            self._learn(report.tag - now, now)
            time = report.tag - self.offset
            if not _follows(report.tag, time, held, now):
                self._set_aside[report.point] = report
                return None
            time = min(max(time, held.time if held else time), now)
        self._set_aside.pop(report.point, None)
        self._held[report.point] = _Held(report, time)
        return time

    def differs(self, report: Report) -> bool:
        """Tell whether a report would change what is held."""
        held = self._held.get(report.point)
        return not held or (held.report.value, held.report.flaws) != (report.value, report.flaws)

    def unanswered(self, now: float) -> list[Report]:
        """After a poll, admit and return the events set aside for points that no poll reports."""
        events = [
            event
            for point, event in self._set_aside.items()
            if point not in self._held or self._held[point].report.is_event
        ]
        self._set_aside.clear()
        events = [event for event in events if not self._is_outdated(event)]
        self._held |= {event.point: _Held(event, now) for event in events}
        return events

    def forget(self) -> None:
        """Drop what is held, because the link was lost or the station has restarted."""
        self._held.clear()
        self._set_aside.clear()

    def _is_outdated(self, event: Report) -> bool:
        held = self._held.get(event.point)
        return bool(held and held.report.tag and event.tag and event.tag < held.report.tag)

    def _learn(self, offset: float, now: float) -> None:
        if not self._run_events or abs(offset - self._run_offset) > IN_STEP_SECONDS:
            self._run_offset, self._run_began, self._run_events = offset, now, 0
        # The event that took the least time on its way gives the best offset.
        self._run_offset, self._run_events = max(self._run_offset, offset), self._run_events + 1
        if self._run_events >= STEADY_EVENTS and now - self._run_began >= STEADY_SECONDS:
            self.offset, self._run_events = self._run_offset, 0


def _follows(tag: float, time: float, held: _Held | None, now: float) -> bool:
    on_time = abs(time - now) <= IN_STEP_SECONDS
    if held is None:
        return on_time
    if held.report.is_event and held.report.tag is not None:
        # An event that is on time also replaces one whose tag was in the future.
        return tag >= held.report.tag or (on_time and held.report.tag - tag > IN_STEP_SECONDS)
    return held.time - SKEW_SECONDS <= time <= now + IN_STEP_SECONDS
