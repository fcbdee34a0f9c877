from dataclasses import fields, replace
from importlib.metadata import distribution
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pypower import api as pypower

from lavgrid.formats.networks.matpower.case import parse_matpower
from lavgrid.formats.networks.reader import read_network
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from support.pypower_cases import network_of
from support.saved_files import SAVES, count_refused, damaged, faults_of

MATPOWER = Path(distribution("matpower").locate_file("matpower"))

CASE = """function mpc = small % für Tests
mpc.baseMVA = 100;
mpc.bus = [
  70 3 0 0 0 0 1 1.02 30 110;
  5 2 20 10 0 0 1 1 0 110;
  900 1 50 -5 2 19 1 1 0 20;
  8 4 0 0 0 0 1 1 0 20;
];
mpc.gen = [
  70 60 4 Inf -Inf 1.02 100 1;
  5 10 0 9 -9 1.01 100 0;
  8 10 0 9 -9 1.01 100 1;
];
mpc.branch = [
  70 5 0.01 0.1 0.02 0 0 0 0 0 1;
  5 70 0.02 0.2 0 0 0 0 0 0 0;
  5 900 0 0.25 0 0 0 0 0.95 -30 1;
  900 8 0 0.1 0 0 0 0 0 0 1;
];
"""
SMALL = parse_matpower(CASE)


def edited(old, new):
    assert CASE.count(old) == 1
    return CASE.replace(old, new)


def assert_same(network, expected):
    assert network.base_mva == expected.base_mva
    for table in ("buses", "branches", "generators"):
        ours, theirs = getattr(network, table), getattr(expected, table)
        for field in fields(ours):
            assert_array_equal(getattr(ours, field.name), getattr(theirs, field.name), field.name)


@pytest.mark.parametrize("name", ["case24_ieee_rts", "case39", "case57", "case118", "case300"])
def test_a_case_equals_pypowers_copy(name):
    ours = read_network(MATPOWER / "data" / f"{name}.m")
    nameless = replace(ours, buses=replace(ours.buses, names=()))  # PYPOWER leaves them out.
    assert_same(nameless, network_of(getattr(pypower, name)()))


def test_the_built_in_network_is_case14():
    assert_same(read_network("ieee14"), network_of(pypower.case14()))


def test_what_is_out_of_service_isolated_parallel_or_tapped():
    buses, branches = SMALL.buses, SMALL.branches
    assert buses.ids == ("70", "5", "900", "8")
    assert buses.in_service.tolist() == [True, True, True, False]
    assert buses.regulated.tolist() == [True, False, False, False]
    assert_allclose(buses.shunt, [0, 0, 0.02 + 0.19j, 0])
    assert_allclose(np.angle(buses.voltage[0], deg=True), 30)
    assert SMALL.branch_names == ("70-5-1", "5-70-2", "5-900", "900-8")
    assert branches.in_service.tolist() == [True, False, True, False]
    assert_allclose(branches.ratio, [1, 1, 0.95, 1])
    assert_allclose(branches.shift, [0, 0, -np.pi / 6, 0])
    assert_allclose(SMALL.generators.power, [0.6 + 0.04j])


def test_ohms_and_kilowatts_are_converted():
    network = read_network(MATPOWER / "data" / "case33bw.m")
    # Baran and Wu's feeder: 12.66 kV, and 3715 kW and 2300 kVAr of load.
    ohms = network.branches.impedance[0] * 12.66**2 / network.base_mva
    assert_allclose(ohms, 0.0922 + 0.0470j)
    assert_allclose(network.buses.load.sum() * network.base_mva, 3.715 + 2.3j)


@pytest.mark.parametrize(
    ("name", "lowest"), [("case10ba", 0.8375), ("case33bw", 0.9131), ("case69", 0.9092)]
)
def test_a_converted_feeder_has_its_published_lowest_voltage(name, lowest):
    voltage = solve_power_flow(Topology(read_network(MATPOWER / "data" / f"{name}.m")))
    assert abs(voltage).min() == pytest.approx(lowest, abs=5e-5)


def test_every_small_case_of_the_package_loads_and_solves():
    paths = [path for path in (MATPOWER / "data").glob("case*.m") if path.stat().st_size < 30_000]
    assert len(paths) > 35
    for path in paths:
        topology = Topology(read_network(path))
        assert abs(solve_power_flow(topology)[topology.node]).min() > 0.7, path.name


def test_a_power_factor_is_applied():
    load = read_network(MATPOWER / "data" / "case141.m").buses.load
    assert_allclose(np.cos(np.angle(load[load != 0])), 0.85)


def test_arithmetic_in_a_real_case():
    network = read_network(MATPOWER / "data" / "case533mt_hi.m")
    assert_allclose([network.base_mva, network.buses.base_kv[0]], [50 / 3, 135 / 3**0.5])


def test_version_1_of_the_format():
    old, new = (read_network(MATPOWER / "lib" / "t" / f"t_case9_pf{v}.m") for v in ("", "v2"))
    assert_same(old, new)


def test_a_dc_line_becomes_two_generators_and_says_so(caplog):
    line = "mpc.dcline = [70 900 1 10 0 2 3 1.0 1.05 0 0 0 0 0 0 1 0.1];"
    generators = parse_matpower(CASE + line).generators
    assert generators.bus.tolist() == [0, 0, 2]
    assert_allclose(generators.power[1:], [-0.1 + 0.02j, 0.08 + 0.03j])
    assert_allclose(generators.setpoint, [1.02, 1.02, 1.05])
    assert "1 DC line" in caplog.text


