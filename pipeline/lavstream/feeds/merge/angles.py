"""A steady reference for phasors, which all turn together while the frequency is off nominal."""

import cmath
from collections import deque
from collections.abc import Mapping

import numpy as np

TURNS_KEPT = 1200
"""Ten seconds at the highest usual rate. A slower feed's phasors cannot be placed if older."""

ANCHOR_FRAMES = 30
"""An anchor is the running mean of about so many frames."""


class AngleReference:
    """Measures how far the grid has turned at each instant, and turns phasors back by that.

    The turn is the median over the phasors, each against its anchor, which is its recent mean. So
    one faulty phasor does not move it, and little noise adds up from frame to frame.
    """

    def __init__(self) -> None:
        self.turn = 0.0
        """In radians, at the last instant that had phasors."""
        self._history: deque[tuple[float, float]] = deque(maxlen=TURNS_KEPT)
        self._anchors: dict[str, complex] = {}

    def advance(self, time: float, phasors: Mapping[str, complex]) -> bool:
        """Measure the turn at a new instant. Return False if nothing ties it to earlier ones."""
        voters = [name for name, phasor in phasors.items() if phasor and self._anchors.get(name)]
        if voters:
            turns = np.array([phasors[name] / self._anchors[name] for name in voters])
            centre = complex((turns / abs(turns)).sum()) or 1
            angle = cmath.phase(centre) + float(np.median(np.angle(turns / centre)))
            self.turn += cmath.phase(cmath.rect(1, angle - self.turn))
        if not voters or (self._history and time <= self._history[-1][0]):
            self._history.clear()
        self._history.append((time, self.turn))
        return bool(voters)

    def placed(
        self, time: float, phasors: Mapping[str, complex], slack: float
    ) -> dict[str, complex]:
        """Turn phasors back. Return none if their time is beyond `slack` of the known turns."""
        history = self._history
        if (
            not phasors
            or not history
            or not history[0][0] - slack <= time <= history[-1][0] + slack
        ):
            return {}
        fresh = time >= history[-1][0] - slack
        turn = self.turn if fresh else float(np.interp(time, *np.array(history).T))
        back = cmath.rect(1, -turn)
        return {name: phasor * back for name, phasor in phasors.items()}

    def anchor(self, phasors: Mapping[str, complex], afresh: bool) -> None:
        """Move the anchors towards all placed phasors in use, or onto them if the grid changed."""
        old = {} if afresh else self._anchors
        if phasors:
            self._anchors = {
                name: old[name] + (phasor - old[name]) / ANCHOR_FRAMES if name in old else phasor
                for name, phasor in phasors.items()
            }
