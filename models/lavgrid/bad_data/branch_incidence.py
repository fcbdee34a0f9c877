"""For each branch, the meters that would read a flow through it, and the buses near it."""

from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import (
    Complexes,
    Floats,
    Indices,
    Mask,
    Matrix,
    entries_of,
    pattern,
    ranges,
    scale_rows,
)


class BranchIncidence:
    """All that the search for a wrong status needs of a topology. Buses count by their node."""

    def __init__(self, model: MeasurementModel) -> None:
        meters, topology = model.meters, model.topology
        branches, node = topology.network.branches, topology.node
        self.start, self.end = node[branches.from_bus], node[branches.to_bus]
        self.place = node[meters.bus]
        self.is_injection: Mask = model.reads_bus_current

        count, buses = len(branches), len(node)
        ends = _ones(np.tile(np.arange(count), 2), np.append(self.start, self.end), (count, buses))
        self._near = pattern(sparse.csr_array(ends @ (ends.T @ ends)))
        lines = ends.T @ scale_rows(ends, self.start != self.end)
        lines = lines - sparse.diags_array(lines.diagonal())
        # A branch that a coupler shorts counts its one node, and that node's neighbours once.
        looped = scale_rows(ends, self.start == self.end) / 2
        self.around: Matrix = sparse.csr_array((ends - looped) @ lines + looped)
        """Sums by node over the far ends of all branches at a branch's own two ends."""
        on = np.flatnonzero(model.on_branch)
        self.meters_on = _ones(meters.branch[on], on, (count, len(meters)))
        in_service = topology.network.buses.in_service
        self.in_service: Mask = in_service[branches.from_bus] & in_service[branches.to_bus]

        self._bus, branch = meters.bus[meters.row_meter], meters.branch[meters.row_meter]
        self._is_current = model.row_kind == "i_phasor"
        second_part = np.arange(len(branch)) != meters.first_row[meters.row_meter]
        kinds = [second_part & self._is_current, self._is_current | (model.row_kind == "p")]
        self._unit: Complexes = np.select([*kinds, model.row_kind == "q"], [-1j, 1, 1j])
        on_branch = model.on_branch[meters.row_meter]
        seeing = on_branch, self.is_injection[meters.row_meter]
        flows, injections = (np.flatnonzero(rows & (self._unit != 0)) for rows in seeing)
        at_bus = _ones(self._bus[injections], injections, (buses, len(branch)))
        own, bus = branch[flows], self._bus[flows]
        sign = 1.0 * (bus == branches.from_bus[own]) - (bus == branches.to_bus[own])
        on_it = sparse.csr_array((sign, (own, flows)), (count, len(branch)))
        self._signs = sparse.csr_array(on_it + at_bus[branches.from_bus] - at_bus[branches.to_bus])

        base_kv = topology.network.buses.base_kv
        transforms = (branches.ratio != 1) | (branches.shift != 0)
        transforms |= base_kv[branches.from_bus] != base_kv[branches.to_bus]
        at_node = _ones(self.place, np.arange(len(meters)), (buses, len(meters)))
        telling = sparse.csr_array(scale_rows(self._near, transforms) @ at_node)
        telling = sparse.csr_array(telling + pattern(self._signs)[:, meters.first_row])
        telling.eliminate_zeros()
        self.telling = pattern(telling)
        """For each branch the meters that read a flow through it; for a transformer, all near."""

    def sums(self, branches: Indices, by_node: Floats) -> Floats:
        """For each branch, the sum over its ends and their neighbours."""
        entries, sizes = entries_of(self._near, branches)
        return np.add.reduceat(by_node[self._near.indices[entries]], sizes.cumsum() - sizes)

    def meters_near(self, branches: Indices, meters: Indices) -> tuple[Indices, Indices]:
        """Pair each of the branches with those of the meters at its ends or their neighbours.

        Returns each pair's place in `branches` and its meter, sorted by the two.
        """
        meters = meters[np.argsort(self.place[meters])]
        counts = np.bincount(self.place[meters], minlength=self._near.shape[1])
        entries, sizes = entries_of(self._near, branches)
        nodes, branch = self._near.indices[entries], np.repeat(np.arange(len(branches)), sizes)
        found = meters[ranges((counts.cumsum() - counts)[nodes], counts[nodes])]
        keys = np.sort(branch.repeat(counts[nodes]) * len(self.place) + found)
        return keys // len(self.place), keys % len(self.place)

    def flows(self, branches: Indices, angles: Floats) -> tuple[Indices, Indices, Complexes]:
        """The rows that see a power S through each branch at 1 pu, reading Re(c conj S).

        Returns how many each branch has, then the rows and their c, branch after branch.
        """
        entries, sizes = entries_of(self._signs, branches)
        rows = self._signs.indices[entries]
        voltage = np.exp(1j * angles[self._bus[rows]] * self._is_current[rows])
        return sizes, rows, self._signs.data[entries] * self._unit[rows] * voltage


_of_model: WeakKeyDictionary[MeasurementModel, BranchIncidence] = WeakKeyDictionary()


def incidence_of(model: MeasurementModel) -> BranchIncidence:
    """The model's branch incidence, which is built once and kept for as long as the model."""
    if (incidence := _of_model.get(model)) is None:
        incidence = _of_model[model] = BranchIncidence(model)
    return incidence


def _ones(rows: Indices, columns: Indices, shape: tuple[int, int]) -> Matrix:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
