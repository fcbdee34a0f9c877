import json
import re
from dataclasses import replace
from importlib.resources import files
from itertools import islice
from pathlib import Path

import pytest

from lavgrid import Meters, read_network
from lavgrid.formats.meters import read_meters, write_meters
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator, place_meters
from support.commands import CASES, run_command
from support.field import matpower_network
from support.planted import FOUR_FAULTS, day_of_four_faults

PAPER = CASES / "ieee14-paper"
SENT = {"kW": 1e3, "kVAr": 1e3, "W": 1e6, "kV_ll": 138, "V_ln": 8e4, "A": 418, None: 1}
"""How many of each make the default unit, at 138 kV."""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """IEEE 14 with base voltages, which volts and amperes need."""
    text = (files("lavgrid.formats") / "builtin" / "ieee14.m").read_text()
    path = tmp_path_factory.mktemp("case") / "case.m"
    path.write_text(text + "\nmpc.bus(:, 10) = 138;\n")
    return path


def findings_of(capsys, *arguments):
    run = run_command(capsys, "check", *arguments, "--json")
    return run.code, run.lines[0]["findings"]


@pytest.fixture
def field(case, capsys, tmp_path):
    """Checks simulated readings, from meters that are really as `change` describes them."""

    def check(change=lambda meter: {}, placement="scada", count=3, seed=0, **scenario):
        stated = place_meters(read_network(case), placement)
        real = [replace(meter, **change(meter)) for meter in stated]
        real = [replace(meter, sigma=meter.sigma * SENT.get(meter.unit, 0.01)) for meter in real]
        frames = Simulator(Meters(stated.network, real), Scenario(**scenario), seed=seed)
        lines = (encode_snapshot(frame.snapshot) for frame in islice(frames, count))
        write_meters(stated, meters := tmp_path / "meters.csv")
        (snapshots := tmp_path / "snapshots.jsonl").write_bytes(b"\n".join(lines))
        code, findings = findings_of(capsys, case, meters, snapshots)
        ids = dict(enumerate(stated.ids, start=2))
        return code, {
            ids.get(f["line"], f["cause"]): f["fix"].split(" and sigma")[0] for f in findings
        }

    return check


def test_clean_files_have_no_faults(capsys):
    run = run_command(capsys, "check", "ieee14", PAPER / "meters.csv")
    assert run == (0, "No faults found.\n", "")


def test_the_manuals_example_prints_what_it_says(capsys, tmp_path, monkeypatch):
    page = (CASES.parents[1] / "docs/data/check.md").read_text("utf-8")
    example = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "meters.csv").write_text(example["csv"])
    assert run_command(capsys, *example["sh"].split()[1:]) == (2, example["text"], "")


def test_no_fault_hides_another_in_its_row(capsys, tmp_path):
    rows = ["V,vm,1,,0.01,", "V,p,99,98,-1,amps", "A,p,Bus 4,,high,", "B,pp,1,14,1,", "C,q,2,,1,"]
    (path := tmp_path / "m.csv").write_text("\n".join(["id,kind,bus,to_bus,sigma,unit", *rows]))
    code, findings = findings_of(capsys, "ieee14", path)
    errors = {(f["line"], f["field"]): f["fix"] for f in findings if f["level"] == "error"}
    assert code == 2
    assert errors.keys() == {
        *((3, field) for field in ("id", "bus", "to_bus", "sigma", "unit")),
        *[(4, "bus"), (4, "sigma"), (5, "kind"), (5, "to_bus")],
    }
    assert all(errors.values())
    assert errors[4, "bus"] == "did you mean 4?"
    assert errors[5, "to_bus"] == "the branches of bus 1 lead to 2, 5"
    assert "unobservable without the meters that have errors" in findings[-1]["cause"]


def test_all_three_files_are_checked_whatever_is_wrong_with_one(capsys, tmp_path):
    (meters := tmp_path / "m.csv").write_text("id,kind,bus,sigma,unit\nV,vm,N,1,kV_ll\nP,p,S,-1,\n")
    (snapshots := tmp_path / "s.jsonl").write_text('{"grid": 1\n')
    code, findings = findings_of(capsys, tmp_path / "none.m", meters, snapshots)
    places = [(Path(f["file"]).name, f["line"]) for f in findings]
    assert (code, places) == (2, [("none.m", None), ("m.csv", 3), ("s.jsonl", 1)])


