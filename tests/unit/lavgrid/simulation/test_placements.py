"""Placements have the meters that they promise, and observe the network."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid.errors import InputError
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.simulation import PLACEMENTS, place_meters
from support.pypower_cases import network_of


def ieee14_with_couplers_and_a_dead_bus():
    network = network_of(pypower.case14())
    names = np.array(network.branch_names)
    branches = replace(
        network.branches,
        impedance=network.branches.impedance * ~np.isin(names, ("6-12", "6-13", "12-13")),
        in_service=~np.isin(names, ("9-14", "13-14")),
    )
    return replace(network, branches=branches)


def blind_directions(meters):
    """The directions of the state in which no reading changes, by finite differences."""
    topology = Topology(meters.network)
    model, point = AcModel(topology, meters), solve_power_flow(topology)
    steps = 1e-6 * np.eye(topology.size)[topology.used(meters.branch)]
    jacobian = [model.measure(point + h) - model.measure(point - h) for h in (*steps, *1j * steps)]
    return len(jacobian) - np.linalg.matrix_rank(np.array(jacobian) / 2e-6, tol=1e-6)


@pytest.mark.parametrize("placement", PLACEMENTS)
@pytest.mark.parametrize("share", [0, 0.4])
@pytest.mark.parametrize(
    "network", [network_of(pypower.case57()), ieee14_with_couplers_and_a_dead_bus()]
)
def test_any_share_observes_the_network(network, share, placement):
    for seed in range(3):
        meters = place_meters(network, placement, share=share, seed=seed)
        # Without a phasor, nothing sees all angles turn together.
        assert blind_directions(meters) == (1 if placement in ("scada", "thin") else 0)


@pytest.mark.parametrize(
    ("placement", "kinds"),
    [
        ("scada", {"vm": 57, "p": 57 + 2 * 80, "q": 57 + 2 * 80}),
        ("pmu", {"v_phasor": 57, "i_phasor": 2 * 80}),
    ],
)
def test_a_full_placement_meters_each_bus_and_branch_end_once(placement, kinds):
    meters = place_meters(network_of(pypower.case57()), placement)
    assert Counter(meters.kind.tolist()) == kinds
    assert len(set(zip(meters.kind, meters.bus, meters.branch, strict=True))) == len(meters)


def test_the_share_is_met():
    network = network_of(pypower.case118())
    scada = place_meters(network, "scada", share=0.5)
    assert (scada.kind != "q").sum() == (2 * 118 + 2 * 186) / 2
    assert (place_meters(network, "pmu", share=0.5).kind == "v_phasor").sum() == 59
    assert (place_meters(network, "mixed").kind == "v_phasor").sum() == 24


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_the_seed_decides(placement):
    network = network_of(pypower.case57())
    first, again, other = (place_meters(network, placement, share=0.5, seed=s) for s in (1, 1, 2))
    assert first.ids == again.ids != other.ids


@pytest.mark.parametrize("wrong", [{"share": 50}, {"share": np.nan}, {"placement": "rtu"}])
def test_a_wrong_argument_is_named(wrong):
    with pytest.raises(InputError, match=f"field {next(iter(wrong))}"):
        place_meters(network_of(pypower.case14()), **wrong)
