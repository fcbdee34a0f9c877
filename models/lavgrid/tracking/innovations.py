"""Innovations: how far each reading has moved from the value that the previous frame believed."""

from dataclasses import dataclass

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Mask, wrap
from lavgrid.numerics.statistics import threshold
from lavgrid.observability.preparation import Observation

NOISE_VARIANCE = 2.0
"""Of the difference between two readings of an unchanged value, in sigmas squared."""

FIRST_MOVEMENT = 0.005
"""The share of a power or current by which it is taken to move in a frame, until that is learnt."""

LEARNT_FRAMES = 20
LEARNT_SIGMAS = 3.0
"""A meter's usual movement is the mean over about so many frames. A jump counts in it as no more
than this many times the usual, so that one fault does not hide the next."""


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


@dataclass(frozen=True, eq=False)
class Innovations:
    """One snapshot's readings against its stream's previous frame. Masks are by meter."""

    previous: FrameMemory | None
    values: Floats
    """By row in pu: the reading less the value that was believed. 0 where there is no telling."""
    before: Floats
    carried: Floats
    """The previous frame's `z` and `error`, turned as the phasors have turned since."""
    departed: Mask
    """Those that have jumped, or that were off and have not come back."""
    steady: Mask
    """Those that read about what was believed."""
    movement: Floats
    """As in `FrameMemory`."""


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
        zeros = np.zeros(len(z))
        return Innovations(None, zeros, zeros, zeros, nobody, nobody, movement)

    turn, jitter = _common_turn(model, z, previous.z - previous.error)
    before, carried = _turned(model, previous.z, turn, 1), _turned(model, previous.error, turn, 0)
    step = np.where(model.is_angle[meters.row_meter], wrap(z - before), z - before)
    judged = (observation.weights[meters.first_row] > 0) & (meters.sigma > 0)
    known = judged & ~np.isnan(step[meters.first_row])
    known &= previous.switching == model.switching_key
    step = np.where(known[meters.row_meter], step, 0.0)
    values = step + carried

    size, moved, was = (meters.sizes(observation.in_sigmas(v)) for v in (values, step, carried))
    usual = np.sqrt(np.maximum(previous.movement, jitter))
    # A faulty reading has come back once most of its error is gone: that was itself an estimate.
    jumped = size > np.maximum(threshold(len(z)) * usual, was / 2)
    departed = judged & (jumped | ((was > 0) & (moved < size)))
    learnt = np.minimum(moved**2 / (1 + meters.is_phasor), LEARNT_SIGMAS**2 * previous.movement)
    share = known / min(previous.frames + 4, LEARNT_FRAMES)
    movement = np.maximum(previous.movement + share * (learnt - previous.movement), NOISE_VARIANCE)
    steady = known & ~departed
    return Innovations(previous, values, before, carried, departed, steady, movement)


def _common_turn(model: MeasurementModel, z: Floats, before: Floats) -> tuple[Floats, Floats]:
    """By meter, the angle through which its island has turned, as it does off nominal frequency.

    Also the variance, in its sigmas squared, that the noise in that angle gives its innovation.
    For a large current that is far more than its own noise.
    """
    meters = model.meters
    turn, variance = np.zeros((2, len(model.topology.island)))
    island, first = model.topology.island[meters.bus], meters.first_row
    if not meters.gives_angle.any():
        return turn[island], variance[island]
    second = first + meters.is_phasor
    now, then = (
        np.where(model.is_angle, np.exp(1j * rows[first]), rows[first] + 1j * rows[second])
        for rows in (z, before)
    )
    change = now * then.conj()
    telling = meters.gives_angle & model.usable & (abs(change) > 0)
    for witnesses in (telling, telling & (meters.kind != "i_phasor")):  # Voltages overrule.
        for label in np.unique(island[witnesses]):
            chosen = change[own := witnesses & (island == label)]
            noise = np.median(meters.sigma[own] ** 2 / abs(chosen))
            variance[label] = NOISE_VARIANCE * noise / len(chosen)
            centre = np.angle(chosen.sum())
            turn[label] = centre + np.median(wrap(np.angle(chosen) - centre))
    sigma = np.where(telling & (meters.sigma > 0), meters.sigma, np.inf)
    return turn[island], variance[island] * (np.nan_to_num(abs(now)) / sigma) ** 2


def _turned(model: MeasurementModel, values: Floats, turn: Floats, of_angles: int) -> Floats:
    """Phasor rows turned by each meter's angle; and angle rows too, if `of_angles` is 1."""
    meters = model.meters
    if not turn.any():
        return values
    turned = values + of_angles * (turn * model.is_angle)[meters.row_meter]
    first = meters.first_row[meters.is_phasor]
    phasors = (values[first] + 1j * values[first + 1]) * np.exp(1j * turn[meters.is_phasor])
    turned[first], turned[first + 1] = phasors.real, phasors.imag
    return turned
