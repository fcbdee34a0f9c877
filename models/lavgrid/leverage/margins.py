"""Comparison of margins with thresholds, by cached certificates or else by linear programs."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import numpy as np

from lavgrid.leverage.certificate_cache import CertificateCache
from lavgrid.leverage.local_lp import MarginBounds, bound_margin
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
        earlier: The certificates of an earlier H of the same shape, to reuse where they hold.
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
        self.pool = CertificateCache(jacobian, earlier)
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
        jacobian = self.jacobian
        judged = (weights > 0) & ~jacobian.exact & (True if asked is None else asked)
        lower, upper = self.pool.bounds(weights)
        lower[~judged[jacobian.row_meter]] = upper[~judged] = np.inf
        ceiling = upper[jacobian.row_meter]
        unsure = np.flatnonzero(lower <= edges[-1])
        straddling = edges.searchsorted(lower[unsure]) < edges.searchsorted(ceiling[unsure])
        if len(open_targets := unsure[straddling]):
            capacity, hints = jacobian.capacity(weights), self.pool.hints

            def decide(target: int) -> MarginBounds:
                known = MarginBounds(lower[target], ceiling[target])
                return bound_margin(jacobian, capacity, target, edges, known, hints.get(target))

            targets = open_targets.tolist()
            found = dict(zip(targets, self.spread(decide, targets), strict=True))
            lower[open_targets] = [bounds.lower for bounds in found.values()]
            np.minimum.at(
                upper, jacobian.row_meter[open_targets], [f.upper for f in found.values()]
            )
            self.pool.add(
                [bounds.direction for bounds in found.values() if bounds.direction],
                {target: bounds.support for target, bounds in found.items() if bounds.support},
            )
        if len(jacobian) < len(lower):
            lower = np.minimum.reduceat(lower, jacobian.first_row)
        grade, low = np.full(len(jacobian), len(edges)), np.flatnonzero(upper <= edges[-1])
        grade[low] = edges.searchsorted(upper[low])
        return Grades(grade, lower, upper)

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
