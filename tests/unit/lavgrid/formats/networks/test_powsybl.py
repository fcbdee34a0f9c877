"""RAW, XIIDM and CGMES files, against the power flow of pypowsybl."""

import io
import re
import zipfile

import numpy as np
import pypowsybl
import pytest
from numpy.testing import assert_allclose

from lavgrid import Estimator, Meter, Snapshot, Switching, read_network
from lavgrid.formats.networks.powsybl.files import parse_raw, parse_ucte, parse_xiidm
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from support.paths import ROOT
from support.saved_files import SAVES, count_refused, damaged, faults_of

EXACT = pypowsybl.loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-11"},
)
RAW = """0, 50.0, 33, 0, 0, 50.0 / Three voltages
One of each element
that has a place in the circuit
40,'Süd, 1/A', 220.0, 3, 1, 1, 1, 1.02, 0.0
7,'Mid', 110.0, 1, 1, 1, 1, 1.0, 0.0
3,'Low', 20.0, 1, 1, 1, 1, 1.0, 0.0
12,'Far', 115.0, 1, 1, 1, 1, 1.0, 0.0
0 / END OF BUS DATA
3,'1', 1, 1, 1, 8.0, 2.0, 0, 0, 0, 0, 1, 1
12,'1', 1, 1, 1, 30.0, 9.0, 0, 0, 0, 0, 1, 1
0 / END OF LOAD DATA
3,'1', 1, 0.1, 2.0
0 / END OF FIXED SHUNT DATA
40,'1', 38.0, 0, 99, -99, 1.02, 0, 100, 0, 1, 0, 0, 1, 1, 100, 999, 0, 1, 1
0 / END OF GENERATOR DATA
7, 12,'A', 0.01, 0.1, 0.04, 0, 0, 0, 0.001, 0.01, 0, -0.02, 1, 1, 0, 1, 1
7, 12,'B2', 0.02, 0.2, 0.02, 0, 0, 0, 0, 0, 0, 0, 1, 1, 0, 1, 1
0 / END OF BRANCH DATA
40, 7, 3,'1', 1, 1, 1, 0.001, -0.004, 2,'Star', 1, 1, 1
0.002, 0.08, 50, 0.003, 0.06, 50, 0.004, 0.12, 50, 1.0, 0.0
1.03, 0, 0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0
0.99, 0, 0, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0
1.0, 0, 30, 0, 0, 0, 0, 0, 1.1, 0.9, 1.1, 0.9, 33, 0, 0, 0
40, 12, 0,'T1', 2, 1, 1, 0.001, -0.003, 2,'Shifter', 1, 1, 1
0.003, 0.15, 50
225.0, 0, 3, 0, 0, 0, 0, 0, 250, 190, 1.1, 0.9, 33, 0, 0, 0
113.0, 0
0 / END OF TRANSFORMER DATA
0 / END OF AREA DATA
0 / END OF TWO-TERMINAL DC DATA
0 / END OF VSC DATA
0 / END OF IMPEDANCE CORRECTION DATA
0 / END OF MULTI-TERMINAL DC DATA
0 / END OF MULTI-SECTION LINE DATA
0 / END OF ZONE DATA
0 / END OF INTER-AREA TRANSFER DATA
0 / END OF OWNER DATA
0 / END OF FACTS DATA
12, 1, 0, 1, 1.05, 0.95, 0, 100, ' ', 5.0, 2, 5.0
0 / END OF SWITCHED SHUNT DATA
0 / END OF GNE DATA
0 / END OF INDUCTION MACHINE DATA
Q
"""


def edited(old, new, text=RAW):
    assert text.count(old) == 1
    return text.replace(old, new)


def solved(source):
    """The voltages in per unit, by the id of the bus."""
    assert pypowsybl.loadflow.run_ac(source, EXACT)[0].status.name == "CONVERGED"
    buses = source.get_bus_breaker_view_buses()
    kv = source.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return (buses.v_mag / kv * np.exp(1j * np.radians(buses.v_angle))).dropna()


