"""Finds a wrong sign or unit that a whole group of meters shares.

Comparing one meter with the rest cannot find such an error, so each candidate is fitted in turn.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.checks.corrections import Correction, gain, other_angle_unit, other_units
from lavgrid.checks.leave_one_out import fit_each
from lavgrid.checks.sample import Corrections, SnapshotSample
from lavgrid.measurement.meter_set import NO_BRANCH

REMAINING_MISFIT_SHARE = 1 / 3
"""A correction is accepted if it leaves at most this share of the sum of squares."""

NOISE_SQUARES = 2.0
LEAST_SQUARES = 50.0
"""A sum of squares up to NOISE_SQUARES for each row, plus this, counts as noise."""

INDIVIDUAL_ERRORS = 2
"""A group's correction is rejected if removing this many meters would explain as much."""

POWER_FLOW_RATIO = 3.0
"""In their right unit, readings are within this factor of the network file's power flow."""


class _Trial(NamedTuple):
    corrections: Corrections
    squares: float
    implausible: int


def find_systematic_errors(sample: SnapshotSample) -> Corrections:
    """Return the corrections for whole groups of meters that the sample supports."""
    noise = NOISE_SQUARES * len(sample.meters.row_meter) + LEAST_SQUARES
    stated = _best_variant(sample, {}, noise)
    if not (units := _units_matching_power_flow(sample)):
        return stated.corrections
    other = _best_variant(sample, units, noise)
    fits = other.squares <= max(noise, REMAINING_MISFIT_SHARE * stated.squares)
    more_plausible = other.implausible < REMAINING_MISFIT_SHARE * stated.implausible
    return other.corrections if fits or more_plausible else stated.corrections


def _best_variant(sample: SnapshotSample, corrections: Corrections, noise: float) -> _Trial:
    best = plain = _try(sample, corrections)
    for variant in _sign_and_angle_variants(sample, corrections):
        if best.squares <= noise / NOISE_SQUARES:
            break
        best = min(best, _try(sample, variant), key=lambda trial: trial.squares)
    if best.squares > REMAINING_MISFIT_SHARE * plain.squares:
        return plain
    rival = _try(sample, corrections, INDIVIDUAL_ERRORS).squares
    return best if max(best.squares, noise / NOISE_SQUARES) < rival else plain


def _try(sample: SnapshotSample, corrections: Corrections, removed: int = 0) -> _Trial:
    """Fit the snapshot with the most readings, without its `removed` most suspect meters."""
    meters = sample.corrected_meters(corrections)
    excluded = sample.implausible(meters)[:1]
    implausible, [fitted] = int(excluded.sum()), fit_each(sample, meters, excluded)
    for _ in range(removed):
        excluded[0, fitted.suspicion()[: len(meters)].argmax()] = True
        [fitted] = fit_each(sample, meters, excluded)
    return _Trial(corrections, float(fitted.residuals @ fitted.residuals), implausible)


def _sign_and_angle_variants(
    sample: SnapshotSample, corrections: Corrections
) -> Iterator[Corrections]:
    """Yield the corrections plus a reversed group, plus the other angle unit, and plus both."""
    meters, has_reading = sample.meters, sample.sent.any(axis=0)
    flowing = np.isin(meters.kind, ("p", "q", "i_phasor")) & has_reading
    at_bus = meters.branch == NO_BRANCH
    groups = (at_bus, ~at_bus, meters.kind == "q", meters.kind == "p", flowing)
    reversals = dict.fromkeys(tuple(np.flatnonzero(flowing & group).tolist()) for group in groups)
    angled = dict(corrections)
    for k in np.flatnonzero(meters.is_phasor & has_reading).tolist():
        angled[k] = replace(
            corrections.get(k, Correction()), angle_unit=other_angle_unit(meters[k])
        )
    for k in np.flatnonzero((meters.kind == "va") & has_reading).tolist():
        angled[k] = Correction(other_angle_unit(meters[k]))
    if angled != corrections:
        yield angled
    for base in [corrections] if angled == corrections else [corrections, angled]:
        for group in filter(None, reversals):
            yield {**base, **{k: replace(base.get(k, Correction()), reversed=True) for k in group}}


def _units_matching_power_flow(sample: SnapshotSample) -> Corrections:
    """For each kind of meter, find the unit in which its larger readings match the power flow."""
    meters, network = sample.meters, sample.network
    expected, corrections = meters.sizes(sample.expected), dict[int, Correction]()
    for kind in ("vm", "v_phasor", "p", "q", "im", "i_phasor"):
        if not (places := np.flatnonzero((meters.kind == kind) & (sample.size > 0)).tolist()):
            continue
        units = {k: other_units(meters[k], network) for k in places}
        least = max(np.median(expected[places]), np.finfo(float).tiny)
        informative = [k for k in places if expected[k] >= least]
        distance = {}
        for unit in (None, *units[informative[0]]) if informative else ():
            read = [
                sample.size[k] * gain(meters[k], network, unit if unit in units[k] else None)
                for k in informative
            ]
            distance[unit] = abs(np.median(np.log(read) - np.log(expected[informative])))
        unit = min(distance, key=distance.__getitem__, default=None)
        if unit and distance[unit] < math.log(POWER_FLOW_RATIO) < distance[None]:
            corrections |= {k: Correction(unit) for k in places if unit in units[k]}
    return corrections
