"""Comparison of margins with thresholds, by cached certificates or else by linear programs."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from lavgrid.leverage.certificate_cache import NO_CERTIFICATE, CertificateCache
from lavgrid.leverage.local_lp import MarginBounds, bound_margin
from lavgrid.leverage.memo import Reads
from lavgrid.leverage.weighted_jacobian import CRITICAL_MARGIN, LEVERAGE_MARGIN, WeightedJacobian
from lavgrid.numerics.arrays import Floats, Indices, Mask

Progress: TypeAlias = Callable[[int, int], None]
"""A callback that takes the number of work items done, and the total known so far."""

VERDICT_EDGES = np.array([CRITICAL_MARGIN, LEVERAGE_MARGIN])
CRITICAL, FLAGGED, SAFE = range(3)
"""The grades on VERDICT_EDGES."""

BATCH = 32
MOST_THREADS = 4
"""HiGHS releases the GIL, but the code around it does not: more threads only wait for the GIL."""

_S = TypeVar("_S")
_T = TypeVar("_T")


@dataclass(frozen=True, eq=False)
class Grades:
    """Where each margin lies among some thresholds. Each array has shape (meters,).

    Attributes:
        grade: The number of thresholds below the margin. It does not depend on which certificates
            were cached, although the bounds do.
        lower: A lower bound on the margin.
        upper: An upper bound on the margin.
    """

    grade: Indices
    lower: Floats
    upper: Floats


class Margins:
    """The margins of one H under any weights, with a cache of the certificates found.

    Args:
        jacobian: The weighted Jacobian.
        earlier: The certificates of an earlier H of the same meters, to reuse where they hold.
            They are taken over: the instance that had them must not be used again.
        progress: Called as linear programs are solved.
    Attributes:
        pool: The certificate cache, which can be the `earlier` of a later instance.
        decided: How many times a target has needed linear programs.
    """

    def __init__(
        self,
        jacobian: WeightedJacobian,
        earlier: CertificateCache | None = None,
        progress: Progress | None = None,
    ) -> None:
        self.jacobian = jacobian
        self.pool = earlier or CertificateCache(jacobian)
        self.pool.follow(jacobian)
        self.decided = 0
        self._progress = progress

    def grade(
        self, weights: Floats, edges: Floats = VERDICT_EDGES, asked: Mask | None = None
    ) -> Grades:
        """Place each meter's margin among thresholds.

        Args:
            weights: A further factor on each meter's rows, of shape (meters,).
            edges: The thresholds, in rising order. The default gives CRITICAL, FLAGGED or SAFE.
            asked: A mask of the meters to grade. By default, all.
        Returns:
            The grades and bounds. A meter that is not asked about, has weight 0 or is exact gets
            the highest grade.
        Raises:
            SolverError: HiGHS failed on a linear program.
        """
        judged = (weights > 0) & ~self.jacobian.exact & (True if asked is None else asked)
        meters, (lower, upper) = np.flatnonzero(judged), np.full((2, len(weights)), np.inf)
        each = np.broadcast_to(edges, (len(meters), len(edges)))
        lower[meters], upper[meters] = self._decide(weights, meters, each, None)
        grade, low = np.full(len(weights), len(edges)), np.flatnonzero(upper <= edges[-1])
        grade[low] = edges.searchsorted(upper[low])
        return Grades(grade, lower, upper)

    def compare(
        self, weights: Floats, meters: Indices, edges: Floats, reads: Reads | None = None
    ) -> Floats:
        """Compare the margins of a few meters with a threshold each, at a cost that is local.

        Args:
            weights: A further factor on each meter's rows, of shape (all meters,).
            meters: Their indices, in rising order. None may be exact or have weight 0.
            edges: The threshold of each.
            reads: Is told all that the answer rests on.
        Returns:
            An upper bound on each margin, which exceeds the threshold only if the margin does.
        Raises:
            SolverError: HiGHS failed on a linear program.
        """
        return self._decide(weights, meters, edges[:, None], reads)[1]

    def _decide(
        self, weights: Floats, meters: Indices, edges: Floats, reads: Reads | None
    ) -> tuple[Floats, Floats]:
        """Lower and upper bounds between which no threshold in the meter's row of `edges` lies."""
        jacobian, pool = self.jacobian, self.pool
        targets, counts = jacobian.rows_of(meters), jacobian.row_counts[meters]
        owner = np.arange(len(meters)).repeat(counts)
        lower, supports = pool.lower_bounds(weights, targets)
        upper, directions = pool.upper_bounds(weights, meters)
        unsure = (lower <= edges[owner, -1]).nonzero()[0]
        theirs = edges[owner[unsure]]
        between = (lower[unsure, None] <= theirs) & (theirs < upper[owner[unsure], None])
        undecided = unsure[between.any(axis=1)]

        def solve(place: int) -> MarginBounds:
            target, known = int(targets[place]), MarginBounds(lower[place], upper[owner[place]])
            hint = pool.supports.latest_rows(target)
            return bound_margin(jacobian, weights, target, edges[owner[place]], known, hint)

        found = dict(
            zip(targets[undecided].tolist(), self.spread(solve, undecided.tolist()), strict=True)
        )
        if found:
            lower[undecided] = [bounds.lower for bounds in found.values()]
            np.minimum.at(upper, owner[undecided], [bounds.upper for bounds in found.values()])
            pool.add(
                {target: bounds.direction for target, bounds in found.items() if bounds.direction},
                {target: bounds.support for target, bounds in found.items() if bounds.support},
            )
        if reads is not None:
            rows = pool.supports.multiples.entries(supports[supports != NO_CERTIFICATE])[0]
            reads.meters += [meters, jacobian.row_meter[rows]]
            deciding = directions[(directions != NO_CERTIFICATE) & (upper <= edges[:, -1])]
            reads.columns += [pool.directions.vectors.entries(deciding)[0]]
            for bounds in found.values():
                bounds.tell(jacobian, reads)
        if len(targets) > len(meters):
            lower = np.minimum.reduceat(lower, counts.cumsum() - counts)
        return lower, upper

    def spread(self, work: Callable[[_S], _T], items: list[_S]) -> Iterator[_T]:
        """Apply `work` to the items in a thread pool, yield in order, and report progress."""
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
