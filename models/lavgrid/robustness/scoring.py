"""The measure: how often a method is misled, against an oracle that knows the faults."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.residuals_at import residuals_at
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, wrap
from lavgrid.observability.preparation import Preparation
from lavgrid.robustness.methods import Answer, StreamMethod
from lavgrid.robustness.streams import StreamName, StudyFrame
from lavgrid.solvers.least_squares import LeastSquares
from lavgrid.solvers.problem import least_squares_problem
from lavgrid.solvers.wls import fit_wls

MISLED_SIGMAS = 8.0
BAR_SIGMAS = 1.96

UNDETERMINED_SIGMAS = 1e3
"""If the sound meters predict a quantity no better, the oracle is right only by starting there."""


@dataclass(frozen=True)
class StreamScore:
    """One method on one stream.

    Attributes:
        stream: The kind of stream.
        method: The method.
        frames: How many were scored: those with the stream's fault, on which the oracle is right.
        misled: Those with no estimate, or with a metered quantity over 8 sigmas from the truth.
        unwarned: Those that had such an estimate and did not call it doubtful.
        doubtful: Those that it called doubtful.
        error: The root mean square of all metered quantities' errors in sigmas, over the oracle's.
            None if no frame has an estimate.
        coverage: The share of magnitudes and angles whose true value lies within their 95% error
            bar. None for a method that gives none.
    """

    stream: str
    method: str
    frames: int
    misled: int
    unwarned: int
    doubtful: int
    error: float | None
    coverage: float | None


class _Marks(NamedTuple):
    """Of one frame that has an estimate."""

    misled: bool
    doubtful: bool
    squares: float
    oracles_squares: float
    coverage: float


def score_stream(
    name: StreamName,
    frames: Iterable[StudyFrame],
    meters: Meters,
    preparation: Preparation,
    methods: Mapping[StreamMethod, Callable[[Snapshot], Answer | None]],
) -> list[StreamScore]:
    """Give each method the same frames, in order, and score it.

    Args:
        name: The kind of stream.
        frames: Its frames.
        meters: The user's meters.
        preparation: For the model that the frames were made with.
        methods: By name.
    """
    marks: dict[StreamMethod, list[_Marks | None]] = {method: [] for method in methods}
    for frame in frames:
        snapshot = Snapshot(meters.readings(frame.z), grid=name, time=frame.time)
        answers = {method: estimate(snapshot) for method, estimate in methods.items()}
        if frame.scored and (judge := _judge(frame, snapshot, meters, preparation)):
            for method, answer in answers.items():
                marks[method].append(answer and judge(answer))
    return [_summed(name, method, each) for method, each in marks.items()]


def _judge(
    frame: StudyFrame, snapshot: Snapshot, meters: Meters, preparation: Preparation
) -> Callable[[Answer], _Marks] | None:
    """What marks an answer to this frame; None if the oracle is itself misled."""
    observation = preparation.prepare(snapshot)
    system, model = observation.system, observation.system.model
    bad = (model.meters.sizes(frame.gross) > 0)[model.meters.row_meter]
    problem = least_squares_problem(observation)
    problem = replace(problem, weights=np.where(bad, 0.0, problem.weights))
    oracle = fit_wls(problem, frame.state, 1e-2)
    truth = Snapshot(meters.readings(model.predict(frame.state)))
    true_vm, true_va = model.voltages(frame.state)

    def errors(vm_pu: Floats, va_deg: Floats) -> Floats:
        sigmas = residuals_at(meters, truth, vm_pu, va_deg).sigmas[system.active[: len(meters)]]
        return np.asarray(abs(sigmas[~np.isnan(sigmas)]))

    vm, va = model.voltages(oracle.state)
    best = errors(vm, np.degrees(va))
    spread = np.sqrt(LeastSquares(problem, frame.state).row_variances[bad]) * system.weights[bad]
    if not oracle.converged or best.max() > MISLED_SIGMAS or (spread > UNDETERMINED_SIGMAS).any():
        return None

    def marks(answer: Answer) -> _Marks:
        own, coverage = errors(answer.vm_pu, answer.va_deg), np.nan
        if answer.vm_sd_pu is not None and answer.va_sd_deg is not None:
            off = np.append(answer.vm_pu - true_vm, wrap(np.radians(answer.va_deg) - true_va))
            bars = BAR_SIGMAS * np.append(answer.vm_sd_pu, np.radians(answer.va_sd_deg))
            coverage = (abs(off) < bars)[bars > 0].mean()
        misled = bool(own.max() > MISLED_SIGMAS)
        return _Marks(misled, answer.doubtful, (own**2).mean(), (best**2).mean(), coverage)

    return marks


def _summed(stream: str, method: str, marks: Sequence[_Marks | None]) -> StreamScore:
    given = [each for each in marks if each]
    oracles = sum(each.oracles_squares for each in given)
    coverage = np.mean([each.coverage for each in given] or np.nan)
    return StreamScore(
        stream,
        method,
        frames=len(marks),
        misled=len(marks) - len(given) + sum(each.misled for each in given),
        unwarned=sum(each.misled and not each.doubtful for each in given),
        doubtful=sum(each.doubtful for each in given),
        error=float(np.sqrt(sum(each.squares for each in given) / oracles)) if oracles else None,
        coverage=None if np.isnan(coverage) else float(coverage),
    )