def assert_voltages(network, voltage, expected):
    """Each tool has its own reference bus in each island."""
    places = [network.find_bus(name) for name in expected.index]
    turn, island = voltage[places] / expected.to_numpy(), Topology(network).island[places]
    first = np.unique(island, return_index=True, return_inverse=True)
    assert_allclose(turn, np.exp(1j * np.angle(turn[first[1]][first[2]])), rtol=0, atol=1e-7)


def power_flow(network, switching=None):
    topology = Topology(network, switching)
    return solve_power_flow(topology)[topology.node]


def assert_raw_power_flow(network, text):
    source = pypowsybl.network.load_from_string("case.raw", text)
    # The tool lets go of a swing bus's voltage if its generator has no reactive range.
    source.update_generators(id=source.get_generators().index[0], voltage_regulator_on=True)
    expected = solved(source)
    assert_voltages(network, power_flow(network), expected.rename(lambda name: name[1:]))


@pytest.mark.parametrize("name", ["IEEE_14_bus", "IEEE_14_bus_delimiter", "IEEE_57_bus"])
def test_a_raw_sample_gives_the_tools_power_flow(shared_data, name):
    path = shared_data / "powsybl" / f"{name}.raw"
    network = read_network(path)
    assert network.buses.ids == tuple(map(str, range(1, len(network.buses) + 1)))
    assert_raw_power_flow(network, path.read_text())


def test_substations_of_version_35_keep_the_bus_numbers(shared_data):
    names = ("IEEE_14_bus", "IEEE_14_bus_nodeBreaker_rev35")
    plain, detailed = (read_network(shared_data / "powsybl" / f"{name}.raw") for name in names)
    assert (detailed.buses.ids, detailed.buses.names) == (plain.buses.ids, plain.buses.names)
    assert_allclose(power_flow(detailed), power_flow(plain), atol=1e-10)


def test_a_switching_device_of_version_35_is_a_coupler(shared_data):
    text = (shared_data / "powsybl" / "IEEE_14_bus_nodeBreaker_rev35.raw").read_text()
    end = "0 / END OF SYSTEM SWITCHING"
    network = parse_raw(
        edited(end, f"12, 14, '@1', 0.0001, {'0, ' * 12}0, 1, 1, 2, 'S'\n{end}", text)
    )
    apart, joined = (power_flow(network, Switching(closed=c)) for c in ((), ("12-14-@1",)))
    assert abs(apart[11] - apart[13]) > 0.01
    assert joined[11] == joined[13]


def test_every_element_of_a_raw_file_under_its_own_names():
    network = parse_raw(RAW)
    assert network.base_mva == 50
    assert network.buses.ids == ("40", "7", "3", "12", "T:40:7:3:1")
    assert network.buses.names[:2] == ("Süd, 1/A", "Mid")
    assert {"7-12-A", "7-12-B2", "40-12", "3-T:40:7:3:1"} < set(network.branch_names)
    assert_allclose(network.branches.impedance[network.find_branch("12-7-B2")], 0.02 + 0.2j)
    shifter = network.find_branch("40-12-T1")
    assert_allclose(network.branches.ratio[shifter], (225 / 220) / (113 / 115))
    assert_raw_power_flow(network, RAW)


@pytest.mark.parametrize("mode", "012")
def test_a_switched_shunt_keeps_a_value_between_its_steps(mode):
    text = edited("12, 1, 0, 1, 1.05", f"12, {mode}, 0, 1, 1.05", edited("' ', 5.0", "' ', 6.5"))
    change = parse_raw(text).buses.shunt - parse_raw(RAW).buses.shunt
    assert_allclose(change * 50, [0, 0, 0, 1.5j, 0], atol=1e-9)


