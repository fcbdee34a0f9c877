"""RAW files as PSS/E and other programs write them, against circuits that are solved by hand."""

import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

from lavgrid import Estimator, Meter, Snapshot, Switching, read_meters, read_network, read_snapshots
from lavgrid.formats.account import collected
from lavgrid.formats.networks.powsybl.files import parse_raw
from lavgrid.formats.networks.powsybl.raw import bus_branch
from lavgrid.grid.powerflow import solve_power_flow
from lavgrid.grid.topology import Topology
from support.paths import ROOT
from support.saved_files import count_refused, damaged, faults_of

CASES = ROOT / "tests" / "cases" / "raw"
LINE, CHARGING, TRANSFORMER = 0.01 + 0.08j, 0.02j, 0.002 + 0.06j


def case(name, *changes):
    text = (CASES / f"{name}.raw").read_text()
    for old, new in zip(changes[::2], changes[1::2], strict=True):
        assert text.count(old) == 1
        text = text.replace(old, new)
    return text


def added(section, records, name="v35-header"):
    return case(name, f"0 / END OF {section}", f"{records}\n0 / END OF {section}")


def by_hand(load, lines=1, transformer=TRANSFORMER, ratio=1.0):
    """The voltage at bus 3, by sweeps along the lines 1-2 and the transformer 2-3."""
    middle = end = 1.0
    for _ in range(200):
        current = np.conj(load / (end / ratio))
        middle = 1 - LINE / lines * (current + middle * CHARGING * lines / 2)
        end = (middle - transformer * current) * ratio
    return end


def voltage_at_3(text):
    topology = Topology(parse_raw(text))
    return solve_power_flow(topology)[topology.node[2]]


def remarks(text):
    with collected() as accounts:
        parse_raw(text)
    return "\n".join(sentence for account in accounts for sentence in account.remarks())


@pytest.mark.parametrize(
    ("name", "circuit"),
    [
        ("negative-bus", {"lines": 2}),
        ("v34", {}),
        ("v35-header", {}),
        ("v35-quoted-dc", {}),
        ("apostrophe", {}),
        ("idle-induction-machine", {}),
        ("impedance-correction", {}),
        ("zero-leg", {"transformer": 0.125j, "ratio": 1.025}),
    ],
)
def test_the_estimate_from_each_sample(name, circuit):
    network = read_network(CASES / f"{name}.raw")
    estimator = Estimator(
        network, read_meters(CASES / "meters.csv", network), zero_injection="auto"
    )
    estimate = estimator.estimate(next(iter(read_snapshots(CASES / "snapshot.jsonl")))).estimate
    assert estimate.status == "ok"
    assert_allclose(estimate.vm_pu[2], abs(by_hand(1.4 + 0.4j, **circuit)), atol=1e-6)


def test_a_minus_on_a_bus_marks_the_metered_end():
    assert abs(by_hand(1.4 + 0.4j, lines=2)) == pytest.approx(0.93684, abs=5e-6)
    signed = case("negative-bus", "2,3,0,'1'", "-2,-3,0,'1'")
    plain = case("negative-bus", "1,-2", "1,2")
    assert parse_raw(signed).fingerprint == parse_raw(plain).fingerprint


def test_an_element_that_gets_lost_is_a_fault(monkeypatch):
    write = bus_branch.bus_branch_text
    monkeypatch.setattr(
        bus_branch, "bus_branch_text", lambda mva, all: write(mva, [r for r in all if r.line != 14])
    )
    (fault,) = faults_of(parse_raw, case("negative-bus"))
    assert str(fault) == "line 14: branch 1-2-2 was not read"


def test_two_lines_with_one_circuit_id_both_count():
    text = case("negative-bus", "1,-2,'2'", "1,2,'1'")
    assert_allclose(voltage_at_3(text), by_hand(0.4 + 0.1j, lines=2), atol=1e-8)
    assert "the id of another element, and both count: branch 1-2-1" in remarks(text)


