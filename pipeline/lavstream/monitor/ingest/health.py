"""Follows lasting faults in the standalone monitor, from the frames that its history keeps."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain

from lavgrid._service import ModelName, ZeroInjectionRule
from lavstream.health import LiveHealth
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.frames import ResultFrame
from lavstream.monitor.state.overview import Overview
from lavstream.monitor.state.snapshots import SolvedSnapshot
from lavstream.monitor.state.values import bus_column


class MonitorHealth:
    """Gives an overview the reports that a worker would. Create it on the event loop.

    Args:
        overview: Takes the reports.
        displays: The display data of the grids whose files were given, by name.
        options: Each of those grids' measurement model and rule for zero injections.
    """

    def __init__(
        self,
        overview: Overview,
        displays: Mapping[str, DisplayData],
        options: Mapping[str, tuple[ModelName, ZeroInjectionRule]],
    ) -> None:
        self._live, self._displays, self._options = (
            LiveHealth(overview.on_health),
            displays,
            options,
        )
        self._loop = asyncio.get_running_loop()

    async def run(self) -> None:
        """Make reports until cancelled."""
        await self._live.run()

    def add_from_thread(self, frame: ResultFrame) -> None:
        """Add a frame, if its residuals are known. Any thread may call this."""
        with suppress(RuntimeError):  # The monitor is stopping, and its loop is closed.
            self._loop.call_soon_threadsafe(self._add, frame)

    def _add(self, frame: ResultFrame) -> None:
        snapshot, flags = frame.snapshot, frame.flags
        if not isinstance(snapshot, SolvedSnapshot) or snapshot.residuals is None:
            return
        meters, options = self._displays[flags.grid].meters, self._options[flags.grid]
        if not self._live.follows(flags.grid, meters):
            return
        self._live.next_frame(flags.grid, meters, *options).add_residuals(
            frame.time,
            snapshot.switching,
            snapshot.residuals,
            bus_column(frame.estimate, "vm_pu"),
            bus_column(frame.estimate, "va_deg"),
            bad=chain((reading.id for reading in flags.bad), *flags.ambiguous),
            suspect_branches=flags.suspect_branches,
        )
