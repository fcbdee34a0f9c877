"""Innovations: how far each reading has moved from the value that the previous frame believed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lavgrid.numerics.arrays import Floats, Mask, wrap
from lavgrid.numerics.statistics import threshold
from lavgrid.observability.preparation import Observation
from lavgrid.tracking.common_turn import angle_meters_of

NOISE_VARIANCE = 2.0
"""Of the difference between two readings of an unchanged value, in sigmas squared."""

FIRST_MOVEMENT = 0.005
"""The share of a power or current by which it is taken to move in a frame, until that is learnt."""

LEARNT_FRAMES = 20
LEARNT_SIGMAS = 3.0
"""A meter's usual movement is the mean over about so many frames. A jump counts in it as no more
than this many times the usual, so that one fault does not hide the next."""


class SoundEstimate(NamedTuple):
    """A refined state that fitted its readings, the columns that were solved for, and by meter
    those that were left out."""

    state: Floats
    free: Mask
    bad: Mask


@dataclass(frozen=True, eq=False)
class FrameMemory:
    """What one frame leaves to the next. Arrays are by row and in pu, unless they are by meter."""

    seconds: float
    """The snapshot's time, in seconds since 1970."""
    switching: str
    """The fingerprint of its switching state."""
    z: Floats
    """The readings. NaN where there was none, or where the frame could not judge it."""
    error: Floats
    """By how much each reading was taken to be off; 0 if it was believed."""
    jumped_at: Floats
    """By meter, when it made a jump that is still unexplained; else NaN."""
    movement: Floats
    """By meter, the variance of its usual innovation, in sigmas squared."""
    frames: int
    """How many frames `movement` was learnt from."""
    estimate: SoundEstimate | None
    """Where the next frame's search may start."""


@dataclass(frozen=True, eq=False)
class Innovations:
    """One snapshot's readings against its stream's previous frame. Masks are by meter."""

    previous: FrameMemory | None
    values: Floats
    """By row in pu: the reading less the value that was believed. 0 where there is no telling."""
    before: Floats
    carried: Floats
    """The previous frame's `z` and `error`, turned as the phasors have turned since."""
    was_off: Mask
    """Those that have an error in `carried`."""
    departed: Mask
    """Those that have jumped, or that were off and have not come back."""
    steady: Mask
    """Those that read about what was believed."""
    movement: Floats
    """As in `FrameMemory`."""
    turn: Floats
    """At each island's first bus, the angle through which its phasors have turned."""


def innovations_of(observation: Observation, previous: FrameMemory | None) -> Innovations:
    """Compare a snapshot with the frame before it.

    After a switching the readings have really moved, so only the old faults are carried on.
    """
    model, z = observation.system.model, observation.z
    meters = model.meters
    if previous is None:
        moving = meters.sizes(observation.in_sigmas(np.nan_to_num(z))) * ~meters.is_voltage
        movement = NOISE_VARIANCE + (FIRST_MOVEMENT * moving * ~model.is_angle) ** 2
        nobody = np.zeros(len(meters), bool)
        zeros, turn = np.zeros(len(z)), np.zeros(len(model.topology.island))
        return Innovations(None, zeros, zeros, zeros, nobody, nobody, nobody, movement, turn)

    angles = angle_meters_of(model)
    turn, variance = angles.turn(z, previous.z, previous.error)
    before = angles.turned(previous.z, turn, of_angles=True)
    carried = angles.turned(previous.error, turn, of_angles=False)
    step = z - before
    step[model.angle_rows] = wrap(step[model.angle_rows])
    judged = (observation.weights.take(meters.first_row) > 0) & (meters.sigma > 0)
    known = judged & ~np.isnan(step.take(meters.first_row))
    known &= previous.switching == model.switching_key
    step[meters.rows_of(np.flatnonzero(~known))] = 0.0
    values = step + carried

    moved, was = observation.squared_sigmas(step), observation.squared_sigmas(carried)
    size, was_off = observation.squared_sigmas(values), meters.reduced(abs(carried)) > 0
    usual = np.fmax(previous.movement, angles.jitter(z, NOISE_VARIANCE * variance))
    # A faulty reading has come back once most of its error is gone: that was itself an estimate.
    jumped = size > np.maximum(threshold(len(z)) ** 2 * usual, was / 4)
    departed = judged & (jumped | (was_off & (moved < size)))
    learnt = np.minimum(moved / (1 + meters.is_phasor), LEARNT_SIGMAS**2 * previous.movement)
    share = known / min(previous.frames + 4, LEARNT_FRAMES)
    movement = np.maximum(previous.movement + share * (learnt - previous.movement), NOISE_VARIANCE)
    steady = known & ~departed
    return Innovations(previous, values, before, carried, was_off, departed, steady, movement, turn)
