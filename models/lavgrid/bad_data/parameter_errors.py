"""Branches whose wrong tap or impedance would explain several bad meters as one fault."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.branch_incidence import incidence_of
from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.joint_test import RIVAL_MARGIN
from lavgrid.bad_data.unknown_flows import UnknownFlows
from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Indices
from lavgrid.numerics.statistics import threshold

LEFT_SHARE = 0.75
"""A meter that was only just bad is cleared if it passes, with no more than this of its square."""

MOST_BRANCHES = 8
"""Each takes a solve of the whole grid."""


class WrongBranch(NamedTuple):
    """A rival to the verdicts on some meters."""

    branch: int
    meters: Indices
    """The bad meters that would be sound."""
    step: Floats
    """How the state would differ."""


def parameter_errors(
    model: MeasurementModel, linearisation: Linearisation, angles: Floats
) -> Iterator[WrongBranch]:
    """Find the branches through which an unknown flow costs less than blaming the meters does.

    The flow has the price of one bad meter. It must clear meters at two places or more, since P and
    Q of one place often fail together.

    Args:
        model: The measurement model.
        linearisation: Without the bad meters.
        angles: The estimate's, by bus.
    Yields:
        The best fit first. One that clears no meter beyond those before it is left out.
    """
    meters, bad = model.meters, linearisation.suspects
    if np.count_nonzero(bad) < 2:
        return
    incidence = incidence_of(model)
    if not len(branches := np.flatnonzero(model.topology.closed & (incidence.telling @ bad >= 2))):
        return
    flows = UnknownFlows(linearisation, incidence, branches, angles)
    fit, price = flows.fit(), threshold(len(meters.row_meter)) ** 2
    cleared = fit.accounted | (fit.after < np.minimum(price, LEFT_SHARE * fit.before))
    if (flows.sums(cleared) < 2).all():
        return
    fit = flows.fit(cleared)
    saved = price * (flows.sums(cleared) - 1) - (flows.sums(fit.before) - fit.fall)
    explained = np.zeros(len(meters), bool)
    for place in np.argsort(-saved)[:MOST_BRANCHES].tolist():
        own = flows.meter[cleared & (flows.near == place)]
        places = len(own) - np.count_nonzero(np.isin(meters.partner[own], own)) // 2
        if saved[place] > -RIVAL_MARGIN and places >= 2 and not explained[own].all():
            explained[own] = True
            yield WrongBranch(int(branches[place]), own, flows.step(place, fit.flow[place]))
