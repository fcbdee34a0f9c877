"""A logging handler that limits how often an event is repeated, and counts what it suppresses."""

import logging
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from threading import Timer, main_thread

PERIOD_SECONDS = 60.0

REPEATS = 5
"""How often one event is written in a period."""

KINDS = 100
"""How many different events of one logger and level are written in a period."""

LONGEST = 8000
"""The characters kept of a message or a traceback. With KINDS, this bounds the memory."""


@dataclass(frozen=True)
class LogEvent:
    """One log record, reduced to text. Events that differ only in their time are equal."""

    time: float = field(compare=False)
    level: str
    logger: str
    message: str
    traceback: str = ""
    held_back: int = 0
    """How many events were not written, of which this is the last."""


@dataclass
class _Tally:
    """One logger's events in this period."""

    last: LogEvent | None = None
    written: defaultdict[str, Counter[LogEvent]] = field(
        default_factory=lambda: defaultdict(Counter)
    )
    held: dict[LogEvent | str, LogEvent] = field(default_factory=dict)
    """In the order of their last coming. Those beyond KINDS are kept as one, under their level."""

    def admit(self, event: LogEvent) -> bool:
        self.last, written = event, self.written[event.level]
        has_room = event in written or len(written) < KINDS
        if has_room and written[event] < REPEATS:
            written[event] += 1
            return True
        key = event if has_room else event.level
        self.held[key] = replace(event, held_back=self.held.pop(key, event).held_back + 1)
        return False


class RepeatLimiter(logging.Handler):
    """Writes each event a few times a period, and then reports how many it suppressed.

    An `info` event that differs from its logger's last is a change of state. It is always written,
    and ends that logger's period, so that a problem which then returns is logged again.

    Args:
        write: Called with each event that is to be written.
        seconds: The length of a period.
    """

    def __init__(self, write: Callable[[LogEvent], None], seconds: float = PERIOD_SECONDS) -> None:
        super().__init__()
        self._write, self._seconds = write, seconds
        self._tallies: defaultdict[str, _Tally] = defaultdict(_Tally)
        self._timer: Timer | None = None

    def emit(self, record: logging.LogRecord) -> None:
        event = _event(record)
        if record.levelno <= logging.INFO and event != self._tallies[event.logger].last:
            self._end_period(event.logger)
        if self._tallies[event.logger].admit(event):
            self._write(event)
        # Once the main thread has ended, starting a thread raises or hangs. Python flushes at exit.
        if self._timer is None and main_thread().is_alive():
            self._timer = Timer(self._seconds, self.flush)
            self._timer.daemon = True
            with suppress(RuntimeError):
                self._timer.start()

    def flush(self) -> None:
        """End the period of every logger."""
        assert self.lock
        with self.lock:
            if self._timer:
                self._timer.cancel()
            self._timer = None
            for logger in list(self._tallies):
                self._end_period(logger)

    def _end_period(self, logger: str) -> None:
        for event in self._tallies.pop(logger).held.values():
            self._write(event)


def _event(record: logging.LogRecord) -> LogEvent:
    try:
        message = record.getMessage()
    except Exception:
        message = f"{record.msg} (its arguments do not fit)"
    error = record.exc_info[1] if record.exc_info else None
    trace = "".join(traceback.format_exception(error)) if error is not None else ""
    return LogEvent(
        record.created, record.levelname.lower(), record.name, _cut(message), _cut(trace)
    )


def _cut(text: str) -> str:
    """Shorten a text by removing its middle, because a traceback ends with its cause."""
    text, half = text.rstrip("\n"), LONGEST // 2
    return text if len(text) <= LONGEST else f"{text[:half]} [...] {text[-half:]}"
