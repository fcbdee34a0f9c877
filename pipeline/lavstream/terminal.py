"""Writes logs and error messages to standard error, with control characters escaped."""

import json
import logging
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime

from lavgrid import Fault, InputError
from lavstream.logs import LogEvent, RepeatLimiter

FORMAT_VARIABLE = "LAVSTREAM_LOG_FORMAT"

OUR_LEVELS = {"lavstream": logging.INFO, "lavgrid": logging.WARNING, "py.warnings": logging.WARNING}


def printable(text: str) -> str:
    """Return the text on one line, with each control character written as an escape."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def complain(text: str) -> None:
    """Write why a command fails to standard error: as a line, or as an event among JSON logs."""
    if _format_name() == "json":
        print(_as_json(LogEvent(time.time(), "error", "lavstream", text)), file=sys.stderr)
    else:
        print(f"lavstream: {printable(text)}", file=sys.stderr)


def tell(text: str) -> None:
    """Write a line of a command's summary to standard error, likewise."""
    if _format_name() == "json":
        print(_as_json(LogEvent(time.time(), "info", "lavstream", text)), file=sys.stderr)
    else:
        print(printable(text), file=sys.stderr)


def start_logging(verbose: bool = False) -> None:
    """Send the log to standard error.

    A later call replaces an earlier one. A program that has handlers of its own keeps them.

    Args:
        verbose: Include the events of Faust and aiokafka.
    Raises:
        InputError: LAVSTREAM_LOG_FORMAT names no format.
    """
    if (line := _FORMATS.get(_format_name())) is None:
        cause = f"{os.environ[FORMAT_VARIABLE]!r} is not {' or '.join(_FORMATS)}"
        raise InputError(Fault(f"{FORMAT_VARIABLE}: {cause}"))
    for name, level in OUR_LEVELS.items():
        logging.getLogger(name).setLevel(level)
    if not all(isinstance(handler, RepeatLimiter) for handler in logging.root.handlers):
        return

    def write(event: LogEvent) -> None:
        with suppress(OSError, ValueError):  # A full or closed log must not stop the estimates.
            sys.stderr.write(line(event) + "\n")

    handler = RepeatLimiter(write)
    if not verbose:
        handler.addFilter(lambda record: record.name.startswith(tuple(OUR_LEVELS)))
    for earlier in logging.root.handlers:
        earlier.flush()
    level = logging.INFO if verbose else logging.ERROR
    logging.basicConfig(level=level, handlers=[handler], force=True)
    logging.captureWarnings(True)
    sys.excepthook = lambda _, error, __: _log_uncaught(error)
    threading.excepthook = lambda caught: _log_uncaught(caught.exc_value)
    sys.unraisablehook = lambda caught: _log_uncaught(caught.exc_value)


def _log_uncaught(error: BaseException | None) -> None:
    if not isinstance(error, SystemExit):
        logging.getLogger("lavstream").error("uncaught %s", type(error).__name__, exc_info=error)


def _format_name() -> str:
    return os.environ.get(FORMAT_VARIABLE, "").strip().lower() or "text"


def _stamp(event: LogEvent, precision: str) -> str:
    return datetime.fromtimestamp(event.time, UTC).isoformat("T", precision).replace("+00:00", "Z")


def _as_text(event: LogEvent) -> str:
    held = f"held back {event.held_back}, the last:" if event.held_back else ""
    words = (_stamp(event, "seconds"), event.level, held, event.message, event.traceback)
    return printable(" ".join(filter(None, words)))


def _as_json(event: LogEvent) -> str:
    fields = asdict(event) | {"time": _stamp(event, "milliseconds")}
    return json.dumps({name: value for name, value in fields.items() if value or name == "message"})


_FORMATS: dict[str, Callable[[LogEvent], str]] = {"text": _as_text, "json": _as_json}
