"""Warnings that a worker logs once, about input that is valid but may be a mistake."""

import logging
import math
from collections.abc import Hashable, Iterable

from lavgrid import Result

log = logging.getLogger(__name__)

MOST_NOTICES = 100
"""A bound on memory, since input can name any number of grids."""

ON_TIME_SECONDS = 1.0
BEHIND_SECONDS = 5.0
"""Both count from the shortest wait seen, since the sender's clock may differ from ours."""


class Notices:
    """Logs each such warning the first time that it applies."""

    def __init__(self) -> None:
        self._logged: set[Hashable] = set()
        self._shortest_wait = math.inf
        self._solving = 0.0
        """Seconds spent in linprog since a snapshot was last on time."""

    def skipped(self, grid: str, served: Iterable[str]) -> None:
        """Warn that snapshots of `grid` are skipped, and name the grids that are `served`."""
        if len(self._logged) < MOST_NOTICES and self._is_first_time(("skipped", grid[:60])):
            text = "snapshots of the grid %r are skipped: this worker serves %s"
            log.warning(text, grid[:60], ", ".join(served))

    def estimated(self, result: Result) -> None:
        """Warn if the result's snapshot had ids that belong to no meter."""
        if (unknown := result.flags.unknown) and self._is_first_time(("unknown", result.grid)):
            text = "grid %s: %d ids in a snapshot are no meter's, such as %r"
            log.warning(text, result.grid, len(unknown), unknown[0][:60])

    def paced(self, waited: float, in_linprog: float) -> None:
        """Warn if linprog is why the worker falls behind.

        Args:
            waited: Seconds from a snapshot's sending to the start of the work on it.
            in_linprog: Seconds that its solve took.
        """
        self._shortest_wait = min(self._shortest_wait, waited)
        behind = waited - self._shortest_wait
        self._solving = self._solving + in_linprog if behind > ON_TIME_SECONDS else 0.0
        if (
            behind > BEHIND_SECONDS
            and self._solving > BEHIND_SECONDS / 2
            and self._is_first_time("slow")
        ):
            log.warning(
                "snapshots come faster than linprog solves them, and are %.0f s behind; "
                "--solver fast is many times faster",
                behind,
            )

    def _is_first_time(self, subject: Hashable) -> bool:
        new = subject not in self._logged
        self._logged.add(subject)
        return new
