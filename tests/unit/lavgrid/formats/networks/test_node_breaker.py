"""Switches, devices and measurements under the ids of CGMES and pandapower files."""

import re
import zipfile

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from numpy.testing import assert_allclose

from lavgrid import (
    Estimator,
    InputError,
    Snapshot,
    Switching,
    from_pandapower,
    pandapower_measurements,
    read_meters,
    read_network,
)
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from support.commands import CASES
from support.saved_files import count_refused, damaged
from support.substations import ieee14

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")

ANALOG = """<cim:Analog rdf:ID="_{0}">
<cim:Measurement.measurementType>{1}</cim:Measurement.measurementType>
<cim:Measurement.unitSymbol rdf:resource="http://iec.ch/cim#UnitSymbol.{2}"/>
<cim:Measurement.unitMultiplier rdf:resource="http://iec.ch/cim#UnitMultiplier.{3}"/>
<cim:Measurement.Terminal rdf:resource="#_{4}"/><cim:Analog.maxValue>300</cim:Analog.maxValue>
<cim:Analog.positiveFlowIn>{5}</cim:Analog.positiveFlowIn></cim:Analog>"""
ACCURACY = """<cim:AnalogValue rdf:ID="_v"><cim:AnalogValue.Analog rdf:resource="#_P"/>
<cim:MeasurementValue.sensorAccuracy>0.5</cim:MeasurementValue.sensorAccuracy></cim:AnalogValue>"""


@pytest.fixture(scope="module")
def cgmes(tmp_path_factory):
    model, folder = ieee14(), tmp_path_factory.mktemp("cgmes")
    assert model.solve()
    zipfile.ZipFile(model.grid.save_to_binary_buffer("CGMES")).extractall(folder)
    network = read_network(folder, node_breaker=True)
    terminal = {place: name for name, place in network.equipment.terminals.items()}
    analogs = [
        ("V", "LineToLineVoltage", "V", "k", terminal["B2_BAR1", 1], "true"),
        ("P", "ThreePhaseActivePower", "W", "M", terminal["L2-3-1", 2], "true"),
        ("Q", "ThreePhaseReactivePower", "VAr", "k", terminal["L2-3-1", 2], "false"),
        ("Load", "ThreePhaseActivePower", "W", "M", terminal["B3-L1", 1], "true"),
        ("Hertz", "Frequency", "Hz", "none", terminal["B2_BAR1", 1], "true"),
        ("Breaker", "LineCurrent", "A", "none", terminal["B3-L1_CB", 1], "true"),
    ]
    (profile,) = folder.glob("*EQ*")
    added = "".join(ANALOG.format(*each) for each in analogs) + ACCURACY
    profile.write_text(profile.read_text().replace("</rdf:RDF>", added + "</rdf:RDF>"))
    return folder, network


def test_cgmes_switches_busbars_and_nodes_keep_their_ids(cgmes):
    (folder, network), model = cgmes, ieee14()
    toggled = ["B2_COUPLER_CB", "B2-L1_D1", "B2-L1_D2", "L6-13-1_B6_CB", "B4_0A_CB", "B4_0C_CB"]
    assert model.solve(*toggled)
    topology = Topology(network, model.switching(*toggled))
    bars, lines = model.grid.get_busbar_sections(), model.grid.get_lines()
    node = topology.node[[*map(network.find_bus, bars.index)]]
    assert len({*zip(node, bars.bus_id, strict=True)}) == len({*node}) == bars.bus_id.nunique()
    closed = topology.closed[[*map(network.find_branch, lines.index)]]
    assert closed.tolist() == (lines.connected1 & lines.connected2).tolist()
    assert topology.network.buses.load[network.find_bus("B2_BAR1")].real == pytest.approx(0.217)
    nodes = re.findall(r'ConnectivityNode rdf:ID="_([^"]*)', next(folder.glob("*EQ*")).read_text())
    junctions = network.buses.ids[network.substations.sections :]
    assert junctions
    assert {*junctions} <= {*nodes}