@pytest.mark.parametrize("how", ["utf-16", "windows", "cr", "bom", "no-last-end"])
def test_however_a_raw_file_is_saved(tmp_path, how):
    (path := tmp_path / "CASE.RAW").write_bytes(SAVES[how](RAW.replace(", 0", ",\xa00")))
    assert read_network(path).fingerprint == parse_raw(RAW).fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited("50.0, 33", "50.0, 30"), "line 1, field REV: only versions 32 to 35"),
        (
            edited("0 / END OF FACTS", "'UPFC', 7, 12, 1\n0 /"),
            "line 38: FACTS device UPFC: a device in series",
        ),
        (edited("190, 1.1, 0.9, 33, 0", "190, 1.1, 0.9, 33, 1"), "line 26, field TAB"),
        (edited("225.0", "0"), "line 26, field WINDV: transformer 40-12-T1"),
        (edited("7, 12,'B2'", "7, 99,'B2'"), "line 17, field J: there is no bus 99"),
        (edited("3,'1', 1, 0.1", "99,'1', 1, 0.1"), "line 12, field I: there is no bus 99"),
        (edited("'Low', 20.0", "'Low', 1e300"), "line 6, field BASKV"),
        (edited("1.0, 0, 30,", "1.0, 0, Infinity,"), "line 23, field ANG"),
        (RAW[: RAW.index("0 / END OF BRANCH")], "breaks off in its branch data"),
    ],
    ids=lambda _: "",
)
def test_what_a_raw_file_cannot_give_is_named(text, message):
    assert message in "\n".join(map(str, faults_of(parse_raw, text)))


def injections(source):
    """The MVA that the tool's solution injects at each bus, other than by shunts."""
    power = dict.fromkeys(source.get_bus_breaker_view_buses().index, 0j)
    kinds = "generators loads static_var_compensators vsc_converter_stations lcc_converter_stations"
    for kind in kinds.split():
        for row in getattr(source, f"get_{kind}")(all_attributes=True).fillna(0).itertuples():
            power[row.bus_breaker_bus_id] -= complex(row.p, row.q)
    return power


def assert_estimate(network, source):
    """From the tool's injections and magnitudes, and the power that balances its slack bus."""
    expected, meters, values = solved(source), [], {}
    results = pypowsybl.loadflow.run_ac(source, EXACT)  # Its parts are freed with it.
    merged = source.get_bus_breaker_view_buses().bus_id
    power = injections(source)
    for row in source.get_boundary_lines().itertuples():
        if not row.paired:
            power[f"{row.Index}:boundary"] = -complex(row.p0, row.q0)
    for slack in (slack for island in results for slack in island.slack_bus_results):
        power[merged.index[merged == slack.id][0]] += slack.active_power_mismatch
    for bus, mva in power.items():
        values |= {f"p {bus}": mva.real, f"q {bus}": mva.imag}
    flows = [
        (name, row[f"bus_breaker_bus{side}_id"], kind, row[f"{kind}{side}"])
        for table in (source.get_lines, source.get_2_windings_transformers)
        for name, row in table(all_attributes=True).iterrows()
        for side in "12"
        for kind in "pq"
    ]
    values |= {f"vm {bus}": abs(voltage) for bus, voltage in expected.items()}
    for name in values:
        kind, bus = name.split(" ", 1)
        meters.append(Meter(name, kind, bus, 0.001 if kind == "vm" else 0.01))
    for number, (name, bus, kind, value) in enumerate(flows):
        meters.append(Meter(str(number), kind, bus, 0.01, branch=name))
        values[str(number)] = value
    estimator = Estimator(network, meters)
    result = estimator.estimate(Snapshot(values), wait=False)
    estimate = result.estimate
    assert (estimate.status, result.flags.bad) == ("ok", ())
    assert_voltages(network, estimate.vm_pu * np.exp(1j * np.radians(estimate.va_deg)), expected)


def cgmes(source):
    archive = zipfile.ZipFile(source.save_to_binary_buffer("CGMES"))
    return {name: archive.read(name).decode() for name in archive.namelist()}


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize(
    "name",
    [
        "ieee30",
        "micro_grid_be_network",
        "micro_grid_nl_network",
        "four_substations_node_breaker_network",
        "eurostag_tutorial_example1_with_tie_lines_and_areas",
    ],
)
def test_an_xiidm_file_gives_the_tools_state(tmp_path, name):
    source = getattr(pypowsybl.network, f"create_{name}")()
    source.save(path := tmp_path / "grid.xiidm", "XIIDM")
    assert_estimate(read_network(path), pypowsybl.network.load(path))


