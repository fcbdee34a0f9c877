"""Decisions that are taken again only if the part of the grid that they read has changed."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from lavgrid.leverage.weighted_jacobian import Hashes, distinct
from lavgrid.numerics.arrays import Indices

VERSIONS = 6
"""How many answers to one question are kept, so that undoing a change costs nothing."""

_T = TypeVar("_T")


@dataclass
class Reads:
    """All that a decision rests on.

    Attributes:
        meters: It holds while these meters stay as they are,
        columns: and while exactly the same meters depend on these columns, and stay as they are.
    """

    meters: list[Indices] = field(default_factory=list)
    columns: list[Indices] = field(default_factory=list)


class Memo:
    """The answers to questions about single meters, each with the hashes of what it read.

    Args:
        meters: Their number.
    """

    def __init__(self, meters: int) -> None:
        self._meters = meters
        self._answers: dict[tuple[Hashable, int], list[tuple[Indices, bytes, Any]]] = {}

    def answer(
        self, question: Hashable, meter: int, hashes: Hashes, decide: Callable[[int, Reads], _T]
    ) -> _T:
        """Give an earlier answer whose reads have the same hashes now, or else decide.

        Args:
            question: Names what `decide` does.
            meter: The meter that is asked about.
            hashes: The present hash of each meter, and then of each column.
            decide: Takes the meter, and adds all that it reads to its second argument.
        """
        versions = self._answers.setdefault((question, meter), [])
        answer: _T
        for age, (places, seen, answer) in enumerate(versions):
            if hashes.take(places).tobytes() == seen:
                if age:
                    versions.insert(0, versions.pop(age))
                return answer
        answer = decide(meter, reads := Reads())
        columns = [self._meters + columns for columns in reads.columns]
        places = distinct(np.concatenate([[meter], *reads.meters, *columns]))
        versions[:] = [(places, hashes.take(places).tobytes(), answer), *versions[: VERSIONS - 1]]
        return answer
