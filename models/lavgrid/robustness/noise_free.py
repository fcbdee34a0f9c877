"""Trials of the first fits alone: gross errors without noise, and then a little noise alone."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np
from numpy.random import Generator

from lavgrid.estimator import Estimator, report_of
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Indices, digest
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.options import ModelName, PolicyName
from lavgrid.reprs import short_repr
from lavgrid.results import Configuration
from lavgrid.robustness.baselines import Baseline, baselines, known_voltages
from lavgrid.robustness.streams import true_state

GROSS_SIGMAS = 20.0
BIAS_PU = 1e-4
"""An estimate is biased if some bus's complex voltage is further than this from the truth."""

BAD_PERCENTS = (2, 5)
NOISE_SIGMAS = 0.1
NOISE_FRAMES = 30


@dataclass(frozen=True)
class Burst:
    """The trials in which a share of the meters is bad at once."""

    percent: int
    bad_meters: int
    failures: int
    mean_error_pu: float | None
    """The largest voltage error, averaged over the trials that gave an estimate."""


@dataclass(frozen=True)
class Score:
    """One first fit in the trials without noise.

    Attributes:
        method: LAV under a policy, LAV with scaled rows, or WLS with removal.
        biased_by: The meters, critical ones aside, whose gross error alone defeats it.
        bursts: How it fares with several bad meters at once.
        noise_error_pu: Its largest voltage error under a tenth of a sigma of noise, averaged over
            frames. None if any frame gave no estimate.
    """

    method: str
    biased_by: tuple[str, ...]
    bursts: tuple[Burst, ...]
    noise_error_pu: float | None

    __repr__ = short_repr


def count_trials(targets: Indices, trials: int) -> int:
    """How often `score_without_noise` will call `advance`."""
    return len(targets) + len(BAD_PERCENTS) * trials + NOISE_FRAMES


def score_without_noise(
    given: Meters,
    model: ModelName,
    system: ObservedSystem,
    targets: Indices,
    trials: int,
    seed: int,
    advance: Callable[[], None],
) -> tuple[Score, ...]:
    """Give every first fit the same spoilt readings of the network's power flow.

    Args:
        given: The user's meters.
        model: The measurement model, as for `Estimator`.
        system: The meters' observed system in that model.
        targets: The meters that get errors.
        trials: For each share of bad meters.
        seed: Of the errors and the noise.
        advance: Called after each trial.
    """
    reports = {
        name: report_of(Estimator(given.network, given, model=model, policy=name), Configuration())
        for name in get_args(PolicyName)
    }
    meters = system.model.meters
    state = true_state(system.model, solve_power_flow(system.model.topology))
    clean, truth = system.model.predict(state), known_voltages(system, state)
    rivals = baselines(system, clean, reports)
    sizes = [max(1, round(len(targets) * percent / 100)) for percent in BAD_PERCENTS]
    seen: dict[str, list[float]] = {}

    def trial(errors: Floats) -> list[float]:
        z = clean + errors * meters.sigma[meters.row_meter]
        z = np.where(system.model.row_kind == "im", abs(z), z)
        if (key := digest(z)) not in seen:
            seen[key] = [error(rival, z) for rival in rivals.values()]
        advance()
        return seen[key]

    def error(rival: Baseline, z: Floats) -> float:
        voltages = rival.voltages(z)
        return np.inf if voltages is None else float(abs(voltages - truth).max())

    # A generator each, so that more trials of one kind leave the other kinds' as they were.
    alone, noise, *together = np.random.default_rng(seed).spawn(2 + len(sizes))
    singles = np.array([trial(_gross(meters, one, alone)) for one in targets[:, None]])
    bursts = [
        np.array([trial(_burst(meters, targets, size, rng)) for _ in range(trials)])
        for size, rng in zip(sizes, together, strict=True)
    ]
    frames = NOISE_SIGMAS * noise.standard_normal((NOISE_FRAMES, len(clean)))
    noisy = np.array([trial(frame) for frame in frames]).mean(axis=0)
    return tuple(
        Score(
            name,
            tuple(meters.ids[meter] for meter in targets[singles[:, k] > BIAS_PU]),
            tuple(map(_summary, BAD_PERCENTS, sizes, (errors[:, k] for errors in bursts))),
            float(noisy[k]) if np.isfinite(noisy[k]) else None,
        )
        for k, name in enumerate(rivals)
    )


def _gross(meters: Meters, bad: Indices, rng: Generator) -> Floats:
    """Errors by row, in sigmas: upwards, or for a phasor in any direction."""
    turn = np.zeros(len(meters), complex)
    turn[bad] = np.exp(2j * np.pi * rng.random(len(bad)) * meters.is_phasor[bad])
    errors: Floats = turn.imag[meters.row_meter]
    errors[meters.first_row] = turn.real
    return GROSS_SIGMAS * errors


def _burst(meters: Meters, targets: Indices, size: int, rng: Generator) -> Floats:
    errors = _gross(meters, rng.choice(targets, size, replace=False), rng)
    signs: Floats = rng.choice([-1.0, 1.0], len(meters))
    return errors * signs[meters.row_meter]


def _summary(percent: int, size: int, errors: Floats) -> Burst:
    given = errors[np.isfinite(errors)]
    mean = float(given.mean()) if len(given) else None
    return Burst(percent, size, int((errors > BIAS_PU).sum()), mean)
