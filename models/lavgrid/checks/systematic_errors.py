"""Mistakes that a whole kind of meter shares. No majority outvotes one, so each is tried."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.checks.corrections import Correction, gain, other_angle_unit, other_units
from lavgrid.checks.leave_one_out import fit_each
from lavgrid.checks.sample import Corrections, Sample
from lavgrid.measurement.meter_set import NO_BRANCH

LEFT_OF_THE_MISFIT = 1 / 3
"""A remedy is believed if it leaves no more than this of the sum of squares."""

NOISE_SQUARES = 2.0
LEAST_SQUARES = 50.0
"""A sum of squares within the first for each row, and the second more, needs no remedy."""

LONE_MISTAKES = 2
"""Nor is it believed if so few wrong meters would explain as much."""

LIKE_THE_FILE = 3.0
"""In their right unit, readings are within this factor of the network file's power flow."""


class _Trial(NamedTuple):
    cure: Corrections
    squares: float
    wild: int


def shared_mistakes(sample: Sample) -> Corrections:
    noise = NOISE_SQUARES * len(sample.meters.row_meter) + LEAST_SQUARES
    stated = _best_turned(sample, {}, noise)
    if not (units := _units_like_the_file(sample)):
        return stated.cure
    other = _best_turned(sample, units, noise)
    fits = other.squares <= max(noise, LEFT_OF_THE_MISFIT * stated.squares)
    return other.cure if fits or other.wild < LEFT_OF_THE_MISFIT * stated.wild else stated.cure


def _best_turned(sample: Sample, cure: Corrections, noise: float) -> _Trial:
    best = plain = _try(sample, cure)
    for turned in _turned(sample, cure):
        if best.squares <= noise / NOISE_SQUARES:
            break
        best = min(best, _try(sample, turned), key=lambda trial: trial.squares)
    if best.squares > LEFT_OF_THE_MISFIT * plain.squares:
        return plain
    rival = _try(sample, cure, LONE_MISTAKES).squares
    return best if max(best.squares, noise / NOISE_SQUARES) < rival else plain


def _try(sample: Sample, cure: Corrections, excused: int = 0) -> _Trial:
    """The fit of the fullest snapshot, without so many of its most suspect meters."""
    meters = sample.under(cure)
    aside = sample.wild(meters)[:1]
    wild, [fitted] = int(aside.sum()), fit_each(sample, meters, aside)
    for _ in range(excused):
        aside[0, fitted.suspicion()[: len(meters)].argmax()] = True
        [fitted] = fit_each(sample, meters, aside)
    return _Trial(cure, float(fitted.residuals @ fitted.residuals), wild)


def _turned(sample: Sample, cure: Corrections) -> Iterator[Corrections]:
    """The cure with a group of meters reversed, with all angles in the other unit, and both."""
    meters, heard = sample.meters, sample.sent.any(axis=0)
    flowing = np.isin(meters.kind, ("p", "q", "i_phasor")) & heard
    at_bus = meters.branch == NO_BRANCH
    groups = (at_bus, ~at_bus, meters.kind == "q", meters.kind == "p", flowing)
    reversals = dict.fromkeys(tuple(np.flatnonzero(flowing & group).tolist()) for group in groups)
    angled = dict(cure)
    for k in np.flatnonzero(meters.is_phasor & heard).tolist():
        angled[k] = replace(cure.get(k, Correction()), angle_unit=other_angle_unit(meters[k]))
    for k in np.flatnonzero((meters.kind == "va") & heard).tolist():
        angled[k] = Correction(other_angle_unit(meters[k]))
    if angled != cure:
        yield angled
    for base in [cure] if angled == cure else [cure, angled]:
        for group in filter(None, reversals):
            yield {**base, **{k: replace(base.get(k, Correction()), reversed=True) for k in group}}


def _units_like_the_file(sample: Sample) -> Corrections:
    """For each kind, the unit in which its larger readings are most like the file's power flow."""
    meters, network = sample.meters, sample.network
    expected, cure = meters.sizes(sample.expected), dict[int, Correction]()
    for kind in ("vm", "v_phasor", "p", "q", "im", "i_phasor"):
        if not (places := np.flatnonzero((meters.kind == kind) & (sample.size > 0)).tolist()):
            continue
        units = {k: other_units(meters[k], network) for k in places}
        least = max(np.median(expected[places]), np.finfo(float).tiny)
        telling = [k for k in places if expected[k] >= least]
        distance = {}
        for unit in (None, *units[telling[0]]) if telling else ():
            read = [
                sample.size[k] * gain(meters[k], network, unit if unit in units[k] else None)
                for k in telling
            ]
            distance[unit] = abs(np.median(np.log(read) - np.log(expected[telling])))
        unit = min(distance, key=distance.__getitem__, default=None)
        if unit and distance[unit] < math.log(LIKE_THE_FILE) < distance[None]:
            cure |= {k: Correction(unit) for k in places if unit in units[k]}
    return cure
