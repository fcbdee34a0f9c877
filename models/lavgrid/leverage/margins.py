"""Exact answers about margins, at the cost of as few linear programs as possible."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from lavgrid.leverage.certificate_cache import CertificateCache
from lavgrid.leverage.local_lp import Finding, bound_margin
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN, WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Mask

Progress: TypeAlias = Callable[[int, int], None]
"""Told how many pieces of work are done, and how many are known so far."""

VERDICT_EDGES = np.array([CRITICAL_MARGIN, LEVERAGE_MARGIN])
CRITICAL, FLAGGED, SAFE = range(3)
"""The grades on VERDICT_EDGES."""

BATCH = 32
MOST_THREADS = 4
"""HiGHS works outside the interpreter lock; more threads than this only wait for the lock."""

_S = TypeVar("_S")
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Grades:
    grade: Indices
    """For each meter, how many edges lie below its margin. Certificates have no say in this."""
    lower: Floats
    upper: Floats


class Margins:
    """Grades the margins of one H under any weights, and remembers the proofs."""

    def __init__(
        self,
        rows: WeightedJacobian,
        earlier: CertificateCache | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.rows = rows
        self.pool = CertificateCache(rows, earlier)
        self.decided = 0
        """How many times a target needed linear programs."""
        self._progress = progress

    def grade(
        self, weights: Floats, edges: Floats = VERDICT_EDGES, asked: Mask | None = None
    ) -> Grades:
        """Place margins among rising edges, with each meter's rows multiplied by its weight.

        A meter that is not asked about, has no weight or is exact gets the highest grade.
        """
        rows = self.rows
        judged = (weights > 0) & ~rows.exact & (True if asked is None else asked)
        lower, upper = self.pool.bounds(weights)
        lower[~judged[rows.row_meter]] = upper[~judged] = np.inf
        ceiling = upper[rows.row_meter]
        unsure = np.flatnonzero(lower <= edges[-1])
        straddling = edges.searchsorted(lower[unsure]) < edges.searchsorted(ceiling[unsure])
        if len(open_targets := unsure[straddling]):
            capacity, hints = rows.capacity(weights), self.pool.hints

            def decide(target: int) -> Finding:
                known = Finding(lower[target], ceiling[target])
                return bound_margin(rows, capacity, target, edges, known, hints.get(target))

            targets = open_targets.tolist()
            found = dict(zip(targets, self.spread(decide, targets), strict=True))
            lower[open_targets] = [finding.lower for finding in found.values()]
            np.minimum.at(upper, rows.row_meter[open_targets], [f.upper for f in found.values()])
            self.pool.add(
                [finding.direction for finding in found.values() if finding.direction],
                {target: finding.support for target, finding in found.items() if finding.support},
            )
        if len(rows) < len(lower):
            lower = np.minimum.reduceat(lower, rows.first_row)
        grade, low = np.full(len(rows), len(edges)), np.flatnonzero(upper <= edges[-1])
        grade[low] = edges.searchsorted(upper[low])
        return Grades(grade, lower, upper)

    def spread(self, work: Callable[[_S], _T], items: list[_S]) -> Iterator[_T]:
        """Map over the machine's cores, in order, and report progress."""
        total, batch = self.decided + len(items), min(BATCH, len(items) // BATCH + 1)
        batches = [items[start : start + batch] for start in range(0, len(items), batch)]
        run = _threads(os.getpid()).map if len(batches) > 1 else map
        done: Iterable[list[_T]] = run(lambda some: [work(item) for item in some], batches)
        for results in done:
            self.decided += len(results)
            if self._progress:
                self._progress(self.decided, total)
            yield from results


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits no threads."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS), "margins")
