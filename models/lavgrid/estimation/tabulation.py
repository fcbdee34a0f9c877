"""A result as tables of buses, branches and meters, computed only when they are asked for."""

import re
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lavgrid.bad_data.candidates import Linearisation
from lavgrid.bad_data.explanation import LEAST_REDUNDANCY
from lavgrid.dataframes import Column, Table
from lavgrid.estimation.refinement import Verification
from lavgrid.estimation.uncertainty import with_error_bars
from lavgrid.grid.flows import Flows, flows_in
from lavgrid.grid.network import Network
from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter import UNITS
from lavgrid.measurement.meter_set import NO_BRANCH, Meters
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.results import Estimate, Result
from lavgrid.solvers.problem import Fit, Problem

_PANDAPOWER_BRANCH = re.compile(r"(line|trafo|trafo3w|impedance|switch):([0-9]{1,18})(?::[hml]v)?")


class Solved(NamedTuple):
    """What a result keeps of its solve. It has no factors, which would make results large.

    Attributes:
        problem: With every meter that takes part at full weight.
        fit: Least squares on the meters that were believed.
        bad: By meter, those that were not.
        state: The published state.
    """

    problem: Problem
    fit: Fit
    bad: Mask
    state: Floats


@dataclass(eq=False)
class Tabulator:
    """Makes the tables of one result. Pickling computes the numbers, and leaves the model out.

    Attributes:
        meters: The user's own.
        estimate: The result's voltages.
        topology: The network in the snapshot's switching state.
        solved: None if there is no estimate.
        flows: The result's own, if it has them.
    """

    meters: Meters
    estimate: Estimate
    topology: Topology
    solved: Solved | None
    flows: Flows | None

    def __call__(self, result: Result) -> dict[str, Table]:
        flows, normalised = self._numbers
        return {
            "buses": _buses(result, self.meters.network, flows),
            "branches": _branches(result, self.meters.network, flows),
            "meters": _meters(result, self.meters, normalised),
        }

    def __getstate__(self) -> dict[str, Any]:
        return {"meters": self.meters, "_numbers": self._numbers}

    @cached_property
    def _numbers(self) -> tuple[Flows, Floats]:
        """The flows with their error bars, and each meter's normalised residual."""
        estimate, ratings = self.estimate, self.meters.network.limits.rating_mva
        flows = self.flows or flows_in(
            self.topology, estimate.vm_pu, estimate.va_deg, ratings, estimate.angle_references
        )
        if self.solved is None:
            return flows, np.full(len(self.meters), np.nan)
        problem, fit, bad, state = self.solved
        linear = Linearisation(problem, fit.state, bad)
        if self.flows is None:
            flows = with_error_bars(flows, Verification(problem, fit, linear, [], True), state)
        meters = problem.model.meters
        sign = np.sign(linear.residuals[meters.first_row]) * meters.polarity
        size = np.where(linear.meter_pivots > LEAST_REDUNDANCY, np.sqrt(linear.squares), np.nan)
        return flows, (size * np.where(meters.is_phasor, 1.0, sign))[: len(self.meters)]


def _buses(result: Result, network: Network, flows: Flows) -> Table:
    buses, estimate, flags = network.buses, result.estimate, result.flags
    base_kv = np.where(buses.base_kv > 0, buses.base_kv, np.nan)
    vm_sd = _or_unknown(estimate.vm_sd_pu, len(buses))
    notes = {
        "dead": flags.dead_buses,
        "unobservable": flags.unobservable_buses,
        "doubtful": flags.doubtful_buses,
        "pseudo": flags.pseudo_buses,
    }
    table: dict[str, Column] = {
        "bus": buses.ids,
        "name": buses.names or [""] * len(buses),
        "base_kv": base_kv,
        "vm_kv": estimate.vm_pu * base_kv,
        "vm_sd_kv": vm_sd * base_kv,
        "vm_pu": estimate.vm_pu,
        "vm_sd_pu": vm_sd,
        "va_deg": estimate.va_deg,
        "va_sd_deg": _or_unknown(estimate.va_sd_deg, len(buses)),
        **_powers(flows, len(buses), at_buses=True),
        "angle_reference": estimate.angle_references or [""] * len(buses),
        "notes": _notes(buses.ids, notes),
    }
    # The star point of a transformer is no bus in the source's own tables.
    shown = np.delete(np.arange(len(buses)), buses.internal) if buses.internal else slice(None)
    return {name: _array(column)[shown] for name, column in table.items()}


