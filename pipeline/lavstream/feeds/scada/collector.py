"""Takes the reports of all outstations to one assembler, whatever protocol brought them."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Coroutine, Iterable
from typing import Any, TypeAlias

from lavgrid import Fault, InputError
from lavstream.feeds.runner import Feed
from lavstream.feeds.scada.assembler import Assembler, Rules, UpdateOutcome
from lavstream.feeds.scada.checkpoint import PositionFile
from lavstream.feeds.scada.links import Link
from lavstream.feeds.scada.point_map import PointMap, plain_key
from lavstream.feeds.scada.reports import Report
from lavstream.feeds.scada.scanner import Scanner
from lavstream.feeds.scada.time_tags import StationClock

POLL_GAP_SECONDS = 0.25
"""The least time between two polls of all points on a link, even if a breaker chatters."""

SAME_READING = 0.05
"""Analog values that differ by a smaller share may be one point, read at different moments."""

Origin: TypeAlias = tuple[Link, int]
"""A link and a station on it."""


class Collector:
    """Finds each report's row in the map, and judges its time tag and its quality.

    Args:
        feed: Takes the snapshots, and gives the overrides and the state file.
        points: What each point measures.
        rules: The timing rules.
    Raises:
        InputError: The state file is invalid, or cannot be written.
    """

    def __init__(self, feed: Feed, points: PointMap, rules: Rules) -> None:
        self.points, self._warnings = points, feed.warnings
        self.poll_seconds = min(rules.max_age_seconds, feed.settings.timeout_seconds) / 2
        """A poll this often keeps steady values from expiring and an idle link from timing out."""
        self.poll_due: dict[Link, asyncio.Event] = defaultdict(asyncio.Event)
        """Set when all points of a link should be polled. The link's master clears it."""
        self._assembler = Assembler(points, rules, feed.overrides)
        self._file = PositionFile(feed, self._assembler.positions)
        self._scanner = Scanner(feed, self._assembler, time.monotonic, self._file.save)
        self._clocks: dict[Origin, StationClock] = defaultdict(StationClock)
        self._origins: dict[str, dict[Origin, Report]] = defaultdict(dict)
        """By key, the last report from each station that is up. The first is the one in use."""
        self._disputed: set[str] = set()
        self._unlisted: dict[str, Link | None] = {}
        """The link of each name that comes from no map, or None if several links have it."""
        self._names_meters = any(point.kind == "meter" for point in points.values())

    async def run(self, sources: Iterable[Coroutine[Any, Any, None]]) -> None:
        """Emit snapshots while the sources run. Raises what one of them raises."""
        try:
            await self._scanner.run(*sources)
        finally:
            self._file.save()

    def take(self, link: Link, reports: Iterable[Report]) -> None:
        """Store one message's reports. A breaker's move or a doubtful time makes a poll due.

        Raises:
            InputError: The map gives an offset to a single or double point.
        """
        moves, unsure = self._assembler.moves, False
        for report in reports:
            outcome: UpdateOutcome = "unmapped"
            if key := self._key(link, report):
                clock, now = self._clocks[link, report.station], time.time()
                if (when := clock.admit(report, now)) is not None:
                    outcome = self._store(key, (link, report.station), report, now - when)
                else:
                    outcome, unsure = "late", unsure or clock.differs(report)
                    text = "an event's time tag is out of order, so a poll decides its value"
                    self._warnings.warn(
                        (link, report.station, "tag"), f"{_of(link, report)}: {text}"
                    )
            self._scanner.count(outcome)
        self._scanner.up_to_date()
        if unsure or moves != self._assembler.moves:
            self.poll_due[link].set()

    def polled(self, link: Link, station: int) -> None:
        """Note that a station has answered a poll of all its points."""
        for report in self._clocks[link, station].unanswered(time.time()):
            if key := self._key(link, report):
                self._store(key, (link, station), report, 0.0)
                self._scanner.up_to_date()

    def unreadable(self, cause: object, text: str, *, once: bool = False) -> None:
        """Count a message that could not be read, and warn of it."""
        self._scanner.count("unreadable")
        self._warnings.warn(cause, text, once=once)

    def lose(self, is_lost: Callable[[Link, int], bool]) -> None:
        """Drop the readings of some stations, and put their positions in doubt."""
        lost = {origin for origin in self._clocks if is_lost(*origin)}
        for origin in lost:
            self._clocks[origin].forget()
        for key, reports in self._origins.items() if lost else ():
            if next(iter(reports), None) in lost:
                self._assembler.invalidate([key])
                for link, _ in reports.keys() - lost:
                    self.poll_due[link].set()
            for origin in lost.intersection(reports):
                del reports[origin]

    def row_of(self, link: Link, station: int, point: str) -> str | None:
        """Return the key of the map's row for a point. The most specific row wins."""
        places = ((s, n) for n in (link.name, None) for s in (str(station), None))
        keys = (plain_key(s, point, n) for s, n in places)
        return next(filter(self.points.__contains__, keys), None)

    def _key(self, link: Link, report: Report) -> str | None:
        key = self.row_of(link, report.station, report.point)
        if key in self._assembler.positions or (key and report.form == "analog"):
            return key
        if key:
            text = f"{_of(link, report)} is mapped to a meter, but is no measured value"
            self._warnings.warn((key, "form"), text)
        elif report.form == "double" and not self._assembler.positions:
            text = f"{_of(link, report)} is a double point, but no map ties any to a breaker"
            self._warnings.warn("double points", text, once=True)
        elif report.form == "analog" and not self._names_meters:
            return self._unlisted_name(link, report)
        return None

    def _unlisted_name(self, link: Link, report: Report) -> str:
        plain = plain_key(str(report.station), report.point)
        if not link.is_named:
            if (first := self._unlisted.setdefault(plain, link)) is link:
                return plain
            if first is not None:
                self._unlisted[plain] = None
                self._assembler.invalidate([plain])
                self.poll_due[first].set()
                text = f"station {report.station} is at {first} and at {link}: its points are named"
                self._warnings.warn((link, report.station, "shared"), f"{text} LINK/STATION.POINT")
        return plain_key(str(report.station), report.point, link.name)

    def _store(self, key: str, origin: Origin, report: Report, age: float) -> UpdateOutcome:
        reports, link = self._origins[key], origin[0]
        reports[origin] = report
        if len(reports) > 1:
            self._compare(key, reports)
            for other, _ in reports if report.is_event and key in self._disputed else ():
                self.poll_due[other].set()
            if origin != (first := next(iter(reports))):
                link, report = first[0], reports[first]
        position = self._assembler.positions.get(key)
        # An operator's entry is believed for a position, but is no measurement.
        flaws = (*report.flaws, *["substituted"] * (report.substituted and not position))
        if report.value is None:
            flaws += ("in transit",) if report.form == "step" else ("neither on nor off",)
        if flaws:
            text = f"{_of(link, report)} ({self.points.get(key, key)}) is {' and '.join(flaws)}"
            self._warnings.warn((key, "quality"), text, once=True)
        else:
            self._warnings.clear((key, "quality"))
        good, now = not flaws and key not in self._disputed, time.monotonic()
        if position is None:
            return self._assembler.reading(key, report.value, good, now - age, in_order=True)
        point = position.point
        if point.kind == "breaker" and point.offset and report.form != "analog":
            raise InputError(Fault(f"point {key} is a single or double point: give it no offset"))
        value = point.convert(report.value) if good and report.value is not None else None
        return self._assembler.position(key, value, now, now)

    def _compare(self, key: str, reports: dict[Origin, Report]) -> None:
        """A row that fits several stations is believed only while they agree."""
        first, *others = reports.values()
        share = SAME_READING if first.form == "analog" else 0.0
        values = [math.nan if each.value is None else each.value for each in (first, *others)]
        if all(math.isclose(values[0], value, rel_tol=share) for value in values[1:]):
            self._disputed.discard(key)
        else:
            self._disputed.add(key)
        places = " and ".join(f"station {station} at {link}" for link, station in reports)
        self._warnings.warn(
            (key, "shared"),
            f"point {key} comes from {places}, and is used only while they agree: join redundant "
            "addresses with a comma, or fill in the map's columns link and station",
            once=True,
        )


def _of(link: Link, report: Report) -> str:
    return f"{link}: point {report.point} of station {report.station}"
