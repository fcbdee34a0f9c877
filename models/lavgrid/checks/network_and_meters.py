"""The network and the meters: their files, and what the meters can see."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lavgrid.checks.accounts import Accounts
from lavgrid.checks.findings import Finding
from lavgrid.checks.solved_state import check_solved_state
from lavgrid.checks.suggestions import suggestion_for
from lavgrid.errors import Fault, InputError
from lavgrid.estimator import Estimator
from lavgrid.formats.account import collected
from lavgrid.formats.meters import MeterFile, all_faults, scan_meters
from lavgrid.formats.networks.reader import read_network
from lavgrid.formats.tabular.text import FilePath, faults_in
from lavgrid.grid.network import Network
from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.observability.preparation import Preparation
from lavgrid.options import ModelName, ZeroInjectionRule
from lavgrid.results import Configuration
from lavgrid.wording import listed

PLACE_FIELDS = ("bus", "to_bus", "circuit", "branch", "equipment")
MOST_MISPLACED = 20
MISPLACED_SHARE = 0.25
"""Wrong places that exceed both this number and this share of the meters have a common cause."""


@dataclass(frozen=True)
class Model:
    """The meters that can be used, and how they are to be estimated from."""

    meters: Meters
    file: str
    refused: frozenset[str]
    """The ids of the others."""
    name: ModelName
    zero_injection: ZeroInjectionRule
    network_file: str

    def estimator(self, meters: Meters) -> Estimator:
        """An estimator for these meters or a corrected copy of them.

        Raises:
            InputError: The model has no use for the meters, or cannot have some branch.
        """
        name, zero_injection = self.name, self.zero_injection
        return Estimator(
            meters.network,
            meters,
            model=name,
            zero_injection=zero_injection,
            solver="interior",
            lookback=0,
        )

    def preparation(self, meters: Meters) -> Preparation:
        """The estimator's own first stage, for these meters or a corrected copy of them."""
        return Preparation(meters, self.name, self.zero_injection)

    @cached_property
    def unobservable(self) -> list[str]:
        """With the network file's switching, and every meter reporting."""
        system = self.preparation(self.meters).system_of(Configuration()).tied
        unseen = system.model.topology.live & ~system.observable_buses
        return [self.meters.network.buses.ids[bus] for bus in np.flatnonzero(unseen)]


def check_model(
    network_file: FilePath,
    meters_file: FilePath,
    name: ModelName = "auto",
    zero_injection: ZeroInjectionRule = "off",
    node_breaker: bool = False,
    accounts: Accounts | None = None,
) -> tuple[Model | None, list[Finding]]:
    """The findings, and as much of a model as they leave. The readers report to `accounts`."""
    network, findings, accounts = None, [], accounts or Accounts()
    try:
        with accounts.of(network_file):
            network = read_network(network_file, node_breaker=node_breaker)
    except InputError as error:
        findings += [Finding("error", fault) for fault in error.faults]
    try:
        with faults_in(meters_file), accounts.of(meters_file):
            file = scan_meters(meters_file, network)
            if network is None:
                return None, findings + _in_meters(*_anywhere(file), str(meters_file))
            findings += _in_meters(file, network, str(meters_file))
            wrong = {finding.fault.line for finding in findings}
            findings = _misplaced_as_one(findings, len(file.meters))
            if not (good := [meter for meter in file.meters if meter.line not in wrong]):
                return None, findings
            refused = frozenset(m.id for m in file.meters) - {meter.id for meter in good}
            options = name, zero_injection, str(network_file)
            model = Model(Meters(network, good), str(meters_file), refused, *options)
            model.estimator(model.meters)
    except InputError as error:
        return None, findings + [Finding("error", fault) for fault in error.faults]
    return model, [
        *findings,
        *_against_its_solution(network, str(network_file), accounts),
        *_observability_findings(model, str(network_file), whole=not findings),
    ]


def _against_its_solution(network: Network, file: str, accounts: Accounts) -> Iterator[Finding]:
    if network.substations:  # The solved state is by the buses that the file's switches make.
        with (accounts := Accounts()).of(file):
            network = read_network(file)
    return check_solved_state(network, accounts.by_file[file].solved, file)


def _in_meters(file: MeterFile, network: Network, path: str) -> list[Finding]:
    on_line = {meter.line: meter for meter in file.meters if meter.line}
    return [
        Finding(
            "error",
            replace(fault, file=path),
            suggestion_for(fault, on_line[fault.line], network) if fault.line in on_line else None,
        )
        for fault in all_faults(file, network)
    ]


def _misplaced_as_one(findings: list[Finding], meters: int) -> list[Finding]:
    """Where many of the meters are at places that the network lacks, one finding says so."""
    misplaced = [finding for finding in findings if finding.fault.field in PLACE_FIELDS]
    lines = {finding.fault.line for finding in misplaced}
    if len(lines) <= max(MOST_MISPLACED, MISPLACED_SHARE * meters):
        return findings
    first = misplaced[0].fault
    cause = f"{len(lines)} of {meters} meters have no place in this network"
    cause += f". The first is {first.cause}"
    fix = "see that the meters are those of this network, and name its buses by their ids"
    others = [finding for finding in findings if finding.fault.field not in PLACE_FIELDS]
    return [Finding("error", replace(first, cause=cause), fix), *others]


def _anywhere(file: MeterFile) -> tuple[MeterFile, Network]:
    """The meters at one place of a stand-in network, to find the faults that are their own."""
    with collected():
        network = read_network("ieee14")
    network = replace(network, buses=replace(network.buses, base_kv=np.full(14, 100.0)))

    def moved(meter: Meter) -> Meter:
        to_bus, circuit = meter.to_bus and "2", meter.circuit and "1"
        if meter.equipment is not None:
            return replace(meter, equipment="1-2", side=1)
        return replace(
            meter, bus="1", to_bus=to_bus, circuit=circuit, branch=meter.branch and "1-2"
        )

    faults = [fault for fault in file.faults if fault.field != "bus"]
    return MeterFile(list(map(moved, file.meters)), faults), network


def _observability_findings(model: Model, network_file: str, whole: bool) -> Iterator[Finding]:
    network, kind = model.meters.network, model.preparation(model.meters).model_type
    ids, topology = network.buses.ids, Topology(network)
    if dead := [ids[bus] for bus in np.flatnonzero(network.buses.in_service & ~topology.live)]:
        cause = f"no generator or reference bus is connected to {buses_named(dead)}"
        yield Finding("note", Fault(cause, file=network_file), "see that no branch is missing")
    if unseen := model.unobservable:
        cause = f"{buses_named(unseen)} {'is' if len(unseen) == 1 else 'are'} unobservable"
        cause += "" if whole else " without the meters that have errors"
        if kind.name == "ac" and np.isin(model.meters.kind, ("p", "va")).all():
            fix = "with active power alone, use --model dc"
        elif kind.name == "ac" and not model.meters.is_voltage.any():
            fix = "add a voltage meter"
        else:
            fix = "add meters on the branches that lead there: lavstream advise says which"
        yield Finding("warning", Fault(cause, file=model.file), fix)


def buses_named(ids: list[str]) -> str:
    return f"bus {listed(ids)}" if len(ids) == 1 else f"buses {listed(ids, most=100)}"
