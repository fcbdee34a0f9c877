"""Observable islands: parts that meters determine, but do not tie to the angle reference."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, entry_rows
from lavgrid.observability.numerical import NULL_COMPONENT, null_directions

NO_ISLAND = -1


def observable_islands(
    model: MeasurementModel, jacobian: Matrix, rows: Mask, variables: Mask
) -> Indices:
    """Find the groups of two nodes or more that some rows determine, but for a common angle.

    A change of state that moves no row can only turn such a group as a whole. A row that looks
    beyond one group determines nothing, and is left out, which may split the groups again.

    Args:
        model: The AC or the DC model.
        jacobian: Its Jacobian at flat start.
        rows: Those that may be used. None of them may give an angle.
        variables: Those of the topology among which to look.
    Returns:
        By variable, the first bus of its island, or NO_ISLAND.
    """
    island = np.where(variables, 0, NO_ISLAND)
    used = np.zeros_like(rows)
    while True:
        columns = np.repeat(island != NO_ISLAND, model.parts)
        rows = rows & within_one(model, island) & (model.pattern @ columns > 0)
        if not rows.any():
            return np.full(len(island), NO_ISLAND)
        if np.array_equal(rows, used):
            return island
        moves = null_directions(jacobian, rows, columns).reshape(len(island), model.parts, -1)
        island, used = _turning_together(model, moves, island != NO_ISLAND), rows


def within_one(model: MeasurementModel, island: Indices) -> Mask:
    """The rows all of whose variables have the same entry in `island`."""
    pattern = model.pattern
    labels, row = island[pattern.indices // model.parts], entry_rows(pattern)
    return np.equal(np.bincount(row, labels != labels[pattern.indptr[row]], pattern.shape[0]), 0)


def _turning_together(model: MeasurementModel, moves: Floats, variables: Mask) -> Indices:
    topology = model.topology
    branches, node = topology.network.branches, topology.node
    turn, buses = moves[:, 0], len(node)
    rigid = variables & (abs(moves[:, 1:]) < NULL_COMPONENT).all(axis=(1, 2))
    rigid[buses:] &= (abs(turn[buses:]) < NULL_COMPONENT).all(axis=1)
    start, end = node[branches.from_bus], node[branches.to_bus]
    joins = topology.closed & rigid[start] & rigid[end]
    joins &= (abs(turn[start] - turn[end]) < NULL_COMPONENT).all(axis=1)
    graph = sparse.csr_array((np.ones(joins.sum()), (start[joins], end[joins])), (buses, buses))
    _, label = connected_components(graph, directed=False)
    first = np.unique(label, return_index=True)[1][label]
    of_bus = np.where(np.bincount(label)[label] > 1, first, NO_ISLAND)
    return np.where(rigid, np.append(of_bus, of_bus[node[topology.current_bus]]), NO_ISLAND)
