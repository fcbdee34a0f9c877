"""Automatic layout of the one-line diagram. Open branches count too, so switching moves nothing.

Distances on the page are fitted to distances in the network by stress majorisation (Gansner,
Koren and North, 2004). In a large network a bus looks only at its neighbourhood and at a few
pivots, each of which stands for its region (Ortmann, Klimenta and Brandes, 2016).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from lavgrid import Network
from lavgrid._service import Complexes, Floats, Indices, Matrix, pattern

ALL_PAIRS_BUSES = 300
PIVOTS = 40
ROUNDS = 60
RELAXING_ROUNDS = 250

START_LENGTH, REACH = 2.5, 3.0
"""A typical branch when the relaxing starts, and the distance up to which buses push each other."""

ASPECT, MOST_STRETCH = 2.2, 1.8
"""The longest axis lies across, and is stretched towards the shape of the diagram's panel."""

GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def lay_out(network: Network, given: Floats | None = None) -> Floats:
    """Place the buses on the diagram.

    Args:
        network: The buses and branches.
        given: The user's coordinates, of shape (buses, 2), NaN where there are none. They are kept,
            apart from a shift and a scale.
    Returns:
        x and y, of shape (buses, 2), in units of the usual distance between neighbouring buses.
    """
    if len(network.buses) == 1:
        return np.zeros((1, 2))
    graph = _graph(network)
    if given is not None and np.nanmax(np.nanmax(given, axis=0) - np.nanmin(given, axis=0)) > 0:
        return _completed(graph, given)
    places = _relax(graph, _stress(graph))
    places -= places.mean(axis=0)
    places[:] = places @ np.linalg.svd(places, full_matrices=False)[2].T
    width, height = np.ptp(places, axis=0)
    places[:, 0] *= np.clip(ASPECT * height / width, 1.0, MOST_STRETCH)
    places /= _spacing(places)
    return places


def _graph(network: Network) -> Matrix:
    """The wanted length of each corridor. Islands are tied to the largest, to lie beside it."""
    count, edges = len(network.buses), network.branches.ends
    start, end = np.hstack([edges, network.substations.ties]) if network.substations else edges
    joined = sparse.csr_array((np.ones(len(start)), (start, end)), shape=(count, count))
    _, island = connected_components(joined, directed=False)
    first = np.unique(island, return_index=True)[1]
    anchor = first[np.bincount(island).argmax()]
    start = np.concatenate([start, first[first != anchor]])
    end = np.concatenate([end, np.full(len(first) - 1, anchor)])
    start, end = np.unique([[*start, *end], [*end, *start]], axis=1)
    degree = np.bincount(start, minlength=count)
    # Busy buses need more room between them.
    length = np.sqrt(degree[start] + degree[end]) * np.minimum(degree[start], degree[end]) ** 0.25
    return sparse.csr_array(
        (length, (start.astype(np.int32), end.astype(np.int32))), (count, count)
    )


def _spacing(places: Floats) -> float:
    """The usual distance from a bus to the nearest that is not in the same place."""
    distinct = np.unique(places, axis=0)
    return float(np.median(np.asarray(KDTree(distinct).query(distinct, 2)[0])[:, 1]))


def _pivots(graph: Matrix) -> tuple[Indices, Floats]:
    """Buses far from each other, and every bus's distance from each."""
    count = graph.shape[0]
    if count <= ALL_PAIRS_BUSES:
        return np.arange(count), dijkstra(graph)
    pivots, distances = [0], [dijkstra(graph, indices=[0])[0]]
    while len(pivots) < PIVOTS:
        pivots.append(int(np.min(distances, axis=0).argmax()))
        distances.append(dijkstra(graph, indices=pivots[-1:])[0])
    return np.array(pivots), np.array(distances)


