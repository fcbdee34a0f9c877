"""The child process that runs a grid's leverage analyses, and the worker's handle on it.

The process is long-lived, because its estimator reuses work between configurations. The two sides
exchange pickles over private pipes: the recipe for an estimator, then a report for each
configuration.

`ProcessPoolExecutor` would not do: before Python 3.14 it cannot kill a running task, as a reload or
a stop must, and its children outlive a parent that is killed.
"""

import asyncio
import os
import pickle
import signal
import struct
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any, Self

from lavgrid import Configuration, Estimator, LeverageReport
from lavstream.errors import cause_of
from lavstream.terminal import start_logging

_LENGTH = struct.Struct("!Q")


class AnalysisFailed(Exception):
    """The analysis raised, or its process died."""


class AnalysisProcess:
    """A child process that runs within `async with`, and is restarted if it is found dead.

    Args:
        recipe: Builds the estimator in the child. It must be picklable.
    """

    _process: Process

    def __init__(self, recipe: Callable[[], Estimator]) -> None:
        self._recipe = recipe

    async def __aenter__(self) -> Self:
        await self._start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._end()

    async def analyse(self, configuration: Configuration) -> LeverageReport:
        """Analyse a configuration in the child, one call at a time.

        Raises:
            AnalysisFailed: The analysis raised, or the process died.
        """
        if self._process.returncode is not None:
            await self._start()
        assert self._process.stdout
        try:
            self._write(configuration)
            (length,) = _LENGTH.unpack(await self._process.stdout.readexactly(_LENGTH.size))
            answer = pickle.loads(await self._process.stdout.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            await self._end()
            raise AnalysisFailed(f"its process ended with {self._process.returncode}") from None
        if not isinstance(answer, LeverageReport):
            raise AnalysisFailed(answer)
        return answer

    async def _start(self) -> None:
        # -P keeps the working folder off the import path; a session of its own keeps Ctrl-C off.
        self._process = await asyncio.create_subprocess_exec(
            sys.executable, "-P", "-m", __name__, stdin=PIPE, stdout=PIPE, start_new_session=True
        )
        self._write(self._recipe)

    def _write(self, request: object) -> None:
        assert self._process.stdin
        self._process.stdin.write(pickle.dumps(request))

    async def _end(self) -> None:
        if self._process.returncode is None:
            # Process.kill() may reap the child behind asyncio's back, and lose its exit code.
            with suppress(ProcessLookupError):
                os.kill(self._process.pid, signal.SIGKILL)
        await self._process.communicate()


def _serve() -> None:
    # A service manager signals every process at once, and the worker still needs this one.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    start_logging()
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a solver prints is not an answer.
    requests: SimpleQueue[Any] = SimpleQueue()
    Thread(target=_listen, args=(requests,), daemon=True).start()

    estimator = requests.get()()
    while True:
        try:
            answer = pickle.dumps(estimator.analyse(requests.get()))
        except Exception as error:
            answer = pickle.dumps(cause_of(error))
        answers.write(_LENGTH.pack(len(answer)) + answer)
        answers.flush()


def _listen(requests: SimpleQueue[Any]) -> None:
    """Pass requests on. The pipe closes however the worker ends, and that ends this process."""
    try:
        with os.fdopen(sys.stdin.fileno(), "rb", closefd=False) as pipe:
            while True:
                requests.put(pickle.load(pipe))
    finally:
        os._exit(1)


if __name__ == "__main__":
    _serve()
