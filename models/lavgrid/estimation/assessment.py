"""The stage that says how far to trust an estimate: its error bars, its doubts and its memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lavgrid.estimation.doubt import Doubt, Doubts, ambiguous_groups
from lavgrid.estimation.refinement import Verification
from lavgrid.estimation.uncertainty import ErrorBars, error_bars
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.preparation import Observation
from lavgrid.tracking.innovations import FrameMemory, Innovations, SoundEstimate
from lavgrid.tracking.jumps import memory_of, unexplained_jumps


@dataclass(frozen=True, eq=False)
class Assessment:
    bars: ErrorBars
    """Of the published state."""
    ambiguous: list[Indices]
    """Groups of meters of which one is bad, where the readings cannot say which."""
    jumped: Mask
    doubts: list[Doubt]
    memory: FrameMemory
    """For the stream's next frame."""


def assess(
    observation: Observation,
    verification: Verification,
    published: Floats,
    suspect_branches: Sequence[int],
    innovations: Innovations,
    lookback: float,
) -> Assessment:
    """Give a published state its error bars, and find the reasons to doubt it.

    Args:
        observation: The snapshot.
        verification: The least-squares fit to its sound meters.
        published: The state that users get: that fit's, or the first fit's.
        suspect_branches: Those whose opposite status would explain the readings better.
        innovations: The readings against the stream's previous frame.
        lookback: For how many seconds an unexplained jump stays in doubt.
    """
    linearisation, bad = verification.linearisation, verification.bad
    jumped_at = unexplained_jumps(
        observation, innovations, bad, linearisation.residuals, linearisation.pivots, lookback
    )
    jumped, bars = ~np.isnan(jumped_at), error_bars(verification, verification.fit.state)
    find, ties = Doubts(verification, bars), ambiguous_groups(verification.rivals)
    doubts = [*find.of_branches(suspect_branches), *find.of_fit(), *find.of_rivals(ties)]
    if jumped.any():
        doubts += find.of_jumps(jumped, observation.in_sigmas(innovations.values))
    doubts += find.of_weak_meters()
    doubts += find.of_weak_verdicts(bad & ~innovations.departed)
    doubts += find.of_voltages(published, observation.system.observable_buses)
    if published is not verification.fit.state:
        doubts += find.of_unrefined(published)
        bars = error_bars(verification, published)

    groups = [group for group, _ in ties]
    memory = _memory(observation, verification, innovations, groups, jumped_at)
    return Assessment(bars, groups, jumped, doubts, memory)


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
