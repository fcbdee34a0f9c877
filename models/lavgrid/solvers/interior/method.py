"""Mehrotra's predictor-corrector method for min sum |r|, with r = W (z - h(x)) in sigmas.

With A = W H, any y with A'y = 0 and |y| <= 1 is a dual certificate: no step brings the sum below
y'r. The method ends when it has such a y whose bound is within the tolerance of the sum. For the
AC model, A and r are recomputed in each iteration, and the certificate is for the last of them.

numba compiles this file unchanged, so it uses only scalars and the methods of its arguments.
"""

import math
from typing import Protocol

from lavgrid.numerics.arrays import Floats
from lavgrid.solvers.interior.point import Point
from lavgrid.solvers.lav import LONGEST_STEP, NOISE_SIGMAS

MAX_ITERATIONS = 120
MAX_APPROACHES = 12

GAP_SHARE = 3e-7
"""The duality gap that is accepted, for each sigma of noise in the residuals."""

WORTH_PROVING = 0.3
"""A certificate is tried at this share of the accepted gap, since projecting y widens the gap."""

TIED_SIGMAS = 2.0
TIED_SHARE = 0.1
TIE_ITERATIONS = 2
"""A residual above TIED_SIGMAS that the next step would change by more than TIED_SHARE lies between
readings that nearly tie, and may be part of a gross error. This many extra iterations let the fit
reach one of those readings."""

CURVED_GAP = 1e-2
"""Below this gap, steps include the curvature of h. Curvature can put the optimum between two
vertices of the linearised problem, and steps that ignored it would alternate between them."""

ANY_REACH = 1e100
CURVED_REACH = 2.0
"""The largest change of any row, in sigmas, that the certificate covers. For a linear model it
covers all steps. For the AC model it holds for a linearisation, so only near the current state."""

ROUND_OFF = 1e-15
"""The round-off in r, as a share of the sum of |A|. A smaller gap cannot be resolved."""

NEAR = 0.05
"""In radians or per unit. The least-squares start ends at a shorter step: the Jacobian is then
close to its final value."""

TEMPERED = 5.0
"""In the least-squares start, a residual's influence is capped at this many times the typical."""

FIRST_MU = 2.0
LAST_MU = 0.005
"""The first barrier parameter mu is FIRST_MU times the mean residual. The smallest is LAST_MU times
the accepted gap per row."""

GROSSEST_SIGMAS = 1e3
"""Residuals count towards the first mu up to this size. With a smaller mu, gross errors would block
the first steps."""

SOFTNESS = 1e-8
SOFTEST = 9e-7
PROOF_SOFTNESS = 3.0
"""Softness is a regularisation: the least 1/D of a typical row, in mean residuals, which keeps A'D
A well enough conditioned. A row with a large norm gets more, or it would swamp the others in its
columns. Above SOFTEST, y would hardly move."""

RAISE = 10.0
"""The factor by which softness grows while a pivot fails, and damping while the curved matrix is
not positive definite."""

FIRST_DAMPING = 30.0
DAMPING_KEPT = 0.5
"""Damping starts at FIRST_DAMPING mean gaps, and this share of it carries to the next step. The
least damping that works would leave A'D A nearly singular."""

TO_BOUNDARY = 0.9995
PROJECTIONS = 4


class System(Protocol):
    """The linear algebra of one problem. It holds the state x, and the last step dx."""

    def linearise(self, residual: Floats) -> float:
        """Evaluate A at x, write r into `residual`, and return the sum of |A|."""

    def stiffness(self, squares: Floats) -> None:
        """Write the squared norm of each row of A into `squares`."""

    def factor(self, point: Point, curved: bool, damping: float) -> bool:
        """Factor A'(D + damping) A, plus the Hessian of y'r if `curved`. False if a pivot fails."""

    def solve(self, pull: Floats, move: Floats) -> None:
        """Find dx from A'D A dx = A' pull, and put A dx in `move`."""

    def longest(self) -> float:
        """Return the largest change that dx makes to an angle or magnitude; 0 if linear."""

    def shift(self, share: float) -> None:
        """Add this share of dx to x."""

    def imbalance(self, y: Floats) -> float:
        """The sum of |A'y|."""


def minimise(system: System, point: Point, linear: bool) -> tuple[bool, int]:
    """Move the system's state to the LAV optimum, in place.

    Args:
        system: The problem's linear algebra, holding the starting state.
        point: Work arrays with one entry for each row. They are overwritten.
        linear: True if h is linear, so that A does not change.
    Returns:
        Whether a dual certificate proves the optimum, and the number of steps taken.
    """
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
    """Take robust least-squares steps from the start. Returns the sum of |A|, and the steps."""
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

    Any remainder of A'y is charged to the bound, as if every state moved by LONGEST_STEP. So the
    certificate holds however inaccurate the factorisation is.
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
