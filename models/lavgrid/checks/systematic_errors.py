"""Finds a wrong sign or unit that a whole group of meters shares.

Comparing one meter with the rest cannot find such an error, so each candidate is fitted in turn.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.checks.corrections import Correction, gain, other_angle_unit, other_units
from lavgrid.checks.sample import Corrections, SnapshotSample
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.solvers.least_squares import UNCHECKED_VARIANCE, LeastSquares
from lavgrid.solvers.problem import Problem
from lavgrid.solvers.warm_start import WarmStart
from lavgrid.solvers.wls import fit_wls

REMAINING_MISFIT_SHARE = 1 / 3
"""A correction is accepted if it leaves at most this share of the sum of squares."""

NOISE_SQUARES = 2.0
LEAST_SQUARES = 50.0
"""A sum of squares up to NOISE_SQUARES for each row, plus this, counts as noise."""

INDIVIDUAL_ERRORS = 2
"""A group's correction is rejected if removing this many meters would explain as much."""

POWER_FLOW_RATIO = 3.0
"""In their right unit, readings are within this factor of the network file's power flow."""

GUESS_SIGMA_VM_PU = 0.1
LEAST_GUESS_SIGMA_PU = 1.0
"""A reading that is excluded gives way to a guess, which keeps the grid observable: its value in
the file's power flow. A flow is guessed to within the grid's whole load, or this."""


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
    excluded = sample.implausible(meters)[0]
    implausible, (squares, suspicion) = int(excluded.sum()), _fit(sample, meters, excluded)
    for _ in range(removed):
        excluded[suspicion[: len(meters)].argmax()] = True
        squares, suspicion = _fit(sample, meters, excluded)
    return _Trial(corrections, squares, implausible)


def _fit(sample: SnapshotSample, given: Meters, excluded: Mask) -> tuple[float, Floats]:
    """The first snapshot's least sum of squares, and each meter's squared normalised residual."""
    preparation = sample.model.preparation(given)
    meters = preparation.meters
    guess = np.pad(sample.expected, (0, len(meters.row_meter) - len(given.row_meter)))
    flow = max(LEAST_GUESS_SIGMA_PU, abs(sample.network.buses.load).sum())
    guess_sigma = np.where(meters.is_voltage, GUESS_SIGMA_VM_PU, flow)
    # A phasor's angle may have any reference.
    guess_sigma[meters.is_voltage & meters.is_phasor] = 1.0
    guessed = np.pad(excluded, (0, len(meters) - len(given)))[meters.row_meter]
    observation = preparation.prepare(sample.snapshots[0], np.where(guessed, guess, np.nan))
    system, model = observation.system, observation.system.model
    if not system.observable_buses.any():
        return 0.0, np.zeros(len(meters))
    guessed &= system.weights > 0
    weights = np.where(guessed, 1 / guess_sigma[meters.row_meter], system.weights)
    problem = Problem(model, observation.z, weights, system.free)
    fit = WarmStart(fit_wls).fit(system, problem)
    start = model.loaded_start() if isinstance(model, AcModel) else model.flat_start()
    state = fit.state if fit.converged else model.turn(start, problem.z)
    linearised = LeastSquares(problem, state)
    squares = linearised.residuals(linearised.misfit(state)) ** 2
    normalised = squares / np.maximum(linearised.residual_variances, UNCHECKED_VARIANCE)
    return float(squares.sum()), np.add.reduceat(normalised, meters.first_row)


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
