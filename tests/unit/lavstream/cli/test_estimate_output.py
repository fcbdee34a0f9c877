"""`lavstream estimate -o`, and the closing summary. Files are read by pandas and openpyxl."""

import json
import sys
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from pypower import api as pypower

from lavstream.cli.common import table_files
from lavstream.example.day import FILES, write_example
from support.commands import run_command
from support.surface.shell import METERS, SNAPSHOTS

TABLES = ("snapshots", "buses", "branches", "meters")


def read(path, table):
    if path.suffix == ".xlsx":
        return pd.read_excel(path, table)
    is_named = table == {".csv": "snapshots", ".parquet": "buses"}[path.suffix]
    path = path if is_named else path.with_suffix(f".{table}{path.suffix}")
    return pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)


@pytest.fixture
def estimate(capsys):
    return lambda *arguments: run_command(capsys, "estimate", *arguments)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The texts of the example's network and meters, and of its first three snapshots."""
    write_example(folder := tmp_path_factory.mktemp("example"))
    network, meters, readings = ((folder / name).read_text() for name in FILES)
    return network, meters, "".join(readings.splitlines(keepends=True)[:4])


@pytest.mark.parametrize("suffix", [".xlsx", ".csv", ".parquet"])
def test_the_tables_hold_pypowers_solution(estimate, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(table_files, "GROUP_ROWS", 40)
    (given := tmp_path / "in.jsonl").write_text("{broken\n" + SNAPSHOTS.read_text())
    run = estimate("ieee14", METERS, given, "-o", path := tmp_path / f"day{suffix}")
    assert (run.code, run.out) == (1, "")
    assert "3 snapshots: 2 good, 1 rejected." in run.err
    snapshots, buses, branches, meters = (read(path, table) for table in TABLES)
    assert snapshots.status.tolist() == ["rejected", "ok", "ok"]
    solved, _ = pypower.runpf(pypower.case14(), pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    assert buses.vm_pu.tolist() == pytest.approx([*solved["bus"][:, 7]] * 2, abs=1e-6)
    assert branches.q_to_mvar.tolist() == pytest.approx([*solved["branch"][:, 16]] * 2, abs=1e-3)
    assert (buses.vm_sd_pu > 0).all()
    bad = meters.set_index(["snapshot", "meter"]).loc[3, "Pf2-3"]
    sent = json.loads(SNAPSHOTS.read_text().splitlines()[1])
    assert (bad.reading, bad.estimate) == pytest.approx(
        (sent["values"]["Pf2-3"], solved["branch"][2, 13])
    )
    assert pd.Timestamp(bad.time).tz_localize(None) == pd.Timestamp(sent["time"]).tz_localize(None)
    assert "bad" in bad.notes


@pytest.mark.parametrize(("name", "options"), [("day.csv", ["--csv"]), ("day.JSONL", [])])
def test_the_named_file_has_what_standard_output_would(estimate, tmp_path, name, options):
    def timeless(text):
        return [line.partition("solve_seconds")[0] for line in text.splitlines()]

    estimate("ieee14", METERS, SNAPSHOTS, "-o", tmp_path / name)
    printed = estimate("ieee14", METERS, SNAPSHOTS, *options).out
    assert timeless((tmp_path / name).read_text()) == timeless(printed) != []


def test_text_stays_text(estimate, tmp_path):
    ids = ["=1+1", "007", "http://a.example", "<r><t>x</r>", "{=A1}", "Zürich"]
    meters, snapshots = tmp_path / "m.csv", tmp_path / "s.jsonl"
    meters.write_text("id,kind,bus,sigma\n" + "".join(f"{name},vm,1,0.01\n" for name in ids))
    snapshot = {"grid": "=g\x07", "time": 0, "values": dict.fromkeys(ids, 1.0)}
    snapshots.write_text(json.dumps(snapshot))
    estimate("ieee14", meters, snapshots, "-o", tmp_path / "day.xlsx")
    book = openpyxl.load_workbook(tmp_path / "day.xlsx")
    cells = book["meters"]["C"][1:]
    assert [(cell.data_type, cell.value.strip()) for cell in cells] == [("s", name) for name in ids]
    assert [cell.value for cell in book["snapshots"][2][1:3]] == [datetime(1970, 1, 1), "=g\\x07"]
    estimate("ieee14", meters, snapshots, "-o", tmp_path / "day.csv")
    assert read(tmp_path / "day.csv", "meters").meter.tolist() == ["'=1+1", *ids[1:]]


def test_a_full_sheet_goes_on_in_another(estimate, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(table_files, "SHEET_ROWS", 21)
    estimate("ieee14", METERS, SNAPSHOTS, "-o", tmp_path / "day.xlsx")
    sheets = pd.read_excel(tmp_path / "day.xlsx", None)
    assert [*sheets["buses"].bus, *sheets["buses 2"].bus] == [*range(1, 15)] * 2
    assert (len(sheets["buses"]), "buses goes on in another" in caplog.text) == (20, True)


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_no_table_of_an_earlier_run_is_left(estimate, tmp_path, suffix):
    (earlier := tmp_path / f"day.meters{suffix}").write_text("earlier")
    (tmp_path / "in.jsonl").write_text("{broken\n")
    run = estimate("ieee14", METERS, tmp_path / "in.jsonl", "-o", tmp_path / f"day{suffix}")
    assert (run.code, earlier.exists(), earlier.name in run.err) == (1, False, False)


def test_a_wrong_call_loses_no_file(estimate, tmp_path, monkeypatch):
    kept = {tmp_path / "a.meters.csv": METERS.read_text(), tmp_path / "b.xlsx": "earlier"}
    for path, text in kept.items():
        path.write_text(text)
    meters, earlier = kept
    monkeypatch.setitem(sys.modules, "xlsxwriter", None)
    for snapshots, output, message in [
        (SNAPSHOTS, tmp_path / "a.csv", "a.meters.csv: named twice"),
        (SNAPSHOTS, tmp_path / "a.xls", "name a file that ends in .xlsx"),
        (SNAPSHOTS, tmp_path / "no" / "a.parquet", "No such file"),
        ("absent.csv", earlier, "absent.csv: No such file"),
        (SNAPSHOTS, earlier, "pip install '.[tables]'"),
    ]:
        run = estimate("ieee14", meters, snapshots, "-o", output)
        assert (run.code > 0, message in run.err) == (True, True), run.err
    assert {path: path.read_text() for path in tmp_path.iterdir()} == kept


def test_a_workers_variables_do_not_leak(estimate, tmp_path, monkeypatch):
    plain = estimate("ieee14", METERS, SNAPSHOTS, "--csv")
    for name, value in {"FLOWS": "1", "MAX_SD": "1e-9", "REFINE": "off", "PSEUDO": "?"}.items():
        monkeypatch.setenv(f"LAVSTREAM_{name}", value)
    assert estimate("ieee14", METERS, SNAPSHOTS, "--csv") == plain
    estimate("ieee14", METERS, SNAPSHOTS, "-o", tmp_path / "day.jsonl")
    assert "flows" not in (tmp_path / "day.jsonl").read_text()


def renamed(meters):
    return meters.replace("\nP", "\nX").replace("\nQ", "\nY")


def misplaced(meters):
    """The same ids, each on the next meter of its kind."""
    header, *rows = meters.splitlines()
    lines = [header]
    for kind in "VPQ":
        own = [row.split(",", 1) for row in rows if row[0] == kind]
        lines += [f"{own[k - (kind != 'V')][0]},{rest}" for k, (_, rest) in enumerate(own)]
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text.replace("MW", "kW"), "are read as kW, but look like MW"),
        (lambda text: text.replace("MVAr", "pu"), "are read as pu, but look like MVAr"),
        (lambda text: text.replace("kV_ll", ""), "are read as pu, but look like kV_ll"),
        (lambda text: text.replace("kV_ll", "kV_ln"), "are read as kV_ln, but look like kV_ll"),
        (renamed, "Are these another grid's meters?"),
        (lambda text: text.replace("V7", "U7"), "of V7, which are no meters, and none of U7"),
        (misplaced, "the readings do not fit this network"),
        (str, None),
    ],
)
def test_the_summary_names_the_likely_cause(estimate, example, tmp_path, spoil, cause):
    network, meters, readings = example
    for name, text in zip(FILES, (network, spoil(meters), readings), strict=True):
        (tmp_path / name).write_text(text)
    run = estimate(*(tmp_path / name for name in FILES), "--csv")
    print(run.err)
    causes = [line for line in run.err.splitlines() if line.startswith("Likely cause: ")]
    assert [cause in line for line in causes] == ([True] if cause else [])
    (tmp_path / "out.csv").write_text(run.out)
    rows = pd.read_csv(tmp_path / "out.csv")
    assert (run.code, rows.reason.notna().tolist()) == (0, (rows.status != "ok").tolist())
