"""The life of `lavstream monitor`."""

import asyncio
import logging
import signal
from collections.abc import Mapping
from contextlib import suppress

from lavstream.kafka.cluster import Cluster
from lavstream.monitor.api.routes import Page
from lavstream.monitor.diagram.display_data import Site
from lavstream.monitor.ingest.consumer import Reader
from lavstream.monitor.ingest.decoder import Sorter
from lavstream.web import web_server

log = logging.getLogger(__name__)


async def serve(cluster: Cluster, address: tuple[str, int], sites: Mapping[str, Site]) -> None:
    """Serve the page until SIGTERM or SIGINT. Raises InputError or RunError."""
    sorter = Sorter(cluster.topics, sites)
    reader = Reader(cluster, sorter.take)

    def trouble() -> str | None:
        return reader.trouble

    async with web_server(
        address, sorter.registry, trouble, Page(sorter.overview, trouble).routes()
    ):
        reading = asyncio.create_task(reader.run())
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, reading.cancel)
        with suppress(asyncio.CancelledError):
            await reading
    log.info("stopped")
