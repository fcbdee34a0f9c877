"""Runs `lavstream monitor`: a consumer of the topics, and the page's HTTP server."""

import asyncio
import logging
import signal
from collections.abc import Mapping
from contextlib import suppress

from lavgrid._service import ModelName, ZeroInjectionRule
from lavstream.kafka.cluster import Cluster
from lavstream.monitor.api.routes import Page
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.history.recorder import Recorder
from lavstream.monitor.ingest.consumer import TopicConsumer
from lavstream.monitor.ingest.decoder import RecordDecoder
from lavstream.monitor.ingest.health import MonitorHealth
from lavstream.web import web_server

log = logging.getLogger(__name__)


async def serve(
    cluster: Cluster,
    address: tuple[str, int],
    displays: Mapping[str, DisplayData],
    recorder: Recorder,
    options: Mapping[str, tuple[ModelName, ZeroInjectionRule]],
) -> None:
    """Serve the page until SIGTERM or SIGINT.

    Args:
        cluster: The brokers, and the prefix of the topics.
        address: The host and port to serve on.
        displays: The display data of the grids whose files were given, by name.
        recorder: Keeps the history.
        options: Each of those grids' measurement model and rule for zero injections.
    Raises:
        InputError: The HTTP token is malformed.
        RunError: The address cannot be bound.
    """
    decoder = RecordDecoder(cluster.topics, displays, recorder)
    consumer = TopicConsumer(cluster, decoder)
    health = MonitorHealth(decoder.overview, displays, options)
    recorder.on_solved = health.add_from_thread

    def not_ready_reason() -> str | None:
        return consumer.not_ready_reason

    async with web_server(
        address,
        decoder.registry,
        not_ready_reason,
        Page(decoder.overview, not_ready_reason, recorder).routes(),
        lambda: cluster.security.restart_reason() if not_ready_reason() else None,
    ):
        reading, judging = map(asyncio.create_task, (consumer.run(), health.run()))
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, reading.cancel)
        with suppress(asyncio.CancelledError):
            await reading
        judging.cancel()
    log.info("stopped")
