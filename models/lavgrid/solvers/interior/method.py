"""Mehrotra's predictor-corrector method for min sum |r|, with r = W (z - h(x)) in sigmas.

With A = W H, any y with A'y = 0 and |y| <= 1 proves that no step brings the sum below y'r. The
method ends when it holds such a y, and that bound is within the tolerance of the sum itself.
For the AC model, A and r are taken afresh in each iteration, and the proof is of the last.

numba compiles this file as it stands, so it keeps to scalars and the methods of its arguments.
"""

import math
from typing import Protocol

from lavgrid.numerics.arrays import Floats
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.lav import LONGEST_STEP, NOISE_SIGMAS

MAX_ITERATIONS = 60
MAX_APPROACHES = 12

GAP_SHARE = 3e-7
"""The duality gap that is accepted, for each sigma of noise in the residuals."""

WORTH_PROVING = 0.3
"""The share of that at which a proof is tried. Projecting y costs some of the rest."""

TIED_SIGMAS = 2.0
TIED_SHARE = 0.1
TIE_ITERATIONS = 2
"""A residual this large that the next step would change by this share lies between readings that
nearly tie, and may be part of a gross error. It gets these iterations more to reach one of them."""

CURVED_GAP = 1e-2
"""Below this gap, steps take in the curvature of h. It can put the optimum between two vertices
of the linearised problem, and steps that ignored it would hop from one to the other."""

ANY_REACH = 1e100
CURVED_REACH = 2.0
"""In sigmas: how far a step may move any row, for the proof to cover it. A linear model's proof
covers all steps. The AC model's is of a linearisation, which says little of distant states."""

ROUND_OFF = 1e-15
"""Nor can a gap be resolved below this share of the sum of |A|: the error in r itself."""

NEAR = 0.05
"""In radians or per unit. After a shorter step than this, the Jacobian is about right."""

TEMPERED = 5.0
"""On the approach, no residual pulls harder than one of this many times the typical size."""

FIRST_MU = 2.0
LAST_MU = 0.005
"""Shares of the mean residual, and of the mean gap that is accepted."""

GROSSEST_SIGMAS = 1e3
"""Gross errors raise the first mu, or they would block the first steps, up to this size."""

SOFTNESS = 1e-8
SOFTEST = 9e-7
PROOF_SOFTNESS = 3.0
"""The least 1/D of a usual row, in mean residuals, so that A'D A keeps some digits. A stiff row
gets more, or it would drown the others in its columns. Beyond SOFTEST, y would hardly move."""

RAISE = 10.0
"""By such steps softness rises while a pivot is lost, and damping while curvature has a saddle."""

FIRST_DAMPING = 30.0
DAMPING_KEPT = 0.5
"""In mean gaps, and from one step to the next. Just enough would leave A'D A nearly singular."""

TO_BOUNDARY = 0.9995
PROJECTIONS = 4

LOST_PIVOT = 1e-15
"""A pivot this small beside its diagonal entry is round-off, and says nothing of its column."""


class System(Protocol):
    """The linear algebra of one problem. It holds the state x, and the last step dx."""

    def linearise(self, residual: Floats) -> float:
        """Take A and r at x. Returns the sum of |A|."""

    def stiffness(self, squares: Floats) -> None:
        """Put here the square of each row's length in A."""

    def factor(self, point: Point, curved: bool, damping: float) -> bool:
        """Factor A'(D + damping) A, plus the Hessian of y'r if `curved`. False if a pivot fails."""

    def solve(self, pull: Floats, move: Floats) -> None:
        """Find dx from A'D A dx = A' pull, and put A dx in `move`."""

    def longest(self) -> float:
        """The most by which dx changes an angle or magnitude of the AC model; else 0."""

    def shift(self, share: float) -> None:
        """Add this share of dx to x."""

    def imbalance(self, y: Floats) -> float:
        """The sum of |A'y|."""


def minimise(system: System, point: Point, linear: bool) -> tuple[bool, int]:
    """Move the system's state to the optimum. Returns whether that is proven, and the steps."""
    size, steps = approach(system, point, linear)
    rows, softness, damping, patience = len(point.r), SOFTNESS, 0.0, TIE_ITERATIONS
    system.stiffness(point.give)
    point.soften()
    scale = point.totals(NOISE_SIGMAS)[1] / rows
    point.centre(FIRST_MU * point.totals(GROSSEST_SIGMAS)[1] / rows)
    for iteration in range(steps, MAX_ITERATIONS):
        total, noise, gap = point.totals(NOISE_SIGMAS)
        tolerance = GAP_SHARE * noise + ROUND_OFF * size
        if not total + size < math.inf:
            return False, iteration
        if total <= tolerance:
            return True, iteration
        if gap <= WORTH_PROVING * tolerance:
            point.weigh(PROOF_SOFTNESS * scale)
            system.factor(point, False, 0.0)
            system.solve(point.pull, point.move)
            if patience and point.wavers(TIED_SIGMAS, TIED_SHARE):
                patience -= 1
            elif proves(system, point, total - tolerance, ANY_REACH if linear else CURVED_REACH):
                return True, iteration

        curved = not linear and gap < CURVED_GAP * noise
        damping = damping * DAMPING_KEPT if curved else 0.0
        point.weigh(softness * scale)
        while not system.factor(point, curved, damping):
            if curved and damping < 1:
                damping = max(RAISE * damping, FIRST_DAMPING * gap / rows, SOFTNESS)
            elif not curved and softness < SOFTEST:
                softness *= RAISE
                point.weigh(softness * scale)
            else:
                break
        system.solve(point.pull, point.move)
        mu, predicted = point.predict()
        point.aim(max(mu * (predicted / mu) ** 3, LAST_MU * tolerance / rows))
        system.solve(point.pull, point.move)
        primal_reach, dual_reach = point.correct()
        primal = TO_BOUNDARY / max(primal_reach, system.longest() / LONGEST_STEP, TO_BOUNDARY)
        point.advance(primal, TO_BOUNDARY / max(dual_reach, TO_BOUNDARY))
        system.shift(primal)
        if not linear:
            system.linearise(point.r)
    return False, MAX_ITERATIONS


def approach(system: System, point: Point, linear: bool) -> tuple[float, int]:
    """Come near by least squares. Returns the sum of |A| there, and the steps."""
    size, steps, length = system.linearise(point.r), 0, LONGEST_STEP
    while length > NEAR and steps < MAX_APPROACHES:
        point.temper(TEMPERED)
        system.factor(point, False, 0.0)
        system.solve(point.pull, point.move)
        length = system.longest()
        system.shift(LONGEST_STEP / max(length, LONGEST_STEP))
        size, steps = system.linearise(point.r), steps + 1
    return size, steps


def proves(system: System, point: Point, least: float, reach: float) -> bool:
    """Whether y, projected on A'y = 0, shows that no step brings the sum below `least`.

    What is left of A'y counts against the bound, as if every column moved by LONGEST_STEP.
    So the proof does not rest on the factors, however poor they are.
    """
    point.propose()
    for _ in range(PROJECTIONS):
        system.solve(point.pull, point.move)
        bound = point.project(reach)
        if not bound >= least:
            return False
        if bound - LONGEST_STEP * system.imbalance(point.pull) >= least:
            return True
    return False
