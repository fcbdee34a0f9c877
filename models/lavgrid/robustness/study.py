"""The trials: one gross error, several at once, and noise. docs/robustness.md defines them."""

from dataclasses import dataclass
from itertools import count
from typing import get_args

import numpy as np
from numpy.random import Generator

from lavgrid.errors import Fault, InputError
from lavgrid.estimator import Estimator, report_of, system_of
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Indices, digest
from lavgrid.options import ModelName, PolicyName
from lavgrid.results import Configuration
from lavgrid.robustness.estimators import Contender, contenders, known_voltages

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
    method: str
    biased_by: tuple[str, ...]
    """The meters, critical ones aside, whose gross error alone defeats the method."""
    bursts: tuple[Burst, ...]
    noise_error_pu: float | None
    """None if any frame gave no estimate."""


@dataclass(frozen=True)
class Robustness:
    model: str
    seed: int
    trials: int
    meters: int
    """How many were given errors: all that take part but the critical and the exact."""
    critical: tuple[str, ...]
    unobservable_buses: tuple[str, ...]
    scores: tuple[Score, ...]


def study_robustness(
    meters: Meters,
    *,
    model: ModelName = "auto",
    seed: int = 0,
    trials: int = 200,
    progress: Progress | None = None,
) -> Robustness:
    """Give every method the same spoilt readings of the network's power flow. Raises InputError."""
    network = meters.network
    if trials < 1 or seed < 0:
        raise InputError(Fault("there must be a trial or more, and a seed of 0 or more"))
    estimators = {
        name: Estimator(network, meters, model=model, policy=name) for name in get_args(PolicyName)
    }
    reports = {name: report_of(each, Configuration()) for name, each in estimators.items()}
    system = system_of(estimators["keep"], Configuration())
    meters = system.model.meters
    critical = np.array([row.critical for row in reports["keep"].rows])
    targets = np.flatnonzero(system.active & ~critical & (meters.sigma > 0))
    if not system.observable_buses.any() or not len(targets):
        raise InputError(Fault("these meters check none of one another: there is nothing to study"))
    state = _true_state(system.model)
    clean, truth = system.model.predict(state), known_voltages(system, state)
    rivals = contenders(system, clean, reports)

    sizes = [max(1, round(len(targets) * percent / 100)) for percent in BAD_PERCENTS]
    total, done = len(targets) + len(sizes) * trials + NOISE_FRAMES, count(1)
    seen: dict[str, list[float]] = {}

    def trial(errors: Floats) -> list[float]:
        rows = clean + errors * meters.sigma[meters.row_meter]
        rows = np.where(system.model.row_kind == "im", abs(rows), rows)
        if progress:
            progress(next(done), total)
        if (key := digest(rows)) not in seen:
            seen[key] = [error(rival, rows) for rival in rivals.values()]
        return seen[key]

    def error(rival: Contender, rows: Floats) -> float:
        voltages = rival.voltages(rows)
        return np.inf if voltages is None else float(abs(voltages - truth).max())

    # A stream each, so that more trials of one kind leave the other kinds' as they were.
    alone, noise, *together = np.random.default_rng(seed).spawn(2 + len(sizes))
    singles = np.array([trial(_gross(meters, one, alone)) for one in targets[:, None]])
    bursts = [
        np.array([trial(_burst(meters, targets, size, rng)) for _ in range(trials)])
        for size, rng in zip(sizes, together, strict=True)
    ]
    frames = NOISE_SIGMAS * noise.standard_normal((NOISE_FRAMES, len(clean)))
    noisy = np.array([trial(frame) for frame in frames]).mean(axis=0)

    scores = tuple(
        Score(
            name,
            tuple(meters.ids[meter] for meter in targets[singles[:, k] > BIAS_PU]),
            tuple(map(_summary, BAD_PERCENTS, sizes, (errors[:, k] for errors in bursts))),
            float(noisy[k]) if np.isfinite(noisy[k]) else None,
        )
        for k, name in enumerate(rivals)
    )
    unseen = np.flatnonzero(system.model.topology.live & ~system.observable_buses)
    buses = tuple(network.buses.ids[bus] for bus in unseen)
    return Robustness(
        system.model.name, seed, trials, len(targets), meters.names(critical), buses, scores
    )


def _true_state(model: MeasurementModel) -> Floats:
    """The power flow in the model's own terms, so that its clean readings fit exactly."""
    variables = solve_power_flow(model.topology)
    if variables is None:
        raise InputError(Fault("the network's power flow does not converge", "network"))
    if isinstance(model, AcModel):
        return model.state(variables)
    if isinstance(model, DcModel):
        buses = len(model.topology.node)
        return np.concatenate([np.angle(variables[:buses]), variables[buses:].real])
    return variables.view(float)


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
