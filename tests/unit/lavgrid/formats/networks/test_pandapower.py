"""pandapower networks, as objects and as JSON, against pandapower's own power flow."""

import copy
import json
import random
import sys

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from numpy.testing import assert_allclose

from lavgrid import (
    Estimator,
    Switching,
    from_pandapower,
    pandapower_measurements,
    read_meters,
    read_network,
    read_snapshots,
)
from lavgrid.formats.account import collected
from lavgrid.formats.networks.pandapower.measurements import measurements_in
from lavgrid.formats.networks.pandapower.network import parse_pandapower
from lavgrid.formats.networks.pandapower.tables import net_in_json
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from support.paths import ROOT
from support.saved_files import count_refused, damaged, faults_of

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

OLD = ROOT / "tests" / "cases" / "old-pandapower"
CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


@pytest.fixture(scope="module")
def original():
    """One of each element, with gaps in the indices."""
    net = pp.create_empty_network(sn_mva=10)
    for index, kv in {5: 110, 2: 20, 9: 10, 30: 20, 31: 20, 40: 20, 41: 20}.items():
        pp.create_bus(net, kv, name=f"Süd {index}", index=index)
    pp.create_ext_grid(net, 5, 1.02, 10)
    pp.create_transformer3w(net, 5, 2, 9, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, 5, 40, "25 MVA 110/20 kV", tap_pos=-3, parallel=2)
    pp.create_line(net, 2, 30, 3, CABLE, parallel=2, index=7)
    pp.create_line(net, 2, 31, 4, CABLE, index=8)
    pp.create_line(net, 30, 31, 5, CABLE, index=9)
    pp.create_switch(net, 31, 9, "l", closed=False)
    pp.create_switch(net, 30, 31, "b", closed=False)
    pp.create_impedance(net, 40, 41, 0.01, 0.05, 25)
    pp.create_load(net, 30, 6, 2, scaling=0.8)
    pp.create_load(net, 9, 10, 3)
    pp.create_load(net, 9, 99, in_service=False)
    pp.create_sgen(net, 31, 2, -0.5)
    pp.create_gen(net, 41, 3, 1.05)
    pp.create_storage(net, 40, 1, 5)
    pp.create_motor(net, 40, 0.5, 0.85, efficiency_percent=90, loading_percent=80)
    pp.create_shunt(net, 30, -0.4, 0.01, step=2, max_step=3, vn_kv=21)
    pp.create_ward(net, 31, 0.3, 0.1, 0.2, 0.4)
    return net


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def solved(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10, calculate_voltage_angles=True)
    return (net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))).fillna(0)


def assert_power_flow(network, net, switching=None):
    topology, expected = Topology(network, switching), solved(net)
    places = topology.node[[network.find_bus(index) for index in expected.index]]
    assert_allclose(solve_power_flow(topology)[places], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["example_simple", "create_cigre_network_mv", "case89pegase"])
def test_a_bundled_network_gives_the_tools_power_flow(tmp_path, name):
    net = getattr(pandapower.networks, name)()
    pp.to_json(net, str(path := tmp_path / "net.json"))
    assert_power_flow(read_network(path), net)


@pytest.mark.parametrize(
    ("table", "cells"),
    [
        ("trafo", {}),
        ("trafo", {"tap_side": "lv", "tap_step_degree": 20.0}),
        ("trafo", {"tap_changer_type": "Ideal", "tap_step_degree": 2.0, "tap_step_percent": 0.0}),
        ("trafo", {"tap_changer_type": "Ideal"}),
        ("trafo", {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.7}),
        ("trafo3w", {"tap_side": "mv", "shift_lv_degree": 150.0}),
        ("trafo3w", {"tap_side": "lv", "tap_at_star_point": True, "tap_step_degree": 0.0}),
        ("trafo3w", {"tap_at_star_point": True}),
        ("trafo3w", {"tap_changer_type": None}),
        ("trafo3w", {"in_service": False}),
        ("switch", {"closed": True}),
        ("switch", {"closed": True, "z_ohm": 0.5}),
    ],
)
def test_every_element_gives_the_tools_power_flow(net, table, cells):
    for column, value in cells.items():
        net[table][column] = value
    assert_power_flow(from_pandapower(net), net)


@pytest.mark.parametrize(
    "options",
    [
        {"trafo_model": "pi"},
        {"trafo3w_losses": "mv"},
        {"trafo3w_losses": "star"},
        {"consider_line_temperature": True},
        {"switch_rx_ratio": 0.5},
        {"neglect_open_switch_branches": True},
    ],
    ids=str,
)
def test_a_networks_own_options_give_the_tools_power_flow(net, options):
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.0039
    net.switch.loc[1, ["closed", "z_ohm"]] = True, 0.5
    pp.set_user_pf_options(net, **options)
    assert_power_flow(parse_pandapower(pp.to_json(net)), net)


