"""One switching state from those of several feeds."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace

from lavgrid import Switching
from lavstream.feeds.indications import CLOSED, OPEN, Indication, branch_key, switching_of
from lavstream.feeds.overrides import Overrides

_Key = tuple[str, ...]


class JointSwitching:
    """Holds each feed's last switching state, and combines them.

    Two feeds may see different breakers of one branch, so a branch is open if either says so. They
    may also see the same breaker, one later than the other. So when one feed sees a branch close,
    the branch is uncertain until the others have reported on it again.
    """

    def __init__(self, overrides: Overrides) -> None:
        self._overrides = overrides
        self._states: dict[str, Switching] = {}
        self._superseded: dict[str, set[_Key]] = defaultdict(set)
        self._inputs: object = None
        self._result: tuple[Switching, tuple[str, ...]] = Switching(), ()

    def update(self, feed: str, new: Switching) -> bool:
        """Take a feed's state, and tell whether a position that it had given has changed."""
        old, self._states[feed] = self._states.get(feed), new
        if self._superseded[feed]:
            self._superseded[feed] &= set(map(branch_key, new.uncertain))
            self._inputs = None
        if old == new:
            return False
        self._inputs = None
        if old is None:
            return False
        if reclosed := {*old.open, *old.open_ends}.difference(new.open, new.open_ends):
            for other in self._states.keys() - {feed}:
                self._superseded[other].update(map(branch_key, reclosed))
        return replace(old, closed=(), uncertain=()) != replace(new, closed=(), uncertain=())

    def combined(self, lost: Collection[str]) -> tuple[Switching, tuple[str, ...]]:
        """Return the state and its caveats. The positions of `lost` feeds are not sure."""
        if (inputs := (set(lost), self._overrides.positions)) != self._inputs:
            self._inputs = inputs
            self._result = switching_of(self._overrides.applied_to(self._indications(lost)))
        return self._result

    def _indications(self, lost: Collection[str]) -> Iterator[Indication]:
        claims, unsettled = defaultdict(list), set()
        for feed, state in self._states.items():
            for claim in _claims(state, feed not in lost):
                is_open = claim.kind == "breaker" and claim.value == OPEN
                if is_open and branch_key(claim.name) in self._superseded[feed]:
                    claim = claim._replace(value=CLOSED, sure=False)
                    unsettled.add(claim.equipment)
                claims[claim.equipment].append(claim)
        for equipment, group in claims.items():
            sure = [claim for claim in group if claim.sure]
            if group[0].kind != "breaker":
                yield (sure or group)[0]
            elif sure and equipment not in unsettled:
                yield from (claim for claim in group if claim.sure or claim.value == OPEN)
            else:
                yield from [claim for claim in group if claim.value is not None] or group


def _claims(state: Switching, live: bool) -> Iterator[Indication]:
    doubted = set(map(branch_key, state.uncertain))
    breakers: list[tuple[str, str | None, float | None]] = [
        *((name, None, OPEN) for name in state.open),
        *((name, bus, OPEN) for name, bus in state.open_ends.items()),
        *((name, None, CLOSED) for name in state.closed),
    ]
    known = {branch_key(name) for name, _, _ in breakers}
    breakers += ((name, None, None) for name in state.uncertain if branch_key(name) not in known)
    for name, bus, value in breakers:
        yield Indication("breaker", name, bus, value, live and branch_key(name) not in doubted)
    for name, tap in state.taps.items():
        if tap.ratio is not None:
            yield Indication("ratio", name, None, tap.ratio, live)
        if tap.shift_deg is not None:
            yield Indication("shift", name, None, tap.shift_deg, live)
    for name, mvar in state.shunts.items():
        yield Indication("shunt", name, None, mvar, live)
