"""The linear test of a branch's status: whether a flow that the model lacks explains bad readings.

Let f be a complex flow through the branch, which the rows see as M f. With S the projection on the
residuals e of the believed rows, f costs them f'M'S M f - 2 f'M'e in chi-square. A bad meter nearby
with the row a is then off by C f less, where C is its own M less a G^-1 A'M. These products need
only the paths from a few buses to the root of the factor, and no solve of the whole grid.
"""

import numpy as np

from lavgrid.bad_data.branch_incidence import BranchIncidence
from lavgrid.bad_data.candidates import Linearisation
from lavgrid.numerics.arrays import Complexes, Floats, Indices, sums_at
from lavgrid.solvers.normal_equations import Mixes

EXPLAINED_SHARE = 0.6
"""Of the squared errors near a branch, and of each of two of them. Unrelated errors leave more."""

UNSEEN_FLOW = 1e-6
"""The share of a flow that shows in the residuals, below which the state absorbs all of it."""


def explained_by_flows(
    linearisation: Linearisation, incidence: BranchIncidence, branches: Indices, angles: Floats
) -> Floats:
    """For each branch, what the best flow through it takes from the chi-square of all meters near.

    Args:
        linearisation: Without the bad meters.
        incidence: Of its model.
        branches: Those to test.
        angles: The estimate's, by bus.
    Returns:
        0 where the flow explains too little, or fewer than two bad readings.
    """
    meters, count = linearisation.meters, len(branches)
    sizes, rows, form = incidence.flows(branches, angles)
    branch, weights = np.repeat(np.arange(count), sizes), linearisation.least_squares.weights[rows]
    if linearisation.axes:
        form = form * linearisation.axes.row_turns[rows]
    is_out = linearisation.suspects[meters.row_meter[rows]]
    believed = np.where(is_out, 0.0, form * weights)

    near, meter = incidence.meters_near(branches, np.flatnonzero(linearisation.suspects))
    bad, which = np.unique(meter, return_inverse=True)
    own = linearisation.mixes(bad)
    mixes = Mixes(
        np.concatenate([sizes.cumsum() - sizes, own.starts + len(rows)]),
        np.concatenate([rows, own.rows]),
        np.concatenate([believed * weights, own.amounts]),
    )
    each = np.arange(count)
    first, second = np.append(each, near), np.append(each, count + which)
    blocks = linearisation.least_squares.mixed_covariances(mixes, first, second)

    # From here on a row is one of a bad meter near a branch, and a real pair is a complex number.
    pair = np.repeat(np.arange(len(near)), 1 + meters.is_phasor[meter])
    row, of_branch = meters.rows_of(meter), near[pair]
    c = -blocks[count + pair, :, row - meters.first_row[meter[pair]]].view(complex)[:, 0]
    keys, size = of_branch * len(meters.row_meter) + row, len(meters.row_meter)
    seeing = keys.searchsorted(branch[is_out] * size + rows[is_out])
    c[seeing] += form[is_out] * linearisation.weights[rows[is_out]]
    scale = linearisation.pivots[row] ** -0.5
    c, errors = c * scale, linearisation.residuals[row] * scale

    seen, by = np.append(believed, c), np.append(branch, of_branch)
    pull = sums_at(by, seen * np.append(linearisation.imbalances[rows], errors), count)
    flow = _best_flow(seen, by, blocks[:count], pull)
    left = errors - (c.conj() * flow[of_branch]).real
    before, after = np.bincount(pair, errors**2), np.bincount(pair, left**2)
    accounted = np.bincount(near, after < (1 - EXPLAINED_SHARE) * before, count)
    fall = (flow.conj() * pull).real
    enough = (accounted >= 2) & (fall > EXPLAINED_SHARE * np.bincount(near, before, count))
    return np.where(enough, fall, 0.0)


def _best_flow(seen: Complexes, branch: Indices, absorbed: Floats, pull: Complexes) -> Complexes:
    """Solve each branch's two equations. Their matrix is that of its rows, less `absorbed`."""
    x, y = seen.real, seen.imag
    xx, xy, yy = (np.bincount(branch, each, len(pull)) for each in (x * x, x * y, y * y))
    floor = np.where(xx + yy > 0, UNSEEN_FLOW * (xx + yy), 1.0)
    a, b, d = xx - absorbed[:, 0, 0] + floor, xy - absorbed[:, 0, 1], yy - absorbed[:, 1, 1] + floor
    flow = d * pull.real - b * pull.imag + 1j * (a * pull.imag - b * pull.real)
    return np.asarray(flow / (a * d - b * b))
