"""The robustness study of one set of meters. docs/benchmarks/robustness.md defines its measures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import TYPE_CHECKING, get_args

import numpy as np

from lavgrid.dataframes import records_frame
from lavgrid.errors import Fault, InputError, choose
from lavgrid.estimator import Estimator, report_of, system_of
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Indices, Mask
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.observability.preparation import Preparation
from lavgrid.options import ModelName, SolverName
from lavgrid.reprs import short_repr
from lavgrid.results import Configuration
from lavgrid.robustness.methods import OPTIONS, StreamMethod, method_of
from lavgrid.robustness.noise_free import Score, count_trials, score_without_noise
from lavgrid.robustness.scoring import StreamScore, score_stream
from lavgrid.robustness.streams import STREAMS, StreamName, StudyFrame, stream

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Robustness:
    """The results of a study.

    Attributes:
        model: The measurement model that was used.
        seed: The seed of the errors and the noise.
        trials: How many frames each stream had, and how many trials each share of bad meters.
        meters: How many were given errors: all that take part but the critical and the exact.
        critical: The meters that nothing checks.
        unobservable_buses: The live buses that were left out.
        scores: The first fits alone, under gross errors without noise.
        streams: Each whole method on each stream, under a full sigma of noise.
    """

    model: str
    seed: int
    trials: int
    meters: int
    critical: tuple[str, ...]
    unobservable_buses: tuple[str, ...]
    scores: tuple[Score, ...]
    streams: tuple[StreamScore, ...] = ()

    __repr__ = short_repr

    def table(self) -> "DataFrame":
        """Give `streams` as a DataFrame, indexed by stream and method. It needs pandas."""
        return records_frame(StreamScore, self.streams).set_index("method", append=True)


def study_robustness(
    meters: Meters,
    *,
    model: ModelName = "auto",
    seed: int = 0,
    trials: int = 200,
    progress: Progress | None = None,
    methods: Sequence[StreamMethod] | None = None,
    streams: Sequence[StreamName] | None = None,
    solver: SolverName = "linprog",
    noise_free: bool = True,
) -> Robustness:
    """Give every method the same spoilt readings of the network's power flows, and score them.

    Args:
        meters: The meters, with their network.
        model: The measurement model, as for `Estimator`.
        seed: The same seed gives the same readings.
        trials: The frames of each stream, and the trials for each share of bad meters.
        progress: Called with the frames and trials that are done, and their total.
        methods: Those to run on the streams. By default all but "pandapower", which is slow.
        streams: The kinds of stream. By default all.
        solver: What solves LAV on the streams.
        noise_free: Whether to run the trials without noise too, which fill `scores`.
    Returns:
        The scores.
    Raises:
        InputError: An argument is out of range, the power flow does not converge, no meter is
            checked by another, or pandapower cannot be compared on these meters.
    """
    if trials < 1 or seed < 0:
        raise InputError(Fault("there must be a trial or more, and a seed of 0 or more"))
    streams = list(STREAMS) if streams is None else streams
    methods = list(OPTIONS) if methods is None else methods
    for method in methods:
        choose(dict.fromkeys(get_args(StreamMethod)), method, "methods")
    for name in streams:
        choose(dict.fromkeys(STREAMS), name, "streams")
    system, critical, targets = _targets(meters, model)
    total = len(streams) * trials + noise_free * count_trials(targets, trials)
    done = count(1)

    def advance() -> None:
        if progress:
            progress(next(done), total)

    def frames(name: StreamName) -> Iterator[StudyFrame]:
        rng = np.random.default_rng([seed, list(STREAMS).index(name)])
        for frame in islice(stream(name, system.model, targets, rng), trials):
            yield frame
            advance()

    estimators = {method: method_of(method, meters, model, solver) for method in methods}
    preparation = Preparation(meters, model, "off")
    of_streams = tuple(
        score
        for name in streams
        for score in score_stream(name, frames(name), meters, preparation, estimators)
    )
    scores: tuple[Score, ...] = ()
    if noise_free:
        scores = score_without_noise(meters, model, system, targets, trials, seed, advance)
    unseen = np.flatnonzero(system.model.topology.live & ~system.observable_buses)
    buses = tuple(meters.network.buses.ids[bus] for bus in unseen)
    names = system.model.meters.names(critical)
    return Robustness(
        system.model.name, seed, trials, len(targets), names, buses, scores, of_streams
    )


def _targets(meters: Meters, model: ModelName) -> tuple[ObservedSystem, Mask, Indices]:
    """The meters' system, the critical meters, and those that are to be given errors."""
    plain = Estimator(meters.network, meters, model=model, policy="keep")
    system = system_of(plain, Configuration()).tied
    critical = np.array([row.critical for row in report_of(plain, Configuration()).rows])
    targets = np.flatnonzero(system.active & ~critical & (system.model.meters.sigma > 0))
    if not system.observable_buses.any() or not len(targets):
        raise InputError(Fault("these meters check none of one another: there is nothing to study"))
    return system, critical, targets