def _branches(result: Result, network: Network, flows: Flows) -> Table:
    names, flags, ids = network.branch_names, result.flags, _array(network.buses.ids)
    notes = {
        "suspect": flags.suspect_branches,
        "assumed": flags.assumed_branches,
        "overruled": flags.overruled,
    }
    table: dict[str, Column] = {
        "branch": names,
        "from_bus": ids[network.branches.from_bus],
        "to_bus": ids[network.branches.to_bus],
        **_powers(flows, len(names), at_buses=False),
        "loss_mw": flows.p_from_mw + flows.p_to_mw,
        "notes": _notes(names, notes),
    }
    if names and all(found := [_PANDAPOWER_BRANCH.fullmatch(name) for name in names]):
        table["element"] = [parts[1] for parts in found if parts]
        table["element_index"] = np.array([int(parts[2]) for parts in found if parts])
    return {name: _array(column) for name, column in table.items()}


def _meters(result: Result, meters: Meters, normalised: Floats) -> Table:
    flags, residuals, network = result.flags, result.residuals, meters.network
    assert residuals is not None
    (reading, reading_angle), (estimate, angle) = residuals.measured.T, residuals.estimated.T
    sigma, branches = np.array([meter.sigma for meter in meters], float), network.branch_names
    notes = {
        "bad": tuple(bad.id for bad in flags.bad),
        "ambiguous": tuple(name for group in flags.ambiguous for name in group),
        "jumped": flags.jumped,
        "missing": meters.names(np.isnan(reading)),
        "unused": meters.names(~meters.in_use),
        "critical": flags.critical,
        "leverage": flags.leverage,
    }
    table: dict[str, Column] = {
        "meter": meters.ids,
        "kind": meters.kind,
        "bus": _array(network.buses.ids)[meters.bus],
        "branch": ["" if k == NO_BRANCH else branches[k] for k in meters.branch.tolist()],
        "unit": [meter.unit or UNITS[meter.kind][0] for meter in meters],
        "reading": reading,
        "estimate": estimate,
        # An angle's difference is taken the short way round, as `sigmas` has it.
        "residual": np.where(meters.kind == "va", residuals.sigmas * sigma, reading - estimate),
        "sigma": sigma,
        "residual_sigmas": residuals.sigmas,
        "normalised_residual": np.where(np.isnan(residuals.sigmas), np.nan, normalised),
        "notes": _notes(meters.ids, notes),
    }
    if meters.is_phasor.any():
        table |= {"reading_angle": reading_angle, "estimate_angle": angle}
    return {name: _array(column) for name, column in table.items()}


def _powers(flows: Flows, count: int, at_buses: bool) -> dict[str, Floats]:
    names = (field.name for field in fields(flows)[1:] if ("injected" in field.name) == at_buses)
    return {name: _or_unknown(getattr(flows, name), count) for name in names}


def _or_unknown(values: Floats | None, count: int) -> Floats:
    return np.full(count, np.nan) if values is None else values


def _notes(ids: tuple[str, ...], named: dict[str, tuple[str, ...]]) -> list[str]:
    """For each id, the words that apply to it, separated by spaces."""
    words: dict[str, str] = {}
    for word, names in named.items():
        for name in dict.fromkeys(names):
            words[name] = f"{words[name]} {word}" if name in words else word
    return [words.get(name, "") for name in ids]


def _array(column: Column) -> np.ndarray[Any, Any]:
    """Numbers as they are, and text as objects."""
    is_numeric = isinstance(column, np.ndarray) and column.dtype.kind in "fi"
    return np.asarray(column, None if is_numeric else object)
