"""The account that a reader gives of a file: what it read, changed and left out.

A reader enters everything that its source holds, and then strikes off what it has dealt with. What
remains was lost, and is a fault. A finished account goes to the log, or to whoever `collected` it.
"""

import logging
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

from lavgrid.errors import Fault
from lavgrid.wording import NAMES_IN_A_WARNING, listed

logger = logging.getLogger(__name__)


@dataclass
class SolvedState:
    """A power flow's results, as a network file holds them. A part that is not known is NaN.

    Attributes:
        voltages: The complex voltage in pu, by the bus's id.
        injections: The MVA that loads and generators inject, without shunts, by the bus's id.
        flows: The MVA that enters a branch, by its name and the end: 0 for from, and 1 for to.
        may_differ: Whether the results need not fit the model: they may be only a starting point,
            or have been reached at other taps.
    """

    voltages: dict[str, complex] = field(default_factory=dict)
    injections: dict[str, complex] = field(default_factory=dict)
    flows: dict[tuple[str, int], complex] = field(default_factory=dict)
    may_differ: bool = False


class Account:
    """What became of each thing in one source.

    Attributes:
        counts: How many elements of each kind the source holds.
        unused: The tables, columns and settings not read because no estimate depends on them.
        solved: The results that a network file holds, against which the reading can be checked.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.unused: list[str] = []
        self.solved = SolvedState()
        self._open: dict[Hashable, Fault] = {}
        self._remarks: dict[str, dict[str, None]] = defaultdict(dict)

    def enter(self, kind: str, key: Hashable, if_lost: Fault) -> None:
        """Count an element of the source, which the reader must then `strike_off`.

        Args:
            kind: The source's word for this kind of element.
            key: What identifies it.
            if_lost: The fault to report if it is never struck off.
        """
        self.counts[kind] += key not in self._open
        self._open[key] = if_lost

    def strike_off(self, key: Hashable) -> None:
        """Record that the element with this key was read, refused, or left out with a remark."""
        self._open.pop(key, None)

    def remark(self, what: str, *names: str) -> None:
        """Record a change or an omission that may matter to an estimate.

        Args:
            what: A sentence without its full stop. Remarks with the same one are joined.
            *names: The elements or columns that it concerns, if any.
        """
        self._remarks[what].update(dict.fromkeys(names))

    def include(self, other: "Account") -> None:
        """Add another finished account of the same source to this one."""
        self.counts |= other.counts
        self.unused = list(dict.fromkeys([*self.unused, *other.unused]))
        self.solved = other.solved if other.solved.voltages else self.solved
        for what, names in other._remarks.items():
            self.remark(what, *names)

    @property
    def lost(self) -> list[Fault]:
        """A fault for each element that was entered and not struck off."""
        return list(self._open.values())

    def remarks(self, most: int = NAMES_IN_A_WARNING) -> list[str]:
        """The remarks as sentences without full stops, each with up to `most` names."""
        return [
            f"{what}: {listed(list(names), most)}" if names else what
            for what, names in self._remarks.items()
        ]

    def summary(self, most: int = NAMES_IN_A_WARNING) -> str:
        """The counts, and up to `most` of the things that were not used, on one line."""
        counts = listed([f"{kind} ({n})" for kind, n in self.counts.items() if n], len(self.counts))
        parts = {"Read": counts, "Not used": listed(list(dict.fromkeys(self.unused)), most)}
        return " ".join(f"{what}: {text}." for what, text in parts.items() if text)

    def report(self) -> None:
        """Hand the finished account to the innermost `collected`, or else log it."""
        if (collector := _collector.get()) is not None:
            collector.append(self)
            return
        for sentence in self.remarks():
            logger.warning("%s.", sentence)
        if self.unused:
            logger.info("%s", self.summary())


_collector: ContextVar[list[Account] | None] = ContextVar("collector", default=None)


@contextmanager
def collected() -> Iterator[list[Account]]:
    """Yield a list that takes the accounts reported inside the block, in place of the log."""
    accounts: list[Account] = []
    token = _collector.set(accounts)
    try:
        yield accounts
    finally:
        _collector.reset(token)


def remark(what: str, *names: str) -> None:
    """Report one remark at once. The arguments are those of `Account.remark`."""
    account = Account()
    account.remark(what, *names)
    account.report()