@pytest.mark.parametrize("name", ["ieee57", "four_substations_node_breaker_network", "raw"])
def test_a_cgmes_model_gives_the_tools_state(tmp_path, name):
    if name == "raw":
        source = pypowsybl.network.load_from_string("case.raw", RAW.replace("115.0", "110.0"))
    else:
        source = getattr(pypowsybl.network, f"create_{name}")()
    (path := tmp_path / "grid.zip").write_bytes(zipped(cgmes(source)))
    assert_estimate(read_network(path), pypowsybl.network.load(path))


def test_a_switch_opens_as_in_the_tool():
    source = pypowsybl.network.create_four_substations_node_breaker_network()
    solved(source)
    network = parse_xiidm(source.save_to_string("XIIDM"))
    assert network.buses.names[network.find_bus("S1VL2_0")] == "S1VL2_BBS1"
    source.open_switch("S1VL2_SHUNT_BREAKER")
    voltage = power_flow(network, Switching(open=("S1VL2_SHUNT_BREAKER",)))
    parted = source.get_shunt_compensators(all_attributes=True).bus_breaker_bus_id
    expected = solved(source).filter(like="S1").drop(parted)  # It keeps its last voltage.
    assert_voltages(network, voltage, expected)
    assert np.count_nonzero(voltage == 0) == 1


def test_cgmes_as_a_folder_or_in_nested_archives(tmp_path):
    profiles = cgmes(pypowsybl.network.create_ieee9())
    (folder := tmp_path / "model").mkdir()
    for name, text in profiles.items():
        (folder / name).write_text(text)
    inner = {f"a/{name}.zip": zipped({name: text}) for name, text in profiles.items()}
    (nested := tmp_path / "model.zip").write_bytes(zipped(inner | {"__MACOSX/._a.xml": "junk"}))
    assert read_network(folder).fingerprint == read_network(nested).fingerprint
    assert "the folder or zip" in faults_of(read_network, folder / name)[0].cause


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: re.sub(r"(?<=cim:)ACLineSegment\b(?!\.)", "Wire", text, count=2),
            "this Wire",
        ),
        (lambda text: "" if "<cim:TopologicalNode " in text else text, "is missing"),
        (lambda text: text.replace("<rdf:RDF", "<!DOCTYPE a><rdf:RDF"), "DOCTYPE"),
    ],
    ids=["unknown", "no topology", "entities"],
)
def test_equipment_that_the_tool_passes_over_is_named(tmp_path, change, message):
    profiles = {
        name: change(text) for name, text in cgmes(pypowsybl.network.create_ieee9()).items()
    }
    (path := tmp_path / "grid.zip").write_bytes(zipped({n: t for n, t in profiles.items() if t}))
    assert message in faults_of(read_network, path)[0].cause


def test_earthing_does_not_refuse_a_cgmes_model(caplog):
    network = read_network(ROOT / "tests/cases/cgmes/petersen.zip")
    assert len(network.branches) == 2
    assert "Earthing carries no balanced current, and is left out: COIL" in caplog.text


def test_unknown_cgmes_equipment_that_is_out_of_service_is_left_out(tmp_path, caplog):
    with zipfile.ZipFile(ROOT / "tests/cases/cgmes/petersen.zip") as archive:
        profiles = {n: archive.read(n).decode().replace("Petersen", "") for n in archive.namelist()}
    (path := tmp_path / "grid.zip").write_bytes(zipped(profiles))
    assert "COIL: this Coil cannot be modelled" in faults_of(read_network, path)[0].cause
    state = "<cim:Equipment.inService>false</cim:Equipment.inService>"
    idle = f'<cim:Equipment rdf:about="#_COIL">{state}</cim:Equipment></rdf:RDF>'
    profiles["file_SSH.xml"] = edited("</rdf:RDF>", idle, profiles["file_SSH.xml"])
    path.write_bytes(zipped(profiles))
    read_network(path)
    assert "have no effect, and are left out: COIL" in caplog.text