def _stress(graph: Matrix) -> Complexes:
    count = graph.shape[0]
    pivots, distances = _pivots(graph)
    squares = distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1)[:, None] + squares.mean()
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    start = np.sqrt(sizes[0]) * axes[0] + 1j * np.sqrt(sizes[1]) * axes[1]
    start *= distances.std() / start.std()
    # Without this offset, buses with the same neighbours would never separate.
    z: Complexes = start + 0.1 * np.exp(1j * GOLDEN_ANGLE * np.arange(count))

    region = np.bincount(distances.argmin(axis=0), minlength=len(pivots))
    bus, other = np.tile(np.arange(count), len(pivots)), np.repeat(pivots, count)
    wanted, share = distances.ravel(), np.repeat(np.sqrt(region), count)
    if len(pivots) < count:
        near = _neighbourhood(graph)
        bus, other, wanted = (np.r_[a, b] for a, b in zip((bus, other, wanted), near, strict=True))
        share = np.r_[share, np.ones(len(near[0]))]
    bus, other, wanted, share = (each[bus != other] for each in (bus, other, wanted, share))
    weight = share / wanted**2
    entries = np.arange(len(bus))
    mean = sparse.csr_array((weight / np.bincount(bus, weight)[bus], (bus, entries)))
    for _ in range(ROUNDS):
        away = z[bus] - (there := z[other])
        z = z + 0.9 * (mean @ (there + away * (wanted / np.maximum(abs(away), 1e-9))) - z)
    return z


def _neighbourhood(graph: Matrix) -> tuple[Indices, Indices, Floats]:
    """The pairs of buses that one or two branches join, and how far apart they should be."""
    linked = pattern(graph)
    paths = sparse.coo_array(linked @ linked)
    total = sparse.csr_array(graph @ linked + linked @ graph)[paths.row, paths.col]
    far = linked[paths.row, paths.col] == 0
    direct = sparse.coo_array(graph)
    return (
        np.r_[direct.row, paths.row[far]],
        np.r_[direct.col, paths.col[far]],
        np.r_[direct.data, (total / paths.data)[far]],
    )


def _relax(graph: Matrix, z: Complexes) -> Floats:
    """Branches pull and nearby buses push, which untangles what the stress has left crowded."""
    start, end = graph.nonzero()
    degree = np.bincount(start)
    spring = 1 / np.sqrt(np.minimum(degree[start], degree[end]))
    z = z * START_LENGTH / np.median(abs(z[start] - z[end]))
    for done, longest_step in enumerate(np.linspace(0.6, 0.02, RELAXING_ROUNDS)):
        if done % 5 == 0:
            near = KDTree(np.column_stack([z.real, z.imag])).query_pairs(
                REACH, output_type="ndarray"
            )
            one, other = near.T
        away = z[one] - z[other]
        distance = np.maximum(abs(away), 0.05)
        push = away / distance * np.maximum(1 / distance - 1 / REACH, 0)
        force = np.zeros_like(z)
        for buses, part in ((one, push), (other, -push), (start, (z[end] - z[start]) * spring)):
            np.add.at(force, buses, part)
        force /= np.sqrt(degree)
        z = z + force * np.minimum(0.3, longest_step / np.maximum(abs(force), 1e-9))
    return np.column_stack([z.real, z.imag])


def _completed(graph: Matrix, given: Floats) -> Floats:
    """A bus without a place goes between its neighbours, and buses in one place form a ring."""
    places: Floats = given - np.nanmean(given, axis=0)
    free = np.isnan(given[:, 0])
    if free.any():
        linked = pattern(graph)
        laplacian = sparse.csr_array(sparse.diags_array(linked.sum(axis=1)) - linked)
        pull = linked[free][:, ~free] @ places[~free]
        places[free] = spsolve(laplacian[free][:, free].tocsc(), pull).reshape(-1, 2)
    places /= _spacing(places[~free])
    order = np.argsort(free, kind="stable")
    taken: dict[tuple[float, ...], int] = {}
    for bus, place in zip(order, map(tuple, places[order].round(2)), strict=True):
        rank = taken[place] = taken.get(place, -1) + 1
        turn = GOLDEN_ANGLE * rank
        places[bus] += 0.4 * np.sqrt(rank) * np.array([np.cos(turn), np.sin(turn)])
    return places
