"""From the positions of single breakers, taps and shunts to a snapshot's switching state."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from lavgrid import Switching, Tap
from lavgrid._service import listed

PositionKind: TypeAlias = Literal["breaker", "ratio", "shift", "shunt"]

OPEN, CLOSED = 0.0, 1.0

MOST_NAMED = 5


class Indication(NamedTuple):
    """What is known of one breaker, tap or shunt."""

    kind: PositionKind
    name: str
    """The branch, or the shunt's bus."""
    bus: str | None
    """The end of its branch at which a breaker stands. With none, it opens the whole branch."""
    value: float | None
    """The last known position, if any: OPEN or CLOSED, a ratio in pu, degrees, or MVAr."""
    sure: bool
    """Whether that position is known to be current."""

    def __str__(self) -> str:
        return f"{self.kind} {self.name}" + (f" at bus {self.bus}" if self.bus else "")

    @property
    def equipment(self) -> tuple[str, ...]:
        """The same for all indications of one kind on one branch or bus."""
        return self.kind, *branch_key(self.name)


@lru_cache(maxsize=1 << 16)
def branch_key(name: str) -> tuple[str, ...]:
    """Return a key that is the same for FROM-TO and TO-FROM."""
    parts = name.split("-")
    return *sorted(parts[:2]), *parts[2:]


def doubt_about(indications: Iterable[Indication]) -> str | None:
    """Return a phrase that names the positions which are not sure, or None if all are."""
    names = [str(each) for each in indications if not each.sure]
    return f"no sure position of {listed(names, MOST_NAMED)}" if names else None


def switching_of(indications: Iterable[Indication]) -> tuple[Switching, tuple[str, ...]]:
    """Combine indications. A branch's breakers are in series, and a bus's shunts add up.

    Args:
        indications: All that is known.
    Returns:
        The last known switching state, and the snapshot's caveats. A branch whose state depends on
        a breaker in doubt is `uncertain`, and taps and shunts in doubt are named in a caveat.
        Closed branches are listed too, since the network file may have them out of service.
    """
    groups = defaultdict(list)
    for each in indications:
        groups[each.equipment].append(each)
    opened, closed, uncertain, open_ends, shunts, settings = [], [], [], {}, {}, []
    taps: dict[str, Tap] = defaultdict(Tap)
    for group in groups.values():
        kind, name = group[0].kind, group[0].name
        values = [each.value for each in group if each.value is not None]
        known = len(values) == len(group)
        if kind == "breaker":
            ends = {each.bus for each in group if each.value == OPEN}
            if _is_whole(ends):
                opened.append(name)
            elif ends:
                open_ends[name] = str(*ends)
            elif known:
                closed.append(name)
            if _is_uncertain(group):
                uncertain.append(name)
            continue
        settings += group
        if known and kind == "shunt":
            shunts[name] = sum(values)
        elif known:
            field = "ratio" if kind == "ratio" else "shift_deg"
            taps[name] = replace(taps[name], **{field: values[0]})
    switching = Switching(
        tuple(opened), tuple(closed), open_ends, dict(taps), shunts, tuple(uncertain)
    )
    doubt = doubt_about(settings)
    return switching, (f"There is {doubt}.",) if doubt else ()


def _is_whole(open_ends: set[str | None]) -> bool:
    return None in open_ends or len(open_ends) > 1


def _is_uncertain(breakers: list[Indication]) -> bool:
    """A breaker in doubt does not matter in series with one that is surely open."""
    ends = {each.bus for each in breakers if each.sure and each.value == OPEN}
    return not _is_whole(ends) and any(not each.sure and each.bus not in ends for each in breakers)
