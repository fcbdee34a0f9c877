"""How well the other meters predict one that has no say."""

import numpy as np

from lavgrid.leverage.draft import Draft
from lavgrid.leverage.memo import Reads
from lavgrid.leverage.neighbourhood import Neighbourhood
from lavgrid.numerics.arrays import Indices

PREDICTION_SIGMAS = 3.5
"""LAV takes an outvoted meter's quantity from the others, in every snapshot. A plan lowers a weight
only if least squares on them would give it to within this many of the meter's own sigmas."""

MOST_COLUMNS = 64
"""The size of the largest neighbourhood in which a prediction is sought."""

_LIMIT = PREDICTION_SIGMAS**2
_CLEARLY = 1.02
"""A certificate decides only by this factor, so that round-off cannot make least squares differ."""


def predicted_nearby(draft: Draft, meter: int) -> bool:
    """Tell whether the meters at full weight predict this one to within PREDICTION_SIGMAS.

    The rows inside a neighbourhood bound the variance from above. All rows that touch it, cut down
    to it, bound the variance from below. It grows along the rows that have most part in the second
    prediction, until one of the bounds decides. If the largest leaves it open, the answer is no.
    """

    def decide(meter: int, reads: Reads) -> bool:
        columns, size = draft.jacobian.columns_of(np.array([meter])), 0
        while len(columns) > size:
            reads.columns[:], size = [columns], len(columns)
            around = Neighbourhood(draft, columns, meter)
            others = (draft.weights[around.meter] == 1) & (around.meter != meter)
            least, parts = around.prediction(others)
            if least > _LIMIT:
                return False
            if around.prediction(others & around.inside)[0] <= _LIMIT:
                return True
            columns = around.grown(parts, min(max(2 * size, 16), MOST_COLUMNS))
        return False

    return draft.recall("prediction", meter, decide, of_weights=False)


def shown_unpredictable(draft: Draft, meters: Indices, reads: Reads) -> bool:
    """Tell whether a cached direction shows that `predicted_nearby` fails for one of these."""
    directions = draft.margins.pool.directions
    meter, variance, number = directions.variances(directions.of(meters), draft.weights)
    poor = variance > _CLEARLY * _LIMIT * draft.jacobian.row_counts[meter] ** 2
    poor &= np.append(meters, -1)[meters.searchsorted(meter)] == meter
    if poor.any():
        reads.columns.append(directions.vectors[number[poor.argmax()]][0])
    return bool(poor.any())