@pytest.mark.parametrize(
    ("written", "name"),
    [("'D'ARCY'", "D'ARCY"), ("'JAMES' '", "JAMES'"), ('"O\'H, A/B"', "O'H, A/B"), ("MID", "MID")],
)
def test_quotes_in_a_name(written, name):
    assert parse_raw(case("v34", "'MID'", written)).buses.names[1] == name


@pytest.mark.parametrize(
    "changes",
    [
        ("0 / END OF SYSTEM-WIDE DATA\n", ""),
        ("0 / END OF SYSTEM-WIDE", 'GENERAL, THRSHZ=0.0001\nRATING, 1, "A", "B"\n0 /'),
        ("0 / END OF LOAD", " 0 END OF LOAD"),
        ("0 / END OF AREA DATA", "Q"),
        ("0.002,0.06,100", "2D-3 .06"),
        ("1.0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0,1.1,0.9,1.1,0.9,33,0,0,0,0\n1.0,0", ",,0\n1"),
        ("0,0,0,0,1.1,0.9,1.1,0.9,33", "0,0,1,99,0.9,1.1,0.9,1.1,33"),
        ("99,-99,1.0,0,", "-99,99,1.0,77,"),
        ("three buses\na test input", "\n"),
    ],
)
def test_defaults_and_controls_change_nothing(changes):
    assert parse_raw(case("v34", *changes)).fingerprint == parse_raw(case("v34")).fingerprint


@pytest.mark.parametrize(("r", "expected"), [("0.01", 0.01), ("0", 0)])
def test_a_line_without_reactance_gets_none(r, expected):
    network = parse_raw(case("v34", "0.01,0.08", f"{r},0"))
    assert_allclose(network.branches.impedance[network.find_branch("1-2")], expected)


def test_all_parts_of_a_load():
    text = case("v35-header", "40,10,0,0,0,0,1,1,0", "20,3,15,4,10,-5,1,1,0,5,2,1,'DG'")
    assert_allclose(parse_raw(text).buses.load[2], 0.4 + 0.1j)


@pytest.mark.parametrize(
    ("name", "winding", "table", "factor", "tap"),
    [
        ("apostrophe", "0.95,0,0", "1,0.9,1.1,1.0,1.0,1.1,0.9,0,0", 1.05, 0.95),
        ("apostrophe", "1.2,0,0", "1,0.9,1.1,1.0,1.0,1.1,0.9", 0.9, 1.2),
        ("apostrophe", "1,0,-15", "1,-30,1.4,0,1,30,1.4", 1.2, np.exp(-1j * np.radians(15))),
        ("v34", "1.05,0,0", "1,1,1,0,1.1,1.2,0.1,0,0,0", 1.1 + 0.05j, 1.05),
        (
            "v35-header",
            "1,0,5",
            "1"
            + "".join(f",{angle},2,0" for angle in range(-60, 0, 10))
            + "\n0,1,0,10,1.5,0,0,0,0",
            1.25,
            np.exp(1j * np.radians(5)),
        ),
    ],
    ids=["ratio", "beyond", "angle", "complex", "two lines"],
)
def test_impedance_correction(name, winding, table, factor, tap):
    text = added("IMPEDANCE", table, name).replace("33,0,", "33,1,")
    branches = parse_raw(text.replace("\n1.0,0,0,", f"\n{winding},")).branches
    assert_allclose(branches.impedance[1], TRANSFORMER * factor)
    assert_allclose(branches.ratio[1] * np.exp(1j * branches.shift[1]), tap)


@pytest.mark.parametrize(("method", "expected"), [(0, [0.1, 0.15, 0.25]), (1, [0.15, 0.25, 0.15])])
def test_impedance_correction_of_three_windings(method, expected):
    text = added("IMPEDANCE", "1,0.9,2,1.1,2", "zero-leg").replace("33,0,", "33,1,", 1)
    text = text.replace("0.125,100,0,0.25,100,0,0.375", "0.2,100,0,0.4,100,0,0.3")
    impedances = parse_raw(text.replace(",''\n", f",'',{method}\n")).branches.impedance
    assert_allclose(impedances[1:].imag, expected)


