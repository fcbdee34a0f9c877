"""The power flow against PYPOWER's."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.switching import Switching
from lavgrid.grid.topology import Topology
from support.pypower_cases import branches, network_of, solved


@pytest.mark.parametrize("name", ["case14", "case24_ieee_rts", "case57", "case118", "case300"])
def test_agrees_with_pypower(name):
    case = getattr(pypower, name)()
    voltage = solve_power_flow(Topology(network_of(case)))
    np.testing.assert_allclose(voltage, solved(case)[0], atol=1e-8, rtol=0)


def test_takes_other_load_and_generation_and_a_phase_shifter():
    case = pypower.case14()
    case["branch"][branches(case, (4, 7)), 9] = 5
    network = network_of(case)
    case["bus"][:, 2:4] *= 1.3
    case["gen"][:, 1] *= 0.5
    voltage = solve_power_flow(
        Topology(network), load=network.buses.load * 1.3, generation=network.generators.power / 2
    )
    np.testing.assert_allclose(voltage, solved(case)[0], atol=1e-8, rtol=0)


def test_each_island_has_a_slack_and_a_dead_bus_has_no_voltage():
    case = pypower.case14()
    cut = [(5, 6), (9, 10), (9, 14), (13, 14)]
    switching = Switching(open=tuple(f"{start}-{end}" for start, end in cut))
    voltage = solve_power_flow(Topology(network_of(case), switching))
    case["branch"][branches(case, *cut), 10] = 0
    case["bus"][[5, 13], 1] = 3, 4
    np.testing.assert_allclose(voltage[:13], solved(case)[0][:13], atol=1e-8, rtol=0)
    assert voltage[13] == 0


@pytest.mark.parametrize("ends", [[(4, 5)], [(1, 5)], [(7, 8)], [(6, 12), (12, 13), (10, 11)]])
def test_a_coupler_is_the_limit_of_a_short_line(ends):
    case = pypower.case14()
    couplers = branches(case, *ends)
    case["branch"][couplers, 2:5] = 0
    topology = Topology(network_of(case))
    variables = solve_power_flow(topology)
    case["branch"][couplers, 3] = 1e-7
    case["bus"][:, 7:9] = 1.07, 0  # PYPOWER must start with no voltage across the short lines.
    expected_voltage, expected_flow = solved(case, mismatch=1e-6)  # Rounding allows no less.
    voltage = topology.bus_voltage @ variables
    current = (topology.end_current @ variables)[: len(expected_flow)]
    flow = voltage[topology.network.branches.from_bus] * current.conj()
    np.testing.assert_allclose(voltage, expected_voltage, atol=1e-5)
    np.testing.assert_allclose(flow, expected_flow, atol=1e-4)
    assert not variables[~topology.used()].any()


def test_a_ring_of_couplers_delivers_every_load():
    case = pypower.case14()
    case["branch"][branches(case, (6, 12), (6, 13), (12, 13)), 2:5] = 0
    topology = Topology(network_of(case))
    variables = solve_power_flow(topology)
    power = (topology.bus_voltage @ variables) * (topology.bus_current @ variables).conj()
    np.testing.assert_allclose(power[8:], -topology.network.buses.load[8:], atol=1e-12)


@pytest.mark.parametrize("spoil", [0, np.nan, 1e-3 * np.exp(3j * np.arange(13))])
def test_falls_back_from_useless_starts(spoil):
    network = network_of(pypower.case14())
    stored = network.buses.voltage.copy()
    stored[1:] = spoil
    network = replace(network, buses=replace(network.buses, voltage=stored))
    voltage = solve_power_flow(Topology(network), start=np.zeros(14, complex))
    np.testing.assert_allclose(voltage, solved(pypower.case14())[0], atol=1e-8, rtol=0)


def test_a_load_beyond_collapse_has_no_solution():
    network = network_of(pypower.case14())
    assert solve_power_flow(Topology(network), load=network.buses.load * 10) is None


def test_an_island_of_one_bus_sits_at_its_setpoint():
    network = network_of(pypower.case14())
    voltage = solve_power_flow(Topology(network, Switching(open=network.branch_names)))
    assert abs(voltage[[0, 7, 13]]) == pytest.approx([1.06, 1.09, 0])
