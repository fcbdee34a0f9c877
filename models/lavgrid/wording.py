"""Parts of the sentences that users read: lists of names, and how to install an extra."""

from collections.abc import Iterable, Sequence

NAMES_IN_A_WARNING = 10
NAMES_IN_A_REASON = 6
LONGEST_NAME = 60


def listed(names: Sequence[str], most: int = NAMES_IN_A_WARNING) -> str:
    """Join names as "a, b and 3 more", on one line whatever characters they hold."""
    more = len(names) - most
    return ", ".join(map(_on_one_line, names[:most])) + (f" and {more} more" if more > 0 else "")


def in_prose(names: Sequence[str], chosen: Iterable[int]) -> str:
    """The chosen names as "A, B and C", each cut short. Beyond a few, the rest are counted."""
    *first, last = short = [names[index][:LONGEST_NAME] for index in chosen]
    if len(short) > NAMES_IN_A_REASON:
        return listed(short, NAMES_IN_A_REASON - 1)
    return f"{listed(first)} and {_on_one_line(last)}" if first else _on_one_line(last)


def how_to_install(extra: str) -> str:
    """Say how to install an extra. The command takes a path, since lavstream is not on PyPI."""
    return f"in lavstream's source folder, run pip install '.[{extra}]'"


def _on_one_line(name: str) -> str:
    return name if name.isprintable() else repr(name)
