"""The input files of the calls and programs, and a command run within this process."""

import json
import os
import signal
import tempfile
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from unittest import mock

from lavstream.cli import main
from support.commands import CASES, Run
from support.workers import clean_environment

CASE = CASES / "ieee14-paper"
METERS, SNAPSHOTS = CASE / "meters.csv", CASE / "snapshots.jsonl"
MATRIX = CASES / "three-bus" / "H.csv"


def readings():
    """The values of two snapshots with no noise. In the second, Pf2-3 has a gross error."""
    return [json.loads(line)["values"] for line in SNAPSHOTS.read_text().splitlines()]


def call(*arguments, **variables):
    """Run `lavstream ARGUMENTS` with no variables of ours but these, and put the signals back."""
    with ExitStack() as stack:
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
            stack.callback(signal.signal, number, signal.getsignal(number))
        out, err = (stack.enter_context(tempfile.TemporaryFile("w+")) for _ in range(2))
        stack.enter_context(mock.patch.dict(os.environ, clean_environment(**variables), clear=True))
        code = 0
        with redirect_stdout(out), redirect_stderr(err):
            try:
                main([str(argument) for argument in arguments])
            except SystemExit as ended:
                code = ended.code or 0
        out.seek(0)
        err.seek(0)
        return Run(code, out.read(), err.read())
