"""The switching state in which some branches or switches have the opposite position."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching, resolve
from lavgrid.numerics.arrays import Mask


def is_closed(network: Network, switching: Switching) -> Mask:
    """Tell which branches and switches are closed.

    Args:
        network: The network.
        switching: Its switching state.
    Returns:
        A mask in the order of `network.switchable_names`. A branch must be closed at both ends.
    Raises:
        InputError: The switching state does not fit the network.
    """
    positions = resolve(network, switching)
    branches: Mask = positions.from_closed & positions.to_closed
    return np.append(branches, positions.connections.closed) if positions.connections else branches


def with_reversed(
    network: Network, switching: Switching, chosen: Collection[int], closed: Mask | None = None
) -> Switching:
    """Open some branches or switches that are closed, and close some that are open.

    Args:
        network: The network.
        switching: The state to start from.
        chosen: Positions in `network.switchable_names`.
        closed: What `is_closed` gives for that state, if it is at hand.
    Returns:
        The new state, which lists them as open or closed.
    Raises:
        InputError: The switching state does not fit the network.
    """
    closed = is_closed(network, switching) if closed is None else closed
    names = network.switchable_names

    def others(listed: Collection[str]) -> tuple[str, ...]:
        found = zip(listed, network.find_switchable(listed).tolist(), strict=True)
        return tuple(name for name, place in found if place not in chosen)

    return replace(
        switching,
        open=(*others(switching.open), *(names[each] for each in chosen if closed[each])),
        closed=(*others(switching.closed), *(names[each] for each in chosen if not closed[each])),
        open_ends={name: switching.open_ends[name] for name in others(switching.open_ends)},
    )


def buses_at(network: Network, chosen: Collection[int]) -> Mask:
    """Find the buses at some branches, and those that some switches can connect.

    Args:
        network: The network.
        chosen: Positions in `network.switchable_names`.
    Returns:
        A mask of shape (buses,).
    """
    places, count = np.array([*chosen], np.intp), len(network.branches)
    buses = np.isin(np.arange(len(network.buses)), network.branches.ends[:, places[places < count]])
    if substations := network.substations:
        nodes = substations.switches.nodes[0, places[places >= count] - count]
        buses |= np.isin(substations.yard[: len(buses)], substations.yard[nodes])
    return buses
