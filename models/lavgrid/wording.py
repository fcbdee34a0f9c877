"""Lists of names in the sentences that users read."""

from collections.abc import Iterable, Sequence

MOST_NAMES = 6
LONGEST_NAME = 60


def listed(names: Sequence[str], chosen: Iterable[int]) -> str:
    """The chosen names as "A, B and C". Beyond a few, the rest are counted."""
    *first, last = (names[index][:LONGEST_NAME] for index in chosen)
    if len(first) >= MOST_NAMES:
        first, last = first[: MOST_NAMES - 1], f"{len(first) + 2 - MOST_NAMES} more"
    return f"{', '.join(first)} and {last}" if first else last
