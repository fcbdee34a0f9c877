"""Access to a network's limits by its file name. New code reads `Network.limits`."""

from lavgrid.formats.tabular.text import FilePath
from lavgrid.grid.limits import USUAL_VM_PU, Limits
from lavgrid.grid.network import Network

__all__ = ["USUAL_VM_PU", "Limits", "read_limits"]


def read_limits(source: FilePath, network: Network) -> Limits:
    """The limits of the network that was read from `source`."""
    return network.limits
