"""The value that fits a blamed parameter of the network, in the user's names and units."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lavgrid.health.causes import LOAD, PARAMETERS, SHIFT, SHUNT, STATUS, Causes
from lavgrid.health.courses import Series
from lavgrid.health.evidence import Evidence
from lavgrid.health.meter_faults import is_lasting
from lavgrid.health.report import NetworkFinding
from lavgrid.numerics.arrays import Floats

LEAST_EFFECT = 0.3
"""A wrong parameter is reported if it gives each frame a normalised residual of this size."""

UNITS = {SHUNT: "MVAr", LOAD: "MW", SHIFT: "degrees"}


class FittedParameter(NamedTuple):
    """A finding, the periods that it covers, whether it matters, and each period's value."""

    finding: NetworkFinding
    start: int
    end: int
    matters: bool
    trend: Floats
    trend_sd: Floats


def as_filed(causes: Causes, cause: int) -> NetworkFinding:
    """A finding that names a parameter and gives its value in the model, and suggests no other."""
    network, kind, place = causes.meters.network, causes.kind[cause], causes.place[cause]
    value = float(causes.value[cause]) * _per_pu(causes, cause)
    if kind in (SHUNT, LOAD):
        return NetworkFinding(PARAMETERS[kind], value, value, 0.0, bus=network.buses.ids[place])
    return NetworkFinding(PARAMETERS[kind], value, value, 0.0, network.branch_names[place])


def fit_parameter(evidence: Evidence, cause: int, series: Series) -> FittedParameter:
    """Fit one value to a parameter's series, in which the other chosen causes are free."""
    causes, course, information = evidence.causes, series.constant, series.information[:, 0, 0]
    start, end, error = int(course.start[0]), int(course.end[0]), float(course.size[0, 0])
    effect = abs(error) * evidence.spread[cause] * math.sqrt(information[start:end].sum())
    weight = sum(fit.weight for fit in evidence.fits[start:end])
    frames = np.array([fit.period.frames for fit in evidence.fits], float)
    matters = is_lasting(frames, start, end) and bool(effect >= LEAST_EFFECT * math.sqrt(weight))

    filed, factor = as_filed(causes, cause), _per_pu(causes, cause)
    known, value = np.where(information > 0, 1.0, np.nan), filed.value
    if causes.kind[cause] == STATUS:
        said, real = ("closed", "open") if value else ("open", "closed")
        summary = f"fits {real}, where the snapshots say {said}"
        found = replace(filed, suggested=1 - value, summary=summary, advice="check its indication")
        return FittedParameter(found, start, end, matters, known - value, 0 * known)
    suggested, sd = value + error * factor, float(course.sd[0]) * factor
    digits = round(suggested, 1 - math.floor(math.log10(sd))) if sd else suggested
    shown = f"{digits:g} {UNITS.get(int(causes.kind[cause]), 'pu')}"
    found = replace(
        filed,
        suggested=suggested,
        sd=sd,
        summary=f"fits {shown}, where the model has {value:.5g}",
        advice=f"verify it, and set it to {shown}",
    )
    trend = value + series.errors[:, 0, 0] * known * factor
    return FittedParameter(found, start, end, matters, trend, factor / np.sqrt(information * known))


def _per_pu(causes: Causes, cause: int) -> float:
    """How many of a parameter's unit make 1 pu, or 1 radian."""
    if causes.kind[cause] in (SHUNT, LOAD):
        return causes.meters.network.base_mva
    return math.degrees(1) if causes.kind[cause] == SHIFT else 1.0
