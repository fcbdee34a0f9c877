"""The linear test of a branch: whether a flow that the model lacks explains bad readings near it.

A wrong status, tap or impedance all show as such a flow. Let it be f, a complex number, which the
rows see as M f. With S the projection on the residuals e of the believed rows, f costs them
f'M'S M f - 2 f'M'e in chi-square. A bad meter with the row a is then off by C f less, where C is
its own M less a G^-1 A'M. These products need only the paths from a few buses to the root of the
factor, and no solve of the whole grid.
"""

from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.branch_incidence import BranchIncidence
from lavgrid.bad_data.candidates import Linearisation
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, sums_at
from lavgrid.solvers.normal_equations import Mixes

EXPLAINED_SHARE = 0.6
"""Of a bad reading's squared error, for the flow to account for it."""

UNSEEN_FLOW = 1e-6
"""The share of a flow that shows in the residuals, below which the state absorbs all of it."""


class FlowFit(NamedTuple):
    """The best flow through each branch."""

    flow: Complexes
    fall: Floats
    """By branch, what it takes from the chi-square of the meters that it was fitted to."""
    before: Floats
    after: Floats
    """By pair of a branch and a bad meter near it, that meter's chi-square without and with it."""

    @property
    def accounted(self) -> Mask:
        """By pair, whether the flow accounts for the bad reading."""
        return self.after < (1 - EXPLAINED_SHARE) * self.before


class UnknownFlows:
    """How a flow through each of some branches would show in the readings.

    Args:
        linearisation: Without the bad meters.
        incidence: Of its model.
        branches: Those to test.
        angles: The estimate's, by bus.
    Attributes:
        near: For each pair of a branch and a bad meter near it, the branch's place in `branches`.
        meter: That pair's meter.
    """

    def __init__(
        self,
        linearisation: Linearisation,
        incidence: BranchIncidence,
        branches: Indices,
        angles: Floats,
    ) -> None:
        self._linearisation, meters, count = linearisation, linearisation.meters, len(branches)
        sizes, rows, form = incidence.flows(branches, angles)
        self._rows, self._branch = rows, np.repeat(np.arange(count), sizes)
        if linearisation.axes:
            form = form * linearisation.axes.row_turns[rows]
        is_out = linearisation.suspects[meters.row_meter[rows]]
        weights = linearisation.least_squares.weights[rows]
        # From here on, the two numbers that go with the parts of a flow are one complex number.
        self._believed = np.where(is_out, 0.0, form * weights)

        near, meter = incidence.meters_near(branches, np.flatnonzero(linearisation.suspects))
        bad, which = np.unique(meter, return_inverse=True)
        own, each = linearisation.mixes(bad), np.arange(count)
        mixes = Mixes(
            np.concatenate([sizes.cumsum() - sizes, own.starts + len(rows)]),
            np.concatenate([rows, own.rows]),
            np.concatenate([self._believed * weights, own.amounts]),
        )
        first, second = np.append(each, near), np.append(each, count + which)
        blocks, order = np.empty((len(first), 2, 2)), np.argsort(first, kind="stable")
        covariances = linearisation.least_squares.mixed_covariances
        blocks[order] = covariances(mixes, first[order], second[order])
        self.near, self.meter, self._absorbed = near, meter, blocks[:count]

        self._pair = pair = np.repeat(np.arange(len(near)), 1 + meters.is_phasor[meter])
        row, size = meters.rows_of(meter), len(meters.row_meter)
        c = -blocks[count + pair, :, row - meters.first_row[meter[pair]]].view(complex)[:, 0]
        seeing = (near[pair] * size + row).searchsorted(self._branch[is_out] * size + rows[is_out])
        c[seeing] += form[is_out] * linearisation.weights[rows[is_out]]
        scale = linearisation.pivots[row] ** -0.5
        self._slopes, self._errors = c * scale, linearisation.residuals[row] * scale

    def fit(self, pairs: Mask | None = None) -> FlowFit:
        """Fit each flow to the believed meters, and to the bad meters of all pairs or of these."""
        count, of_branch = len(self._absorbed), self.near[self._pair]
        taken = np.ones(len(of_branch), bool) if pairs is None else pairs[self._pair]
        slopes, errors = self._slopes * taken, self._errors * taken
        seen, branch = np.append(self._believed, slopes), np.append(self._branch, of_branch)
        misfits = np.append(self._linearisation.imbalances[self._rows], errors)
        pull = sums_at(branch, seen * misfits, count)
        flow = _solve(seen, branch, self._absorbed, pull)
        left = errors - (slopes.conj() * flow[of_branch]).real
        squares = (np.bincount(self._pair, each**2, len(self.near)) for each in (errors, left))
        before, after = (np.asarray(each, float) for each in squares)
        return FlowFit(flow, (flow.conj() * pull).real, before, after)

    def sums(self, by_pair: Floats | Mask) -> Floats:
        """By branch, the sum over its pairs."""
        return np.asarray(np.bincount(self.near, by_pair, len(self._absorbed)), float)

    def step(self, place: int, flow: complex) -> Floats:
        """How the believed meters would move the state if one of the branches had this flow."""
        own = (self._branch == place) & (self._believed != 0)
        pulls = -(self._believed[own].conj() * flow).real
        return self._linearisation.step_towards(self._rows[own], pulls)


def _solve(seen: Complexes, branch: Indices, absorbed: Floats, pull: Complexes) -> Complexes:
    """Solve each branch's two equations. Their matrix is that of its rows, less `absorbed`."""
    x, y = seen.real, seen.imag
    xx, xy, yy = (np.bincount(branch, each, len(pull)) for each in (x * x, x * y, y * y))
    floor = np.where(xx + yy > 0, UNSEEN_FLOW * (xx + yy), 1.0)
    a, b, d = xx - absorbed[:, 0, 0] + floor, xy - absorbed[:, 0, 1], yy - absorbed[:, 1, 1] + floor
    flow = d * pull.real - b * pull.imag + 1j * (a * pull.imag - b * pull.real)
    return np.asarray(flow / (a * d - b * b))
