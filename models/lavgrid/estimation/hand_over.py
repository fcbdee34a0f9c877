"""What a verified frame hands to its stream's next one, which waits for nothing else."""

from dataclasses import dataclass

import numpy as np

from lavgrid.bad_data.joint_test import Rival
from lavgrid.estimation.doubt import ambiguous_groups
from lavgrid.estimation.refinement import Verification
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.preparation import Observation
from lavgrid.tracking.innovations import FrameMemory, Innovations, SoundEstimate
from lavgrid.tracking.jumps import memory_of, unexplained_jumps


@dataclass(frozen=True, eq=False)
class HandOver:
    """A frame's memory, and the open questions that shaped it."""

    memory: FrameMemory
    ties: list[tuple[Indices, list[Rival]]]
    """Groups of meters of which one is bad, where the readings cannot say which."""
    jumped: Mask
    """By meter, those that jumped within the lookback, and that the others cannot check."""


def hand_over(
    observation: Observation, verification: Verification, innovations: Innovations, lookback: float
) -> HandOver:
    """Sum up a verified snapshot for the next frame.

    Args:
        observation: The snapshot.
        verification: The least-squares fit to its sound meters.
        innovations: The readings against the stream's previous frame.
        lookback: For how many seconds an unexplained jump stays in doubt.
    """
    linearisation, bad = verification.linearisation, verification.bad
    jumped_at = unexplained_jumps(
        observation, innovations, bad, linearisation.residuals, linearisation.pivots, lookback
    )
    ties = ambiguous_groups(verification.rivals)
    memory = _memory(observation, verification, innovations, [each for each, _ in ties], jumped_at)
    return HandOver(memory, ties, ~np.isnan(jumped_at))


def _memory(
    observation: Observation,
    verification: Verification,
    innovations: Innovations,
    groups: list[Indices],
    jumped_at: Floats,
) -> FrameMemory:
    """Hand on who has jumped, but no verdict that a jump does not back: a guess must not harden."""
    model, bad, departed = observation.system.model, verification.bad, innovations.departed
    undecided = (bad & ~departed) | (not verification.settled)
    in_question = ~np.isnan(jumped_at)
    for group in groups:
        backed = departed[group].any() and (departed | innovations.steady)[group].all()
        undecided[group], in_question[group] = not backed, in_question[group] | departed[group]
    problem, fit, errors = verification.problem, verification.fit, np.zeros(len(observation.z))
    residual = model.residual(problem.z, fit.state) if problem.axes else fit.residual
    for chosen, by in ((bad & departed, residual), (in_question, innovations.values)):
        rows = model.meters.rows_of(np.flatnonzero(chosen))
        errors[rows] = by[rows]
    sound = SoundEstimate(fit.state, observation.system.free, bad)
    return memory_of(
        observation, innovations, errors, jumped_at, undecided, sound if verification.fits else None
    )
