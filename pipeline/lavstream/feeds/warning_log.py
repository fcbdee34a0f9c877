"""A feed's warnings: each is logged when its cause appears, and again when the cause returns."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Hashable

from cachetools import LRUCache

log = logging.getLogger(__name__)

REPEAT_SECONDS = 60.0
"""A cause that lasts is logged this often."""

MOST_OF_A_CAUSE = 3
MOST_IN_ALL = 200
"""In each REPEAT_SECONDS, so that a flag which changes with every frame cannot fill the log."""

CAUSES_KEPT = 10_000


class WarningLog:
    """Logs warnings by their cause, which is any hashable value. `clock` gives seconds."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._quiet_until: LRUCache[Hashable, float] = LRUCache(CAUSES_KEPT)
        self._recent: deque[tuple[float, Hashable]] = deque()

    def warn(self, cause: Hashable, text: str, *, once: bool = False) -> None:
        """Log a warning, unless its cause was logged lately and has not been cleared since.

        Args:
            cause: Tells this warning from others.
            text: The message.
            once: Do not repeat the warning while its cause lasts.
        """
        now, recent = self._clock(), self._recent
        if now < self._quiet_until.get(cause, -math.inf):
            return
        while recent and recent[0][0] <= now - REPEAT_SECONDS:
            recent.popleft()
        if len(recent) >= MOST_IN_ALL or sum(c == cause for _, c in recent) >= MOST_OF_A_CAUSE:
            return
        recent.append((now, cause))
        self._quiet_until[cause] = math.inf if once else now + REPEAT_SECONDS
        log.warning("%s", text)
        if len(recent) == MOST_IN_ALL:
            log.warning("too many warnings: others are left out for up to a minute")

    def clear(self, cause: Hashable) -> None:
        """Note that a cause is gone, so that its return is logged at once."""
        self._quiet_until.pop(cause, None)
