"""Logs: one line an event in either format, with repeats held back and counted."""

import json
import logging
import random
import re
import subprocess
import sys
import tracemalloc
from collections import Counter
from datetime import datetime, timedelta

import pytest

from lavstream.logs import KINDS, REPEATS, RepeatLimiter
from support.brokers import PATIENCE_SECONDS, wait_for
from support.commands import run_command
from support.pmu_case import ARGUMENTS
from support.workers import clean_environment

FORGED = 'Süd\n2026-01-05T12:00:00Z info ready\r\x1b[2J\x85\u2028\u202e\udcff"}'

PROGRAM = f"""
import logging, threading, warnings
from lavstream.terminal import complain, start_logging

def fail(*_):
    raise ValueError({FORGED!a})

start_logging(verbose=True)
start_logging()
log = logging.getLogger("lavstream.test")
logging.getLogger("faust").error("chatter")
log.info("meter %s", {FORGED!a})
log.info("%d meters", "no number")
warnings.warn({FORGED!a})
thread = threading.Thread(target=fail)
thread.start()
thread.join()
type("Doomed", (), dict(__del__=fail))()
complain({FORGED!a})
for _ in range(12):
    log.warning("again")
fail()
"""


def lines_of_program(log_format):
    environment = clean_environment(LAVSTREAM_LOG_FORMAT=log_format, TZ="Asia/Tokyo")
    command = [sys.executable, "-c", PROGRAM]
    run = subprocess.run(command, env=environment, capture_output=True, timeout=PATIENCE_SECONDS)
    lines = run.stderr.decode().splitlines()
    assert (run.returncode, run.stdout) == (1, b"")
    assert all(line.isprintable() for line in lines)
    return lines


def test_text_has_one_line_an_event_whatever_a_user_wrote():
    expected = [
        r"\S+Z info meter Süd\\n2026.*",
        r"\S+Z info %d meters \(its arguments do not fit\)",
        r"\S+Z warning .*UserWarning: Süd.*",
        *[uncaught := r"\S+Z error uncaught ValueError Traceback .*\\nValueError: Süd.*"] * 2,
        r"lavstream: Süd.*",
        *[r"\S+Z warning again"] * 5,
        uncaught,
        r"\S+Z warning held back 7, the last: again",
    ]
    for pattern, line in zip(expected, lines_of_program(""), strict=True):
        assert re.fullmatch(pattern, line)


def test_json_has_one_object_an_event_and_keeps_the_text():
    events = [json.loads(line) for line in lines_of_program("JSON")]
    for event in events:
        age = datetime.now().astimezone() - datetime.fromisoformat(event.pop("time"))
        assert abs(age) < timedelta(hours=1)
    meter, _, warning, thread, finaliser, complaint, *repeats, crash, held = events
    assert meter == {"level": "info", "logger": "lavstream.test", "message": f"meter {FORGED}"}
    assert f"UserWarning: {FORGED}" in warning["message"]
    assert all(event["traceback"].endswith(FORGED) for event in (thread, finaliser, crash))
    assert complaint == {"level": "error", "logger": "lavstream", "message": FORGED}
    assert repeats == [{"level": "warning", "logger": "lavstream.test", "message": "again"}] * 5
    assert held == repeats[0] | {"held_back": 7}


def test_an_unknown_format_is_a_wrong_call(capsys, monkeypatch):
    monkeypatch.setenv("LAVSTREAM_LOG_FORMAT", "xml")
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("lavstream.worker.service.serve", pytest.fail)
    run = run_command(capsys, "run", *ARGUMENTS)
    assert run == (2, "", "lavstream: LAVSTREAM_LOG_FORMAT: 'xml' is not text or json\n")


class Log(logging.Logger):
    """A logger whose period ends only when it is told to, unless `seconds` is given."""

    def __init__(self, seconds=3600):
        super().__init__("test")
        self.events = []
        self.addHandler(RepeatLimiter(self.events.append, seconds))

    def end(self):
        self.handlers[0].flush()
        return [(event.message, event.held_back) for event in self.events]


def test_a_new_period_starts_afresh():
    log = Log()
    for _ in range(2):
        for _ in range(50):
            log.warning("a")
            log.warning("b")
        told = log.end()
    assert told == ([("a", 0), ("b", 0)] * 5 + [("a", 45), ("b", 45)]) * 2


def test_the_count_is_told_though_nothing_more_is_logged():
    log = Log(seconds=0.01)
    for period in (1, 2):
        with log.handlers[0].lock:
            for _ in range(8):
                log.warning("a")
        wait_for(lambda period=period: len(log.events) == 6 * period, "the period to end")
        assert log.events[-1].held_back == 3


@pytest.mark.parametrize("level", [logging.INFO, logging.WARNING])
def test_no_change_of_state_is_lost(level):
    log = Log()
    for _ in range(200):
        log.info("ready")
        log.log(level, "no broker")
    assert log.end() == [("ready", 0), ("no broker", 0)] * 200


def test_a_flood_of_different_texts_takes_bounded_memory_and_hides_no_error():
    log = Log()
    tracemalloc.start()
    for number in range(2000):
        log.warning("%d %s.", number, "x" * 50_000)
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    log.error("failed")
    *flood, error, (last, count) = log.end()
    assert kept < 2e6
    assert (len(flood), error, count) == (KINDS, ("failed", 0), 2000 - KINDS)
    assert re.fullmatch(r"1999 x+ \[\.\.\.\] x+\.", last)


def test_one_message_with_another_exception_is_no_repeat():
    log = Log()
    for error in [KeyError("a")] * 20 + [ValueError("b")]:
        log.error("failed", exc_info=error)
    log.end()
    assert log.events[REPEATS].traceback == "ValueError: b"


@pytest.mark.parametrize("seed", range(10))
def test_every_event_is_written_or_counted(seed):
    log, rng = Log(), random.Random(seed)
    sent = rng.choices(["ready", "stopped", "a", "b", "c"], [2, 1, 60, 30, 10], k=1000)
    for text in sent:
        log.log(logging.WARNING if len(text) == 1 else logging.INFO, text)
    told = [text for text, held in log.end() for _ in range(held or 1)]
    assert Counter(told) == Counter(sent)
    assert len(log.events) < len(sent)
    # Nothing crosses a change of state, so the log never shows a trouble after its end.
    assert [len(text) > 1 and text for text in told] == [len(text) > 1 and text for text in sent]


def test_a_line_that_is_logged_as_python_exits_does_not_hang_it():
    program = """
import logging
from lavstream.terminal import start_logging
start_logging()
class Late:
    def __del__(self, warn=logging.getLogger("lavstream").warning):
        warn("late")
late = Late()
"""
    command = [sys.executable, "-c", program]
    run = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE_SECONDS)
    assert (run.returncode, "late" in run.stderr) == (0, True)