def test_a_bus_name_in_place_of_its_id(capsys, tmp_path, shared_data):
    (path := tmp_path / "m.csv").write_text("id,kind,bus,sigma\nV,vm,Turner,0.01\n")
    _, [finding] = findings_of(capsys, shared_data / "powsybl" / "IEEE_57_bus.raw", path)
    assert finding["fix"].endswith("the bus's id, 2")


def test_unobservable_buses_are_named(capsys, tmp_path):
    meters = place_meters(read_network("ieee14"))
    kept = [m for m in meters if "8" not in (m.bus, m.to_bus) and m.id not in ("Pi7", "Qi7")]
    write_meters(kept, path := tmp_path / "m.csv")
    code, [finding] = findings_of(capsys, "ieee14", path)
    assert (code, finding["cause"]) == (1, "bus 8 is unobservable")
    # Nothing is injected at bus 7, so what does not flow on from there comes from bus 8.
    assert findings_of(capsys, "ieee14", path, "--zero-injection", "auto") == (0, [])


def test_faults_in_snapshots_come_once_each_and_stay_on_their_line(capsys, tmp_path):
    good = json.loads((PAPER / "snapshots.jsonl").read_text().splitlines()[0])
    good["values"]["pi3\n"] = good["values"].pop("Pi3")
    changes = [{}, {"open": ["1-14"]}, {"open": ["1-14"], "values": {"V1": [1, 2]}}, {"time": "x"}]
    (path := tmp_path / "s.jsonl").write_text("\n".join(json.dumps(good | c) for c in changes))
    _, findings = findings_of(capsys, "ieee14", PAPER / "meters.csv", path)
    places = [(f["line"], f["field"]) for f in findings]
    assert places == [(2, "open"), (3, "values.V1"), (4, "time"), (1, "values")]
    assert "also on line 3" in findings[0]["cause"]
    run = run_command(capsys, "check", "ieee14", PAPER / "meters.csv", path)
    assert run.code == 1
    assert run.out.endswith("the id 'pi3\\n'\n  fix: did you mean Pi3?\n4 warnings.\n")


@pytest.mark.parametrize("placement", ["scada", "pmu", "mixed"])
@pytest.mark.parametrize(
    "scenario",
    [
        {"count": 1},
        {"count": 2, "noise": 0},
        {"count": 12, "load_swing": 0.5, "outages": ("random",), "switch_every": 3},
        {"count": 5, "gross_share": 0.02, "missing_share": 0.05},
    ],
    ids=["one", "exact", "switching", "passing errors"],
)
def test_sound_meters_raise_no_alarm(field, placement, scenario):
    assert field(placement=placement, **scenario) == (0, {})


@pytest.mark.parametrize("count", [1, 5])
def test_each_wrong_meter_gets_its_own_fix(field, count):
    wrong = {
        "Pf1-2": ({"scale": -1}, "set scale to -1"),
        "Qi9": ({"scale": -1}, "set scale to -1"),
        "Pi14": ({"unit": "kW"}, "set unit to kW"),
        "Pf5-6": ({"unit": "pu"}, "set unit to pu"),
        "Pi3": ({"unit": "W", "scale": -1}, "set unit to W and scale to -1"),
        "V12": ({"unit": "kV_ll"}, "set unit to kV_ll"),
    }
    found = field(lambda meter: wrong.get(meter.id, [{}])[0], count=count)
    assert found == (1, {name: fix for name, (_, fix) in wrong.items()})


def test_wrong_phasors(field):
    wrong = {"Ip2-3": {"scale": -1}, "Ip6-13": {"unit": "A"}, "Vp9": {"angle_unit": "rad"}}
    _, found = field(lambda meter: wrong.get(meter.id, {}), "pmu")
    fixes = ["set scale to -1", "set unit to A", "set angle_unit to rad"]
    assert found == dict(zip(wrong, fixes, strict=True))