@pytest.mark.parametrize("how", SAVES)
def test_however_it_is_saved(save, how):
    assert_same(read_network(save(SAVES[how](CASE))), SMALL)


@pytest.mark.parametrize(
    "text",
    [
        edited("5 2 20 10", "5, 2,20 , 10,"),
        edited("5 2 20 10", "5 2 ... it's ] here\n % more\n 20 10"),
        edited("110;\n  900", "110; 900"),
        edited("110;\n  900", "110 % no semicolon ]\n 900"),
        edited("];\nmpc.gen", "%{\n 1 1 0 0 0 0 1 1 0 0\n%{\n%}\n ]\n%}\n];\nmpc.gen"),
        edited("20 10", "2 * 10 (3 + 2)*2"),
        edited("50 -5", "55 - 5 -sqrt(25)"),
        edited("50 -5", "5d1 -2^2-1"),
        edited("2 19", "2^3^2/32 20-2^-1*2"),
        CASE.replace("mpc", "grid"),
        CASE.split("\n", 1)[1],
        CASE + "mpc.bus_name = {'50% ]'; 'it''s; ...'; \"a}\"};\nmpc.gencost = ones(3, 7)';",
        CASE + "on = 0;\nif on\n for k = 1:2\n mpc.baseMVA = 1;\n end\n mpc.baseMVA = 2;\nend",
        CASE + "return\nmpc.baseMVA = 1;",
        CASE + "end\nfunction other\nmpc.baseMVA = 1;",
        edited("= 100;", "= 1; if 0, mpc.baseMVA = 2; else, mpc.baseMVA = 100; end"),
        edited("0.95", "1") + "define_constants; mpc.branch(3, TAP) = 0.95;",
    ],
    ids=lambda _: "",
)
def test_other_ways_to_write_the_same_case(text):
    assert_same(parse_matpower(text), SMALL)


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "mpc.branch(2, :) = [];",
        "mpc.branch(end + 1, :) = mpc.branch(1, :);",
        "mpc.branch(9, 11) = 0;",
        "mpc.branch(0, 11) = 0;",
        "mpc.branch(mpc.branch(:, 1) == 5, 11) = 0;",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * mpc.bus(:, 4);",
        "mpc.bus(:, 3) *= 2;",
        "mpc.bus(:, PD) = 0;",
        "mpc.bus = mpc.bus';",
        "k = rand; mpc.baseMVA = k;",
        "[mpc, extra] = deal(1, 2);",
        "for k = 1:2, mpc.bus(k, 3) = 0; end",
        "if exist('x'), mpc.baseMVA = 1; end",
        "eval('mpc.baseMVA = 1');",
        "adjust_case",
        "mpc.busdc = [1 2 3];",
        "mpc.gen = [70 1 1",
    ],
)
def test_a_change_that_we_cannot_follow_is_refused_by_line(statement):
    faults = faults_of(parse_matpower, CASE + statement)
    assert {fault.line for fault in faults} == {CASE.count("\n") + 1}


def test_all_faults_come_at_once_with_their_places(save):
    text = edited("8 4 0", "5 ...\n 7 0").replace("5 900 0 0.25", "5 900 0 0")
    path = save(text)
    faults = faults_of(read_network, path)
    assert [(fault.line, fault.field) for fault in faults] == [
        (7, "BUS_I"),
        (7, "BUS_TYPE"),
        (13, "GEN_BUS"),
        (18, "BR_X"),
        (19, "T_BUS"),
    ]
    assert {fault.file for fault in faults} == {str(path)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (edited("1.02 30", "1,02 30"), "line 4: the row has 11 columns"),
        (edited("0.25", "NaN"), "line 17, field BR_X: nan cannot be used"),
        (edited("0.25", "O.25"), "line 17: cannot read 'O.25'"),
        (edited("= 100", "= 0"), "line 2, field mpc.baseMVA"),
        (CASE.split("mpc.branch")[0], "mpc.branch: the table is missing"),
        ("id,kind\n", "line 1: cannot follow 'id'"),
        ("", "not a MATPOWER case"),
        (b"MATLAB 5.0 MAT-file", "binary MATLAB file"),
    ],
    ids=lambda _: "",
)
def test_a_fault_names_its_cause(save, text, message):
    assert message in str(faults_of(read_network, save(text))[0])


def test_a_file_that_is_not_there(tmp_path):
    assert "ieee14" in faults_of(read_network, "ieee41")[0].cause
    assert faults_of(read_network, tmp_path)[0].file == str(tmp_path)


@pytest.mark.filterwarnings("error")
def test_damage_raises_nothing_but_input_errors(save):
    text = CASE + "k = 2;\nif k\nmpc.bus(:, [3 4]) = mpc.bus(:, [3, 4]) / (k^2 * sqrt(4));\nend\n"
    copies = damaged(text.encode(), 500, seed=1)
    assert 250 < count_refused(lambda content: read_network(save(content)), copies) < 500


@pytest.mark.parametrize(
    ("cell", "names"),
    [
        ("{'50% }'; % 'no'\n 'it''s; ...' ...\n \"c  \", '';\n}", ("50% }", "it's; ...", "c", "")),
        ("{'a'; 'b'; 'c'}", ()),
        ("{'a'; 'b'; 'c'; upper('d')}", ()),
    ],
)
def test_bus_names_are_read_if_each_bus_has_one(cell, names):
    network = parse_matpower(f"{CASE}x = 'y'; mpc.bus_name = {cell};")
    assert (network.buses.names, network.fingerprint) == (names, SMALL.fingerprint)
