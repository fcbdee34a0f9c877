"""Jumps that nothing can confirm or refute, and the memory that a frame leaves to the next."""

import numpy as np
from scipy import sparse
from scipy.special import chdtrc

from lavgrid.numerics.arrays import Floats, Indices, Mask, pattern
from lavgrid.observability.preparation import Observation
from lavgrid.tracking.innovations import FrameMemory, Innovations, SoundEstimate

REFUTING_SQUARES = 16.0
"""A jump is real if taking it back would add this much to the chi-square. Noise makes an error
look so three times in 100,000 at the most."""

LEAST_JUMP_SIGMAS = 10.0
"""A smaller jump raises no warning: if it is an error, it does little more harm than noise."""

CORROBORATING_RATE = 1e-2
CORROBORATING_SHARE = 0.25
"""A real change shows in the meters nearby. It does if noise would move them so much no more often
than the first, and if together they move by the second share of the jump, in per unit."""

GENERAL_SHARE = 0.25
GENERAL_COUNT = 4
"""If this share of the readings jump at once, and at least so many, the grid has changed too."""


def unexplained_jumps(
    observation: Observation,
    innovations: Innovations,
    bad: Mask,
    residuals: Floats,
    variances: Floats,
    lookback: float,
) -> Floats:
    """Find the believed meters whose reading jumped, and which the others cannot check.

    Args:
        observation: The snapshot.
        innovations: Its readings against the previous frame.
        bad: By meter, those that were left out of the fit.
        residuals: By row, in sigmas, after that fit.
        variances: Those of the residuals.
        lookback: After so many seconds a jump is accepted as real.
    Returns:
        By meter, the time of such a jump in seconds since 1970, and else NaN.
    """
    model, previous = observation.system.model, innovations.previous
    meters, now = model.meters, observation.snapshot.time.timestamp()
    departed = innovations.departed & ~bad
    if previous is None or not departed.any():
        return np.full(len(meters), np.nan)
    jump = observation.in_sigmas(innovations.values)
    refuted = meters.reduced(jump * (variances * jump - 2 * residuals))
    real, new = departed & (refuted > REFUTING_SQUARES), ~innovations.was_off
    unexplained = departed & ~real & (meters.sizes(jump) > LEAST_JUMP_SIGMAS)

    compared = np.count_nonzero(innovations.steady | innovations.departed)
    if np.count_nonzero(departed & new) >= max(GENERAL_COUNT, GENERAL_SHARE * compared):
        unexplained &= ~new
    if len(fresh := np.flatnonzero(unexplained & new)):
        witnesses = (innovations.steady | real) & new & ~bad
        unexplained[fresh] = ~_corroborated(observation, innovations, fresh, witnesses, real)
    since = np.where(np.isnan(previous.jumped_at), now, previous.jumped_at)
    return np.where(unexplained & (now - since <= lookback), since, np.nan)


def _corroborated(
    observation: Observation, innovations: Innovations, jumped: Indices, witnesses: Mask, real: Mask
) -> Mask:
    """For each of the `jumped` meters, whether the witnesses within a few buses have moved too."""
    model, previous = observation.system.model, innovations.previous
    meters, looks_at = model.meters, model.pattern[model.meters.first_row]
    assert previous is not None
    near = pattern(sparse.csr_array(looks_at[jumped] @ looks_at.T @ looks_at @ looks_at.T))
    rows = (1 + meters.is_phasor) * witnesses
    squares = observation.squared_sigmas(innovations.values) * witnesses
    unusual = chdtrc(near @ rows, near @ (squares / previous.movement)) < CORROBORATING_RATE
    excess = near @ ((squares - rows * previous.movement) * meters.sigma**2)
    large = excess >= (CORROBORATING_SHARE * meters.sizes(innovations.values)[jumped]) ** 2
    return np.asarray((unusual | (near @ (real & witnesses) > 0)) & large)


def memory_of(
    observation: Observation,
    innovations: Innovations,
    errors: Floats,
    jumped_at: Floats,
    undecided: Mask,
    estimate: SoundEstimate | None,
) -> FrameMemory:
    """Make the memory of a frame that has been judged.

    Args:
        observation: The snapshot.
        innovations: Its readings against the previous frame.
        errors: By row in pu, by how much each reading is taken to be off.
        jumped_at: What `unexplained_jumps` gave.
        undecided: By meter, those that may be bad or sound. The next frame gets no word on them.
        estimate: The refined one, if it fitted the readings.
    """
    system, previous = observation.system, innovations.previous
    meters, undecided = system.model.meters, undecided & np.isnan(jumped_at)
    unjudged = meters.rows_of(np.flatnonzero(undecided | ~system.active))
    z, errors, movement = observation.z.copy(), errors.copy(), innovations.movement
    z[unjudged], errors[unjudged] = np.nan, 0.0
    if previous is not None:
        # A fault that comes and goes must not be learnt as the meter's usual movement.
        faulty = undecided | innovations.was_off
        faulty[meters.row_meter[np.flatnonzero(errors != 0)]] = True
        movement = np.where(faulty, previous.movement, movement)
        # A faulty meter that misses a frame is still faulty when it comes back.
        rows = meters.rows_of(np.flatnonzero(absent := ~system.active & innovations.was_off))
        z[rows], errors[rows] = innovations.before[rows], innovations.carried[rows]
        jumped_at = np.where(absent, previous.jumped_at, jumped_at)
    return FrameMemory(
        seconds=observation.snapshot.time.timestamp(),
        switching=system.model.switching_key,
        z=z,
        error=errors,
        jumped_at=jumped_at,
        movement=movement,
        frames=previous.frames + 1 if previous else 0,
        estimate=estimate,
    )