def test_a_three_winding_tap_of_version_2():
    network = read_network(OLD / "net.json")
    (snapshot,) = read_snapshots(OLD / "snapshot.jsonl")
    result = Estimator(network, read_meters(OLD / "meters.csv", network)).estimate(snapshot)
    assert result.estimate.vm_pu[1] == pytest.approx(0.919515, abs=1e-6)


@pytest.mark.parametrize("version", ["2.0.1", "2.6.0", "2.11.1"])
def test_a_file_gives_the_power_flow_of_the_version_that_saved_it(version):
    """They have a tap of three windings, an ideal phase shifter, and impedances by splines."""
    topology = Topology(read_network(path := OLD / f"solved-{version}.json"))
    rows = net_in_json(path.read_text()).results["res_bus"]
    expected = [r.number("vm_pu") * np.exp(1j * np.radians(r.number("va_degree"))) for r in rows]
    assert_allclose(solve_power_flow(topology)[topology.node[:7]], expected, rtol=0, atol=1e-8)


def test_a_file_of_version_1_is_refused():
    text = (OLD / "net.json").read_text().replace('"2.14.', '"1.6.')
    assert "before pandapower 2.0" in faults_of(parse_pandapower, text)[0].cause


def test_a_winding_without_impedance_is_the_limit_of_the_tools(net):
    net.trafo3w[["sn_mv_mva", "sn_lv_mva", "vkr_hv_percent", "vkr_mv_percent"]] = 63, 63, 0, 0
    net.trafo3w[["vk_hv_percent", "vk_mv_percent", "vk_lv_percent"]] = 6.0, 4.0, 10.0
    net.trafo3w[["vkr_lv_percent", "tap_side"]] = 0, "mv"
    topology = Topology(from_pandapower(net))
    net.trafo3w["vk_lv_percent"] = 9.9
    assert_allclose(solve_power_flow(topology)[topology.node[:7]], solved(net), atol=1e-3)


def test_what_is_not_read_is_named(net):
    net.line["length_ft"], net.trafo["tap_changer_type"] = 1000, None
    pp.create_poly_cost(net, 0, "gen", 1)
    pp.create_impedance(net, 40, 41, 0.01, 0.05, 25, rtf_pu=1, in_service=False)
    pp.set_user_pf_options(net, tdpf=True, enforce_q_lims=True)
    with collected() as accounts:
        from_pandapower(net)
    unused, remarks = accounts[0].unused, accounts[0].remarks()
    assert {"line.length_ft", "the table poly_cost", "the option enforce_q_lims"} < set(unused)
    assert "line.length_km" not in unused
    assert [remark.split(": ")[1].split()[0] for remark in remarks] == [
        *("trafo:0", "impedance:1", "tdpf")
    ]


def test_ids_and_names_are_the_sources(net):
    network = parse_pandapower(pp.to_json(net))
    assert network.buses.ids == ("5", "2", "9", "30", "31", "40", "41", "trafo3w:0")
    assert network.buses.names[0] == "Süd 5"
    assert network.branch_names[network.find_branch("30-2")] == "line:7"
    assert_power_flow(network, net)


def test_a_snapshot_switches_as_the_tool_does(net):
    network = from_pandapower(net)
    net.switch.loc[1, "closed"], net.line.loc[8, "in_service"] = True, False
    assert_power_flow(network, net, Switching(open=("line:8",), closed=("switch:1",)))


@pytest.mark.parametrize("closed", [False, True])
def test_a_snapshot_opens_or_closes_a_line_that_hangs_from_one_end(net, closed):
    network = from_pandapower(net)
    net.switch.loc[0, "closed"], net.line.loc[9, "in_service"] = True, closed
    assert_power_flow(network, net, Switching(**{"closed" if closed else "open": ("line:9",)}))


def measure(net):
    """Bus powers as pandapower's estimator takes them: as load, and without the shunts."""
    solved(net)
    power = net.res_bus[["p_mw", "q_mvar"]].copy()
    power.loc[30] -= net.res_shunt.loc[0, ["p_mw", "q_mvar"]]
    power.loc[31] -= net.res_ward.loc[0, ["p_mw", "q_mvar"]] - [0.3, 0.1]
    for bus in net.bus.index:
        pp.create_measurement(net, "v", "bus", net.res_bus.vm_pu[bus], 0.004, bus)
        pp.create_measurement(net, "p", "bus", power.p_mw[bus], 0.1, bus)
        pp.create_measurement(net, "q", "bus", power.q_mvar[bus], 0.1, bus)
    for kind, table, index, side, column in [
        ("p", "line", 7, "to", "p_to_mw"),
        ("q", "line", 8, 2, "q_from_mvar"),
        ("i", "line", 7, "from", "i_from_ka"),
        ("q", "line", 9, "from", "q_from_mvar"),
        ("p", "trafo", 0, "lv", "p_lv_mw"),
        ("q", "trafo3w", 0, "hv", "q_hv_mvar"),
        ("q", "trafo3w", 0, "mv", "q_mv_mvar"),
    ]:
        value = net[f"res_{table}"].loc[index, column]
        pp.create_measurement(net, kind, table, value, 0.01, index, side=side)


