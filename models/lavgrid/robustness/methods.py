"""The methods that the study compares on streams: the default, without each stage, and rivals."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from lavgrid.estimator import Estimator
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats
from lavgrid.options import ModelName, SolverName
from lavgrid.robustness.pandapower import PandapowerRemoval

StreamMethod = Literal[
    "default", "no-lookback", "no-plan", "no-lav", "no-refine", "plain-lav", "wls", "pandapower"
]

OPTIONS: dict[StreamMethod, dict[str, Any]] = {
    "default": {},
    "no-lookback": {"lookback": 0},
    "no-plan": {"policy": "keep", "refine": "on"},
    "no-lav": {"estimator": "wls-plain", "refine": "on"},
    "no-refine": {"refine": "off"},
    "plain-lav": {"policy": "keep"},
    "wls": {"estimator": "wls"},
}
"""The arguments of `Estimator` that make each of our own methods."""


class Answer(NamedTuple):
    """What a method makes of one frame. Arrays are by bus."""

    vm_pu: Floats
    va_deg: Floats
    doubtful: bool = False
    vm_sd_pu: Floats | None = None
    va_sd_deg: Floats | None = None


def method_of(
    name: StreamMethod, meters: Meters, model: ModelName, solver: SolverName
) -> Callable[[Snapshot], Answer | None]:
    """A method as a function of a stream's frames. It gives None for one that it cannot estimate.

    Raises:
        InputError: pandapower is asked for, and is absent or cannot take the network or meters.
    """
    if name == "pandapower":
        rival = PandapowerRemoval(meters)
        return lambda snapshot: (found := rival.voltages(snapshot)) and Answer(*found)
    estimator = Estimator(meters.network, meters, model=model, solver=solver, **OPTIONS[name])

    def answer(snapshot: Snapshot) -> Answer | None:
        found = estimator.estimate(snapshot).estimate
        bars = found.vm_sd_pu, found.va_sd_deg
        doubtful = found.quality == "doubtful"
        return Answer(found.vm_pu, found.va_deg, doubtful, *bars) if found.quality else None

    return answer
