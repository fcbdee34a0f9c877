"""What the loss of each single branch would do to the estimator."""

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
    """One branch's outage. Each list holds only what the outage adds."""

    branch: str
    topology: str
    unobservable_buses: tuple[str, ...]
    dead_buses: tuple[str, ...]
    critical: tuple[str, ...]
    exposed: tuple[str, ...]
    leverage: tuple[str, ...]

    @property
    def severity(self) -> tuple[int, ...]:
        lost = len(self.unobservable_buses) + len(self.dead_buses)
        return lost, len(self.critical), len(self.exposed), len(self.leverage)


def closed_branches(network: Network, switching: Switching) -> list[str]:
    closed = np.flatnonzero(Topology(network, switching).closed)
    return [network.branch_names[branch] for branch in closed]


def with_outage(network: Network, base: Configuration, name: str) -> Configuration:
    branch, switching = network.find_branch(name), base.switching
    closed = tuple(other for other in switching.closed if network.find_branch(other) != branch)
    return replace(base, switching=replace(switching, open=(*switching.open, name), closed=closed))


def rank_outages(
    estimator: Estimator, switching: Switching, progress: Progress | None = None
) -> list[Contingency]:
    """The outage of each closed branch, with every meter reporting: the most severe first."""
    network, base = estimator.network, Configuration(switching)

    def lost_buses(switching: Switching) -> tuple[tuple[str, ...], ...]:
        system = system_of(estimator, Configuration(switching))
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