@pytest.mark.parametrize("seed", range(6))
def test_a_winding_without_impedance_keeps_the_transformers_equations(seed):
    rng = random.Random(seed)
    legs = [rng.uniform(0.05, 0.2) * (leg != seed % 3) for leg in range(3)]
    taps = [(rng.uniform(0.9, 1.1), rng.choice([0, 10, -5])) for _ in legs]
    lines = case("zero-leg", "1,1,1,0,0,2,'T'", "1,1,1,0.01,-0.05,2,'T'").split("\n")
    lines[16] = ",".join(f"0,{legs[k] + legs[(k + 1) % 3]},100" for k in range(3))
    lines[17:20] = [f"{ratio},0,{degrees}" for ratio, degrees in taps]
    topology = Topology(parse_raw("\n".join(lines)))
    turns = [ratio * np.exp(1j * np.radians(degrees)) for ratio, degrees in taps]
    high, loaded, idle = solve_power_flow(topology)[topology.node[1:4]] / turns
    current = np.conj((0.4 + 0.1j) / loaded)
    assert len(topology.couplers) == 1
    assert_allclose([high - idle, idle - loaded], 1j * current * np.array(legs[:2]), atol=1e-9)


CONVERTERS = "\n2,1,40,10,0,1,220\n3,1,40,10,0,1,110"


@pytest.mark.parametrize(
    ("section", "records", "mw"),
    [
        ("TWO-TERMINAL", '"A B",1,5,-100,250' + CONVERTERS, [-100.8, 100]),
        ("TWO-TERMINAL", "'A',1,5,100.8,250" + CONVERTERS, [-100.8, 100]),
        ("TWO-TERMINAL", "'A',2,5,400,250" + CONVERTERS, [-100.8, 100]),
        ("TWO-TERMINAL", "'A',0,5,400,250" + CONVERTERS, []),
        ("VSC", "'A',1,5\n2,1,1,250,1,100\n3,2,1,100,1,100", [-101, 100]),
        (
            "MULTI-TERMINAL",
            f"'A',2,2,1,1,3\n2{',0' * 11},70\n3{',0' * 11},500\n1,2\n2,3\n1,2,'1',1,5",
            [-70, 70],
        ),
    ],
)
def test_a_dc_line_is_an_injection_at_each_end(section, records, mw):
    network = parse_raw(added(section, records))
    assert_allclose(network.generators.power[1:] * 100, mw)
    assert (list(network.generators.bus[1:]), 1 in network.equipped) == ([1, 2][: len(mw)], True)


@pytest.mark.parametrize(
    ("section", "records", "label"),
    [
        ("FACTS", "'UPFC',2,3,0", "FACTS device UPFC"),
        ("GNE", "'G','M',2,2,3,2,1,0\n0,1,1\n1.5,2.5\n0", "GNE device G"),
        ("INDUCTION", "3,'1',0", "induction machine 3-1"),
        ("TRANSFORMER", "1,3,0,'9',1,1,1,0,0,2,'',0\n0,0\n1\n1", "transformer 1-3-9"),
    ],
)
def test_what_is_out_of_service_does_not_refuse_the_case(section, records, label):
    text = added(section, records)
    assert parse_raw(text).fingerprint == parse_raw(case("v35-header")).fingerprint
    assert f"are left out: {label}" in remarks(text)


def test_a_section_that_is_out_of_step_with_its_comment_is_named():
    text = added("SWITCHED", "3,1,0,1,1,1,0,100,'',5", "apostrophe")
    assert remarks(text) == ""
    shifted = text.replace("0 / END OF OWNER DATA\n", "")
    assert "switched shunt data as FACTS device data" in remarks(shifted)


def test_a_running_induction_machine_is_a_load():
    network = parse_raw(added("INDUCTION", "2,'1',1,1,2,1,1,1,1,1,10,0,2,7.5"))
    assert (network.buses.load[1], 1 in network.equipped) == (0.075, True)


SUBSTATION = """7,'S'
1,'BUSBAR',2,1
2,'BAY',2,1
3,'OTHER BAY',2,1
0
1,2,'1','',2,2
1,3,'1','',2,{}
0
2,2,'B',1,'1 '
2,3,'2',3,' 1'
0"""