def test_cgmes_analogs_become_meters_with_their_units_and_signs(cgmes, caplog):
    (folder, network), model = cgmes, ieee14()
    meters = read_meters(folder, network)
    assert meters.ids == ("V", "P", "Q", "Load")
    assert meters[1].sigma == pytest.approx(0.5)
    assert re.search("left out: Hertz .*Frequency.*Breaker .*is a switch", caplog.text)
    assert "usual sigma: V, Q, Load" in caplog.text
    assert model.solve()
    line, kv = model.grid.get_lines().loc["L2-3-1"], model.grid.get_busbar_sections().v
    values = {"V": kv["B2_BAR1"], "P": line.p2, "Q": -1000 * line.q2, "Load": 0.7 * 94.2}
    expected = [abs(model.voltages()["B2_BAR1"]), line.p2 / 100, line.q2 / 100, -0.7 * 0.942]
    assert_allclose(meters.rows(Snapshot(values)), expected)
    assert [(m.equipment, m.side) for m in meters][1::2] == [("L2-3-1", 2), ("B3-L1", 1)]


def test_damaged_analogs_are_read_or_refused(cgmes, tmp_path):
    head = '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="cim#">'
    analog = ANALOG.format("P", "ThreePhaseActivePower", "W", "M", "B3-L1", "true")

    def read(content):
        (tmp_path / "EQ.xml").write_bytes(content)
        return read_meters(tmp_path, cgmes[1])

    text = f"{head}{analog}{ACCURACY}</rdf:RDF>".encode()
    assert read(text).ids == ("P",)
    assert count_refused(read, damaged(text, 150, seed=0)) > 0


@pytest.fixture(scope="module")
def substations():
    return pandapower.networks.example_multivoltage()


def test_pandapower_switches_of_every_kind_give_its_power_flow(substations):
    net, rng = substations, np.random.default_rng(0)
    net.xward.in_service = False
    network, filed = from_pandapower(net, node_breaker=True), net.switch.closed.copy()
    assert network.buses.ids[: len(net.bus)] == tuple(map(str, net.bus.index))
    ends = net.switch.index[net.switch.et != "b"]
    for _ in range(4):
        toggled = filed.index.isin([*rng.choice(net.switch.index[30:], 2), rng.choice(ends), 1])
        net.switch.closed = filed ^ toggled
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        names = [[f"switch:{n}" for n in filed.index[toggled & state]] for state in (filed, ~filed)]
        topology, truth = Topology(network, Switching(*map(tuple, names))), net.res_bus.vm_pu
        ours = abs(solve_power_flow(topology)[topology.node])[: len(truth)]
        assert_allclose(ours[truth.notna()], truth.dropna(), atol=1e-7)


@pytest.mark.parametrize("node_breaker", [False, True])
def test_pandapower_measurements_on_devices_sum_at_their_bus(node_breaker):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 8, 0.4, 0.3, 0, 0.3)
    pp.create_switch(net, 1, 0, "l")
    pp.create_loads(net, [1, 1], [3, 1], [1, 0.5])
    pp.create_sgen(net, 1, 2, 0.3)
    pp.create_ward(net, 1, 0.2, 0.1, 0.3, 0.4)
    pp.create_shunt(net, 1, -0.8)
    pp.runpp(net, numba=False)
    pp.create_measurement(net, "v", "bus", 1.0, 0.001, 0)
    for table in ("load", "sgen", "ward", "shunt", "ext_grid"):
        for index, row in net[f"res_{table}"].iterrows():
            pp.create_measurement(net, "p", table, row.p_mw, 0.01, index)
            pp.create_measurement(net, "q", table, row.q_mvar, 0.01, index)
    net.load.p_mw = 0.0
    meters, snapshot = pandapower_measurements(net)
    result = Estimator(from_pandapower(net, node_breaker=node_breaker), meters).estimate(snapshot)
    assert_allclose(result.estimate.vm_pu, net.res_bus.vm_pu, atol=1e-7)
    assert (result.estimate.degrees_of_freedom, result.flags.bad) == (3, ())
    assert result.estimate.chi_square == pytest.approx(0, abs=1e-6)


def test_a_branch_cannot_be_closed_past_its_open_switches():
    network = read_network(CASES / "node-breaker" / "grid-L2-open.xiidm", node_breaker=True)
    assert Topology(network, Switching(closed=("A_CB_L2", "L2"))).closed.all()
    with pytest.raises(InputError, match="switches keep branch L2 open"):
        Topology(network, Switching(closed=("L2",)))