@pytest.mark.parametrize(
    ("placement", "prefixes", "change", "fix"),
    [
        ("scada", ("Pi", "Qi"), {"scale": -1}, "set scale to -1"),
        ("scada", ("P",), {"unit": "kW"}, "set unit to kW"),
        ("scada", ("P", "Q"), {"unit": "pu"}, "set unit to pu"),
        ("pmu", ("V",), {"unit": "V_ln"}, "set unit to V_ln"),
        ("pmu", ("V", "I"), {"angle_unit": "rad"}, "set angle_unit to rad"),
    ],
)
def test_a_mistake_that_a_whole_kind_shares(field, placement, prefixes, change, fix):
    _, found = field(lambda meter: change if meter.id.startswith(prefixes) else {}, placement)
    ids = [n for n in place_meters(read_network("ieee14"), placement).ids if n.startswith(prefixes)]
    [(cause, said)] = found.items()
    assert cause.startswith(f"{len(ids)} meters share a mistake: {ids[0]}, {ids[1]}, ")
    counts = re.findall(rf"{fix} for (\d+) \w+ meters", said)
    assert sum(map(int, counts)) == len(ids)


def test_the_one_meter_that_does_not_share_its_kinds_mistake_is_left_alone(field):
    _, found = field(lambda m: {"unit": "kW"} if m.kind == "p" and m.id != "Pi1" else {})
    [(cause, _)] = found.items()
    assert cause.startswith("53 meters share a mistake: Pi2, ")


def test_a_meter_that_is_off_in_no_known_way_gets_no_false_fix(field):
    code, found = field(lambda meter: {"scale": 0.6} if meter.id == "Pf2-3" else {})
    assert (code, list(found)) == (1, ["Pf2-3"])
    assert found["Pf2-3"].startswith("check its bus")


def test_kilovolts_on_a_network_without_base_voltages(capsys, tmp_path):
    snapshot = json.loads((PAPER / "snapshots.jsonl").read_text().splitlines()[0])
    snapshot["values"]["V1"] *= 138
    (path := tmp_path / "s.jsonl").write_text(json.dumps(snapshot))
    code, [finding] = findings_of(capsys, "ieee14", PAPER / "meters.csv", path)
    assert (code, finding["line"], finding["field"]) == (1, 2, "unit")


def paper_with_currents(tmp_path, stated):
    """The paper's meters, an ammeter beside each flow, and readings. `stated` mars the file."""
    paper = read_meters(PAPER / "meters.csv", read_network("ieee14"))
    flows = [meter for meter in paper if meter.kind == "p" and meter.to_bus]
    meters = [*paper, *(replace(m, id=f"I{m.id[2:]}", kind="im", sigma=0.005) for m in flows)]
    frames = Simulator(Meters(paper.network, meters), seed=1)
    lines = (encode_snapshot(frame.snapshot) for frame in islice(frames, 3))
    (tmp_path / "s.jsonl").write_bytes(b"\n".join(lines))
    write_meters([replace(meter, **stated(meter)) for meter in meters], tmp_path / "m.csv")
    return "ieee14", tmp_path / "m.csv", tmp_path / "s.jsonl"


@pytest.mark.parametrize(
    ("name", "scale", "symptom"),
    [
        *((name, -1, "looks reversed") for name in ("Pi1", "Pf5-4", "Pi10", "Pi14")),
        ("I1-2", 1000, "reads"),
        ("I2-3", 1.5, "reads"),
    ],
)
def test_ammeters_put_no_blame_on_a_sound_meter(capsys, tmp_path, name, scale, symptom):
    given = paper_with_currents(tmp_path, stated=lambda m: {"scale": scale} if m.id == name else {})
    _, [finding] = findings_of(capsys, *given)
    assert finding["cause"].startswith(f"meter {name!r} {symptom}")


def test_sigmas_that_are_all_too_small_put_no_blame_on_any_meter(capsys, tmp_path):
    given = paper_with_currents(tmp_path, stated=lambda meter: {"sigma": meter.sigma / 20})
    code, findings = findings_of(capsys, *given)
    assert code == 1
    assert "each sigma in its meter's unit" in findings[0]["fix"]
    assert [finding for finding in findings if finding["line"]] == []


def test_a_time_column_under_another_name_is_pointed_out(capsys, tmp_path):
    (path := tmp_path / "h.csv").write_text("Export\nZeit;V1\n05.01.2026 12:00:00;1,06\n")
    _, [finding] = findings_of(capsys, "ieee14", PAPER / "meters.csv", path)
    assert finding["line"] == 2
    assert "if 'Zeit' is that one, rename it" in finding["cause"]