@pytest.mark.parametrize("name", ["v34", "v35-header"])
def test_a_substations_switches_decide_what_is_connected(name):
    closed, opened = (parse_raw(added("SUBSTATION", SUBSTATION.format(s), name)) for s in "10")
    assert closed.fingerprint == parse_raw(case(name)).fingerprint
    assert opened.buses.ids == ("1", "2", "3", "2:2")
    assert list(Topology(opened).live) == [True, True, False, False]


def test_a_branch_out_of_service_stays_so_in_a_substation():
    text = added("SUBSTATION", SUBSTATION.format(1)).replace("'T',1,", "'T',0,")
    assert list(parse_raw(text).branches.in_service) == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (case("v34", "0.08", "O.08"), "line 15, field X: branch: 'O.08' is not a usable number"),
        (case("v34", "34,", "33,"), "line 6, field STAT: load"),
        (case("v34", "2,'MID'", "1,'MID'"), "line 7, field I: bus 1 is there twice"),
        (case("v34", "'1',1,1,1,0,0,2", "'1',4,1,1,0,0,2"), "line 18, field CW"),
        (case("v34", "0.002,0.06", "0.002,0"), "line 19, field X1-2"),
        (added("GNE", "'G','M',2,2,3,0,0,0\n1,1,1"), "line 33: GNE device G: a device in series"),
        (added("VSC", "'A',1\n2,1\n9,2"), "line 26, field I: there is no bus 9"),
        (added("SUBSTATION", SUBSTATION.replace("1,3,", "1,4,").format(1)), "line 41, field NJ"),
        (case("impedance-correction", "1.0,1.0,1.1", "0.8,1.0,1.1"), "line 23: transformer 2-3-1"),
    ],
    ids=lambda _: "",
)
def test_a_refusal_names_the_line_and_the_cause(text, message):
    assert message in "\n".join(map(str, faults_of(parse_raw, text)))


def test_damage_raises_nothing_but_input_errors():
    text = added("SUBSTATION", SUBSTATION.format(0), "v35-quoted-dc").replace("33,0,", "33,1,")
    text = text.replace("0 / END OF IMP", "1,0.9,1,0,1.1,2,0\n0 /")
    text = text.replace("0 / END OF GNE", "'G','M',1,2,1,0,0\n1,1,1\n1.5\n0 /")
    parse_raw(text)
    copies = (copy.decode("latin-1") for copy in damaged(text.encode(), 60, seed=2))
    assert 20 < count_refused(parse_raw, copies) < 60


def test_files_that_psse_35_wrote(shared_data):
    paths = list((shared_data / "veragrid" / "raw").glob("*.raw"))
    assert len(paths) == 2
    for network in map(read_network, paths):
        assert network.buses.ids == (*map(str, range(1, 20)), "T:15:17:16:1")
        assert_allclose(network.generators.power[-1], -1)  # The scheduled power of a VSC.


def test_a_substations_switches_and_busbars_keep_their_ids():
    network = parse_raw(added("SUBSTATION", SUBSTATION.format(1)), node_breaker=True)
    meters = [Meter("V", "vm", "1", 0.004)]
    meters += [Meter(kind, kind, "1", 1, branch="L-1-2-1") for kind in "pq"]
    snapshot = Snapshot({"V": 1, "p": 0, "q": -2}, Switching(open=("VL2-Sw-1-3-1",)))
    result = Estimator(network, meters).estimate(snapshot)
    assert result.estimate.buses == ("1", "VL2-Busbar-1", "3")
    assert (result.estimate.status, result.flags.dead_buses) == ("ok", ("3",))


def test_psses_own_substations_make_the_same_circuit(shared_data):
    (path,) = (shared_data / "veragrid" / "raw").glob("*substations*.raw")
    plain, detailed = (read_network(path, node_breaker=kept) for kept in (False, True))
    assert len(detailed.buses) == len(plain.buses)
    assert {"B2-L1", "B9-SH1", "VscConverter-9-CBX-CS1"} < set(detailed.equipment.ids)
