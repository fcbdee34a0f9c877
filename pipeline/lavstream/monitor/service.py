"""Runs `lavstream monitor`: a consumer of the topics, and the page's HTTP server."""

import asyncio
import logging
import signal
from collections.abc import Mapping
from contextlib import suppress

from lavstream.kafka.cluster import Cluster
from lavstream.monitor.api.routes import Page
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.ingest.consumer import TopicConsumer
from lavstream.monitor.ingest.decoder import RecordDecoder
from lavstream.web import web_server

log = logging.getLogger(__name__)


async def serve(
    cluster: Cluster, address: tuple[str, int], displays: Mapping[str, DisplayData]
) -> None:
    """Serve the page until SIGTERM or SIGINT.

    Args:
        cluster: The brokers, and the prefix of the topics.
        address: The host and port to serve on.
        displays: The display data of the grids whose files were given, by name.
    Raises:
        InputError: The HTTP token is malformed.
        RunError: The address cannot be bound.
    """
    decoder = RecordDecoder(cluster.topics, displays)
    consumer = TopicConsumer(cluster, decoder)

    def not_ready_reason() -> str | None:
        return consumer.not_ready_reason

    async with web_server(
        address,
        decoder.registry,
        not_ready_reason,
        Page(decoder.overview, not_ready_reason).routes(),
        lambda: cluster.security.restart_reason() if not_ready_reason() else None,
    ):
        reading = asyncio.create_task(consumer.run())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, reading.cancel)
        with suppress(asyncio.CancelledError):
            await reading
    log.info("stopped")
