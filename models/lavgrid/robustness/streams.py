"""The streams of the study: wandering loads, a full sigma of noise, and faults of several kinds."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

import numpy as np
from numpy.random import Generator

from lavgrid.errors import Fault, InputError
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Complexes, Floats, Indices
from lavgrid.simulation.simulator import START

StreamName = Literal[
    "clean",
    "load-steps",
    "one-bad",
    "3%-lasting",
    "3%-fresh",
    "10%-lasting",
    "drift",
    "from-the-start",
]

CLEAN_FRAMES, FAULTY_FRAMES = 2, 6
CYCLE = CLEAN_FRAMES + FAULTY_FRAMES

GROSS_SIGMAS = (20.0, 60.0)
DRIFT_FRAMES = 5 * CYCLE
"""A drifting meter reaches its gross error over this many frames."""

WANDER = 0.005
WANDER_KEPT = 0.99
"""Each load moves by the first share in a frame. The second pulls it back towards the file's."""

STEP_BUSES, LOCAL_STEP, GENERAL_STEP = 3, 0.4, 0.05
"""Load steps take turns: so many loads change by up to the second share, or all by the third."""

FRAME = timedelta(seconds=1)
RESTART = timedelta(days=1)


@dataclass(frozen=True, eq=False)
class StudyFrame:
    """Arrays are by row."""

    time: datetime
    state: Floats
    """The truth, in the model's terms."""
    z: Floats
    gross: Floats
    """The errors beside the noise, in sigmas."""
    scored: bool
    """False for the clean frames between faults."""


Faults = Callable[[Meters, Indices, Generator], Iterator[Floats | None]]
"""Gives each frame's gross errors by row, on some of these meters. None restarts the stream."""


def gross_errors(meters: Meters, targets: Indices, count: int, rng: Generator) -> Floats:
    """Errors by row in sigmas, on so many of the targets: up or down, or for a phasor any way."""
    bad, errors = rng.choice(targets, count, replace=False), np.zeros(len(meters), complex)
    turn = np.exp(2j * np.pi * rng.random(count))
    errors[bad] = np.where(meters.is_phasor[bad], turn, np.sign(turn.real))
    errors[bad] *= rng.uniform(*GROSS_SIGMAS, count)
    by_row: Floats = errors.imag[meters.row_meter]
    by_row[meters.first_row] = errors.real
    return by_row


def _no_faults(meters: Meters, targets: Indices, rng: Generator) -> Iterator[Floats]:
    while True:
        yield np.zeros(len(meters.row_meter))


def _bursts(share: float, fresh: bool = False) -> Faults:
    def faults(meters: Meters, targets: Indices, rng: Generator) -> Iterator[Floats]:
        count = max(1, round(share * len(targets)))
        while True:
            yield from [np.zeros(len(meters.row_meter))] * CLEAN_FRAMES
            errors = gross_errors(meters, targets, count, rng)
            for _ in range(FAULTY_FRAMES):
                yield gross_errors(meters, targets, count, rng) if fresh else errors

    return faults


def _drift(meters: Meters, targets: Indices, rng: Generator) -> Iterator[Floats | None]:
    while True:
        errors = gross_errors(meters, targets, 1, rng)
        yield from (errors * frame / DRIFT_FRAMES for frame in range(DRIFT_FRAMES))
        yield None


def _from_the_start(meters: Meters, targets: Indices, rng: Generator) -> Iterator[Floats | None]:
    while True:
        yield from [gross_errors(meters, targets, 1, rng)] * (FAULTY_FRAMES // 2)
        yield None


STREAMS: dict[StreamName, Faults] = {
    "clean": _no_faults,
    "load-steps": _no_faults,
    "one-bad": _bursts(0.0),
    "3%-lasting": _bursts(0.03),
    "3%-fresh": _bursts(0.03, fresh=True),
    "10%-lasting": _bursts(0.1),
    "drift": _drift,
    "from-the-start": _from_the_start,
}


def stream(
    name: StreamName, model: MeasurementModel, targets: Indices, rng: Generator
) -> Iterator[StudyFrame]:
    """The endless frames of one of the STREAMS, a second apart.

    Args:
        name: Which.
        model: The meters, in the network file's switching state.
        targets: The meters that may get gross errors.
        rng: For loads, noise and faults.
    Raises:
        InputError: The network's power flow does not converge.
    """
    meters, time = model.meters, START
    of_loads, of_noise, of_faults = rng.spawn(3)
    states = _true_states(model, of_loads, steps=name == "load-steps")
    for gross in STREAMS[name](meters, targets, of_faults):
        time += FRAME if gross is not None else RESTART
        if gross is not None:
            state = next(states)
            errors = of_noise.standard_normal(len(gross)) + gross
            z = _with_angle_noise(meters, model.predict(state), of_noise)
            z += errors * meters.sigma[meters.row_meter]
            z = np.where(model.row_kind == "im", abs(z), z)
            yield StudyFrame(
                time, state, z, gross, bool(gross.any()) or STREAMS[name] is _no_faults
            )


def true_state(model: MeasurementModel, variables: Complexes | None) -> Floats:
    """A power flow in the model's own terms, so that its clean readings fit exactly.

    Raises:
        InputError: There is none: it did not converge.
    """
    if variables is None:
        raise InputError(Fault("the network's power flow does not converge", "network"))
    variables = model.with_feeders(variables)
    if isinstance(model, AcModel):
        return model.state(variables)
    if isinstance(model, DcModel):
        buses = len(model.topology.node)
        return np.concatenate([np.angle(variables[:buses]), variables[buses:].real])
    return variables.view(float)


def _true_states(model: MeasurementModel, rng: Generator, steps: bool) -> Iterator[Floats]:
    topology, network = model.topology, model.topology.network
    load, power = network.buses.load, network.generators.power
    loaded, size = np.flatnonzero(load), abs(load.real)
    wander, step = np.zeros((2, len(load)))
    variables, frame = solve_power_flow(topology), 0
    while True:
        yield true_state(model, variables)
        frame += 1
        wander = WANDER_KEPT * wander + WANDER * rng.standard_normal(len(load))
        if steps and frame % CYCLE == 0 and len(loaded):
            step = np.full(len(load), rng.uniform(-GENERAL_STEP, GENERAL_STEP))
            if frame // CYCLE % 2:
                step[:] = 0.0
                step[rng.choice(loaded, STEP_BUSES)] = rng.uniform(-1, 1, STEP_BUSES) * LOCAL_STEP
        overall = (wander + step) @ size / (size.sum() or 1.0)
        loads = {"load": load * (1 + wander + step), "generation": power * (1 + overall)}
        solved = solve_power_flow(topology, start=variables, **loads)
        variables = variables if solved is None else solved


def _with_angle_noise(meters: Meters, z: Floats, rng: Generator) -> Floats:
    """Turn each phasor by the part of its `sigma_angle` that its sigma does not account for."""
    first = meters.first_row[chosen := meters.sigma_angle > 0]
    phasors = z[first] + 1j * z[first + 1]
    lacking = (abs(phasors) * meters.sigma_angle[chosen]) ** 2 - meters.sigma[chosen] ** 2
    angles = np.sqrt(lacking.clip(0)) / np.maximum(abs(phasors), meters.sigma[chosen])
    phasors *= np.exp(1j * angles * rng.standard_normal(len(first)))
    z[first], z[first + 1] = phasors.real, phasors.imag
    return z