@pytest.mark.parametrize("as_json", [False, True])
def test_a_measurement_table_gives_the_tools_state(net, tmp_path, as_json):
    measure(net)
    pp.to_json(net, str(path := tmp_path / "net.json"))
    network = read_network(path) if as_json else from_pandapower(net)
    meters, snapshot = pandapower_measurements(path if as_json else net)
    assert list(read_meters(path, network)) == meters
    assert len(meters) == len(net.measurement)
    result = Estimator(network, meters).estimate(snapshot)
    assert (result.estimate.status, result.flags.bad) == ("ok", ())
    assert_allclose(result.estimate.vm_pu[:-1], net.res_bus.vm_pu, rtol=0, atol=1e-7)
    assert_allclose(result.estimate.va_deg[:-1], net.res_bus.va_degree, rtol=0, atol=1e-5)
    assert result.estimate.objective < 1e-4


@pytest.mark.parametrize("version", ["2.3.0", "2.4.0"])
def test_a_bus_measurement_has_the_sign_that_its_version_gave_it(net, version):
    pp.create_measurement(net, "p", "bus", 5, 0.1, 30)
    net.version = net.format_version = version
    (meter,), snapshot = pandapower_measurements(net)
    pp.convert_format(net)
    assert meter.scale * snapshot.values[meter.id] == -net.measurement.value[0]


def test_all_that_cannot_be_modelled_is_named(net, caplog):
    pp.create_xward(net, 31, 0, 0, 0, 0, 1, 1, 1)
    pp.create_measurement(net, "ia", "line", 1, 1, 7, side="to")
    from_pandapower(net), pandapower_measurements(net)
    assert "xward:0" in caplog.text
    assert "measurement:0 (ia of a line)" in caplog.text
    pp.create_tcsc(net, 30, 31, 1, -10, 1, 140)
    net.impedance["xtf_pu"], net.line.loc[8, "to_bus"], net.trafo["sn_mva"] = 1, 77, 0
    named = [fault.cause.split(": ")[0] for fault in faults_of(from_pandapower, net)]
    assert named == ["line:8", "trafo:0", "impedance:0", "tcsc:0"]


def test_no_module_that_a_file_names_is_imported(net):
    document = json.loads(pp.to_json(net))
    planted = {"_module": "colorsys", "_class": "rgb_to_hls", "_object": "{}"}
    document["_object"] |= {"extra": planted, "name": planted}
    document["_object"]["bus"]["_module"] = "colorsys"
    sys.modules.pop("colorsys", None)
    assert len(parse_pandapower(json.dumps(document)).buses) == 8
    assert "colorsys" not in sys.modules


@pytest.mark.filterwarnings("error::RuntimeWarning:lavgrid")
def test_damage_raises_nothing_but_input_errors(net):
    measure(net)
    document, rng = json.loads(pp.to_json(net)), random.Random(1)
    members = document["_object"]
    tables = [name for name in net if name[:4] != "res_" and len(getattr(net[name], "T", "")) > 0]
    tables = [name for name in tables if name in members and len(net[name])]
    document["_object"] = members = {name: members[name] for name in [*tables, "sn_mva", "f_hz"]}
    debris = [None, 0, -1, 1e14, 1e-320, 1e308, 10**400, float("nan"), "x", "\ud800", [], {}, True]

    def spoilt():
        name = rng.choice(tables)
        frame = json.loads(members[name]["_object"])
        cells = rng.choice([frame["index"], frame["columns"], *frame["data"] * 4])
        cells[rng.randrange(len(cells))] = rng.choice(debris)
        table = members[name] | {"_object": json.dumps(frame)}
        return json.dumps(document | {"_object": members | {name: table}})

    def read(text):
        parse_pandapower(text)
        measurements_in(net_in_json(text))

    cut = (copy.decode(errors="replace") for copy in damaged(json.dumps(document).encode(), 200, 1))
    assert 200 < count_refused(read, [*cut, *(spoilt() for _ in range(600))]) < 800