def test_a_missing_boundary_set_is_named(tmp_path):
    profiles = cgmes(pypowsybl.network.create_micro_grid_nl_network())
    (path := tmp_path / "grid.zip").write_bytes(zipped(profiles))
    assert faults_of(read_network, path)[0].cause.startswith("the boundary set is missing")


def test_jiidm_reads_as_xiidm_does(tmp_path):
    source = pypowsybl.network.create_micro_grid_be_network()
    for name in ("xiidm", "jiidm"):
        source.save(tmp_path / f"grid.{name}", name.upper())
    first, second = (read_network(path) for path in tmp_path.iterdir())
    assert first.fingerprint == second.fingerprint


UCTE = """##C 2007.05.01
A made-up grid
##N
##ZFR
FNORD_11 North        0 3 400.00 0.00000 0.00000 -300.00 0.00000 9000.00 -9000.0 9000.00 -9000.0
FMID__1  Middle       0 0        100.000 20.0000 0.00000 0.00000
FMID__12 Middle 2     0 0        50.0000 10.0000 0.00000 0.00000
FSUD__21 South        0 0        120.000 30.0000 0.00000 0.00000
##ZXX
XFR_BE11 Border       0 0        30.0000 5.00000 0.00000 0.00000
##L
FNORD_11 FMID__1  1 0 1.0000 10.000 100.0000   2000
FNORD_11 FMID__1  2 8 1.0000 10.000 100.0000   2000
FMID__1  FMID__12 1 2 0.0000 0.0000 0.000000   2000
FMID__12 XFR_BE11 1 0 0.5000 5.0000 20.00000   2000
##T
FSUD__21 FMID__12 1 0 225.0 400.0 500.0 0.2000 10.000 5.000000 1.0000   2000
##R
FSUD__21 FMID__12 1  1.25 10   3
"""


def test_a_ucte_file_gives_the_tools_power_flow(tmp_path):
    (path := tmp_path / "grid.uct").write_bytes(SAVES["windows"](UCTE.replace("South", "Süden")))
    network = read_network(path)
    expected = solved(pypowsybl.network.load_from_string("grid.uct", UCTE))
    assert_voltages(network, power_flow(network), expected.rename(str.strip))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            edited("1  2 8", "1  1 8", UCTE),
            "line 13: the line 'FNORD_11 FMID__1  1' is there twice",
        ),
        (edited("FMID__12 XFR", "FLOST_12 XFR", UCTE), "line 15: there is no node 'FLOST_12'"),
    ],
    ids=["twice", "no node"],
)
def test_what_a_ucte_file_cannot_give_is_named(text, message):
    assert message in "\n".join(map(str, faults_of(parse_ucte, text)))


def test_an_xiidm_element_that_the_tool_loses_is_a_fault(monkeypatch):
    source = pypowsybl.network.create_ieee9()
    text = source.save_to_string("XIIDM")
    source.remove_elements("L7-8-0")
    monkeypatch.setattr(pypowsybl.network, "load_from_string", lambda *_: source)
    (fault,) = faults_of(parse_xiidm, text)
    assert "the line 'L7-8-0' was not read" in fault.cause
    assert 'id="L7-8-0"' in text.split("\n")[fault.line - 1]


def test_a_dc_grid_is_named():
    text = pypowsybl.network.create_ac_dc_monopolar_network().save_to_string("XIIDM")
    assert "dn3p: a DC_NODE cannot be modelled" in map(str, faults_of(parse_xiidm, text))


@pytest.mark.parametrize("suffix", ["raw", "xiidm", "jiidm", "uct"])
def test_damage_raises_nothing_but_input_errors(tmp_path, suffix):
    text, path = UCTE if suffix == "uct" else RAW, tmp_path / f"case.{suffix}"
    if "iidm" in suffix:
        text = pypowsybl.network.load_from_string("case.raw", RAW).save_to_string(suffix.upper())

    def read(content):
        path.write_bytes(content)
        read_network(path)

    assert 15 < count_refused(read, [text.encode(), *damaged(text.encode(), 50, seed=1)]) <= 50
