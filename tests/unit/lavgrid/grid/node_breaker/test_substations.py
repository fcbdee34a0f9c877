"""The topology processor, against pypowsybl's."""

import numpy as np
import pypowsybl
import pytest
from numpy.testing import assert_allclose

from lavgrid import InputError, Switching
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.switching import resolve
from lavgrid.grid.topology import Topology
from support.substations import Model, ieee14, with_substations


@pytest.fixture(scope="module")
def small():
    return ieee14()


def assert_same_power_flow(model, toggled):
    topology, truth = Topology(model.network, model.switching(*toggled)), model.voltages()
    ours = solve_power_flow(topology)[topology.node]
    assert_allclose(ours[[*map(model.network.find_bus, truth.index)]], truth, atol=1e-8)


def test_random_switchings_of_two_thousand_switches_give_pypowsybls_power_flow():
    model, rng = (
        Model(with_substations(pypowsybl.network.create_ieee118())),
        np.random.default_rng(0),
    )
    assert len(model.filed) > 2000
    compared = 0
    for _ in range(20):
        if model.solve(*(toggled := model.random_toggles(rng, 12))):
            assert_same_power_flow(model, toggled)
            compared += 1
    assert compared >= 15


def test_two_lines_feed_each_other_through_a_middle_breaker_alone(small):
    toggled = ["B4_0A_CB", "B4_0C_CB"]
    assert small.solve(*toggled)
    assert_same_power_flow(small, toggled)
    topology, find = Topology(small.network, small.switching(*toggled)), small.network.find_bus
    assert topology.node[find("B4_2")] == topology.node[find("B4_3")] != find("B4_BAR1")


def test_the_buses_are_the_busbar_sections_and_then_the_junctions(small):
    ids, bars = small.network.buses.ids, small.grid.get_busbar_sections().index
    assert set(ids[: len(bars)]) == set(bars)
    assert {name.split("_")[0] for name in ids[len(bars) :]} == {"B4", "B8", "B12"}


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ([], ["L1-2-1_B1_D1", "L1-2-1_B1_D2"], True),
        ([], ["B4_0B_CB"], True),
        (["L1-2-1_B1_CB"], ["L1-2-1_B1_D1"], True),
        (["B2_COUPLER_CB"], ["B2_COUPLER_DA", "B2_COUPLER_DB"], True),
        ([], ["B2_COUPLER_CB"], False),
        ([], ["B3-L1_CB"], False),
        (["L1-2-1_B1_CB"], ["L1-2-1_B2_CB"], False),
        (["B2_COUPLER_CB"], ["B2_COUPLER_CB", "B2-L1_D1", "B2-L1_D2"], False),
    ],
)
def test_the_fingerprint_is_that_of_the_electrical_topology(small, one, other, same):
    first, second = (resolve(small.network, small.switching(*each)) for each in (one, other))
    assert (first.fingerprint == second.fingerprint) == same


def test_a_line_opened_by_name_is_the_line_with_both_breakers_open(small):
    by_switches = small.switching("L1-2-1_B1_CB", "L1-2-1_B2_CB")
    states = [resolve(small.network, each) for each in (by_switches, Switching(("L1-2-1",)))]
    assert states[0].fingerprint == states[1].fingerprint


@pytest.mark.parametrize(
    ("switching", "message"),
    [
        (Switching(open=("CB9",)), "open.*no branch or switch 'CB9'"),
        (Switching(uncertain=("CB9",)), "uncertain.*no branch or switch 'CB9'"),
        (Switching(("B3-L1_CB",), ("B3-L1_CB",)), "switch B3-L1_CB is listed as both"),
        (Switching(open_ends={"L1-2-1": "B3_BAR1"}), "does not end at bus B3_BAR1"),
    ],
)
def test_a_switching_that_does_not_fit_is_refused(small, switching, message):
    with pytest.raises(InputError, match=message):
        resolve(small.network, switching)