def test_compact_snapshots_are_checked_with_added_zero_injections(capsys, tmp_path):
    meters = place_meters(read_network("ieee14"))
    write_meters(meters, tmp_path / "m.csv")
    (tmp_path / "s.jsonl").write_bytes(
        encode_snapshot(meters.pack(next(Simulator(meters)).snapshot))
    )
    files = tmp_path / "m.csv", tmp_path / "s.jsonl"
    assert findings_of(capsys, "ieee14", *files, "--zero-injection", "auto") == (0, [])


def test_what_a_reader_leaves_out_is_shown_once(capsys):
    files = CASES / "raw" / "idle-induction-machine.raw", CASES / "raw" / "meters.csv"
    code, out, err = run_command(capsys, "check", *files)
    assert (code, err.count("\n")) == (0, 1)
    assert "Read: bus (3), generator (1), load (1), branch (1), transformer (1), induction" in err
    assert re.search(r"note: .*\.raw: .* left out: induction machine 3-1\n1 note\.", out)
    (report,) = run_command(capsys, "check", *files, "--json").lines
    assert report["files"][0]["read"]["branch"] == 1


def test_a_bias_is_not_taken_for_a_neighbours_reversal(capsys):
    """P10-11 reads 7 MW low, and P11 is -3.5 MW: reversing P11 would hide most of it."""
    files = (CASES / "faults" / "false-reversal" / name for name in ("meters.csv", "readings.csv"))
    code, [finding] = findings_of(capsys, "ieee14", *files)
    assert (code, finding["cause"]) == (1, "meter 'P10-11' reads 7 MW (7 sigmas) low")
    assert "scale to" not in finding["fix"]


def test_a_wrong_tap_is_named_with_its_voltmeter_and_neither_is_advised(capsys):
    names = "grid.m", "meters.csv", "taps.jsonl"
    code, findings = findings_of(capsys, *(CASES / "faults" / "feeder" / name for name in names))
    assert (code, len(findings)) == (1, 4)
    for bus in "356":
        [found] = [finding for finding in findings if f"meter 'U{bus}'" in finding["cause"]]
        assert f"or else the fault is in ratio of branch 2-{bus}:" in found["cause"]
    assert not any("set " in finding["fix"] for finding in findings)


def test_faults_that_no_single_snapshot_shows(capsys, tmp_path):
    day = day_of_four_faults()
    write_meters(day.meters, tmp_path / "m.csv")
    (tmp_path / "s.jsonl").write_bytes(b"\n".join(map(encode_snapshot, day.snapshots())))
    code, findings = findings_of(capsys, "ieee14", tmp_path / "m.csv", tmp_path / "s.jsonl")
    said = dict(
        re.match(r"meter '(.*?)' (\w+ \w*)", f["cause"].replace(",", "")).groups() for f in findings
    )
    assert (code, said.keys()) == (1, FOUR_FAULTS.keys())
    assert (said["Pi4"], said["Pf2-3"]) == ("drifts and", "is frozen")


def test_kilovolts_that_every_voltmeter_gives_are_one_finding(capsys, tmp_path):
    meters = place_meters(read_network("ieee14"))
    snapshot = json.loads(encode_snapshot(next(Simulator(meters)).snapshot))
    snapshot["values"] |= {n: 138 * v for n, v in snapshot["values"].items() if n[0] == "V"}
    write_meters(meters, tmp_path / "m.csv")
    (tmp_path / "s.jsonl").write_text(json.dumps(snapshot))
    code, [finding] = findings_of(capsys, "ieee14", tmp_path / "m.csv", tmp_path / "s.jsonl")
    assert (code, finding["field"]) == (1, "unit")
    assert finding["cause"].startswith("14 meters read far from")


def test_another_grids_meters_or_snapshots_are_one_finding(capsys, tmp_path):
    others = place_meters(matpower_network("case118"))
    write_meters(others, path := tmp_path / "m.csv")
    code, findings = findings_of(capsys, "ieee14", path)
    [error] = [finding for finding in findings if finding["level"] == "error"]
    assert code == 2
    assert f"of {len(others)} meters have no place in this network" in error["cause"]

    meters = place_meters(read_network("ieee14"))
    write_meters([replace(meter, id=f"{meter.id}x") for meter in meters], path)
    (tmp_path / "s.jsonl").write_bytes(encode_snapshot(next(Simulator(meters)).snapshot))
    _, findings = findings_of(capsys, "ieee14", path, tmp_path / "s.jsonl")
    assert findings[0]["cause"].startswith("122 of 122 meters never have a reading")
    assert len(findings) == 2  # The other is that nothing is observable.
