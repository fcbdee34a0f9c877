"""N-1 analysis: how each single branch outage changes observability and leverage."""

from dataclasses import dataclass, replace

import numpy as np

from lavgrid.estimator import Estimator, system_of
from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching
from lavgrid.grid.topology import Topology
from lavgrid.leverage.changes import changes, without
from lavgrid.leverage.margins import Progress
from lavgrid.results import Configuration, LeverageReport


@dataclass(frozen=True)
class Contingency:
    """The effect of one branch outage. Each list holds only what the outage adds.

    Attributes:
        branch: The name of the branch that is out.
        topology: The fingerprint of the configuration with the branch out.
        unobservable_buses: The ids of live buses that become unobservable.
        dead_buses: The ids of buses that lose their supply.
        critical: The ids of meters that become critical.
        exposed: The ids of meters that the plan no longer protects.
        leverage: The ids of meters that become leverage points.
    """

    branch: str
    topology: str
    unobservable_buses: tuple[str, ...]
    dead_buses: tuple[str, ...]
    critical: tuple[str, ...]
    exposed: tuple[str, ...]
    leverage: tuple[str, ...]

    @property
    def severity(self) -> tuple[int, ...]:
        """A sort key: the counts of buses lost, then of critical, exposed and leverage meters."""
        lost = len(self.unobservable_buses) + len(self.dead_buses)
        return lost, len(self.critical), len(self.exposed), len(self.leverage)


def closed_branches(network: Network, switching: Switching) -> list[str]:
    """List the branches that are closed at both ends.

    Args:
        network: The network.
        switching: Its switching state.
    Returns:
        The branches' names, in the network's order.
    Raises:
        InputError: The switching state does not fit the network.
    """
    closed = np.flatnonzero(Topology(network, switching).closed)
    return [network.branch_names[branch] for branch in closed]


def with_outage(network: Network, base: Configuration, name: str) -> Configuration:
    """Open one more branch in a configuration.

    Args:
        network: The network.
        base: The configuration before the outage.
        name: The branch to open.
    Returns:
        The configuration with that branch open, even if `base` lists it as closed.
    Raises:
        InputError: A branch's name is unknown or ambiguous.
    """
    branch, switching = network.find_branch(name), base.switching
    closed = tuple(other for other in switching.closed if network.find_branch(other) != branch)
    return replace(base, switching=replace(switching, open=(*switching.open, name), closed=closed))


def rank_outages(
    estimator: Estimator, switching: Switching, progress: Progress | None = None
) -> list[Contingency]:
    """Analyse the outage of each closed branch, with every meter reporting.

    Args:
        estimator: The estimator whose network, meters and policy are used.
        switching: The switching state before any outage.
        progress: Called with the number of outages done, and their total.
    Returns:
        One contingency for each closed branch, the most severe first.
    Raises:
        InputError: The switching state does not fit the network.
    """
    network, base = estimator.network, Configuration(switching)

    def lost_buses(switching: Switching) -> tuple[tuple[str, ...], ...]:
        system = system_of(estimator, Configuration(switching)).tied
        live = system.model.topology.live
        masks = live & ~system.observable_buses, ~live
        return tuple(tuple(network.buses.ids[bus] for bus in np.flatnonzero(m)) for m in masks)

    before = estimator.analyse(base)
    was_unobservable, was_dead = lost_buses(switching)
    names, found = closed_branches(network, switching), []
    for done, name in enumerate(names, start=1):
        outage = with_outage(network, base, name)
        report = estimator.analyse(outage)
        change = changes(before, report)
        unobservable, dead = lost_buses(outage.switching)
        found.append(
            Contingency(
                name,
                report.topology,
                unobservable_buses=without(unobservable, was_unobservable),
                dead_buses=without(dead, was_dead),
                critical=change.became_critical,
                exposed=without(_exposed(report), _exposed(before)),
                leverage=change.became_leverage,
            )
        )
        if progress:
            progress(done, len(names))
    return sorted(found, key=lambda outage: outage.severity, reverse=True)


def _exposed(report: LeverageReport) -> tuple[str, ...]:
    return tuple(row.id for row in report.rows if row.exposed)
