"""Helpers that run a feed, in the test's process or as a subprocess, and read its metrics."""

import asyncio
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import wraps
from pathlib import Path

from lavstream.feeds.runner import Feed, FeedSettings
from lavstream.kafka.cluster import Cluster
from support.brokers import PATIENCE_SECONDS
from support.workers import Worker, clean_environment


@contextmanager
def refusing_address():
    """A port of our own, on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{held.getsockname()[1]}"


def new_feed(broker="127.0.0.1:0", prefix="lavstream", **settings):
    """A feed that prints its snapshots, unless the settings say otherwise."""
    defaults = {"printing": True, "timeout_seconds": PATIENCE_SECONDS}
    return Feed(FeedSettings(Cluster(broker, prefix), **defaults | settings))


def metric(feed, name, **labels):
    """The sum of the series of `lavstream_feed_NAME` that have these labels."""
    values = [
        sample.value
        for family in feed.metrics.registry.collect()
        for sample in family.samples
        if sample.name == f"lavstream_feed_{name}" and labels.items() <= sample.labels.items()
    ]
    assert values, f"no series {name} {labels}"
    return sum(values)


async def until(condition):
    async with asyncio.timeout(PATIENCE_SECONDS):
        while not condition():
            await asyncio.sleep(0.005)


def in_a_loop(test):
    """Let a coroutine be a test."""
    return wraps(test)(lambda *arguments, **named: asyncio.run(test(*arguments, **named)))


class Recording(Feed):
    """A feed whose source runs during an `async with` block, and whose snapshots go to `sent`."""

    def __init__(self, source, **settings):
        super().__init__(new_feed(**settings).settings)
        self._source, self.sent = source, []

    def _enqueue(self, snapshot):
        self.sent.append(snapshot)

    async def __aenter__(self):
        self._task = asyncio.create_task(self._source(self))
        return self

    async def __aexit__(self, *_):
        self._task.cancel()
        await asyncio.wait([self._task])

    async def next(self, wanted=lambda _: True):
        """The first snapshot of the wanted kind from now on. Raises what the source raises."""
        seen = len(self.sent)
        try:
            await until(lambda: self._task.done() or any(map(wanted, self.sent[seen:])))
        except TimeoutError:
            raise AssertionError(f"waited in vain; the last was {self.sent[-1:]}") from None
        if self._task.done():
            self._task.result()
        return next(filter(wanted, self.sent[seen:]))


class Process(Worker):
    """`lavstream ARGUMENTS`, killed when the block ends."""

    def __init__(self, *arguments):
        self._folder, self._quiet = tempfile.TemporaryDirectory(), False
        self._log = Path(self._folder.name, "log")
        command = [sys.executable, "-m", "lavstream", *map(str, arguments)]
        with self._log.open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log, env=clean_environment())
