import csv
import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from support.commands import CASES, expected_of, run_command

METERS = CASES / "ieee14-pmu" / "meters.csv"
SNAPSHOTS = CASES / "ieee14-pmu" / "snapshots.jsonl"
GOOD = json.loads(SNAPSHOTS.read_text().splitlines()[0])


@pytest.mark.parametrize("case", ["ieee14-paper", "ieee14-pmu"])
def test_a_case_gives_its_states_and_bad_meters(capsys, case):
    files = (CASES / case / name for name in ("meters.csv", "snapshots.jsonl"))
    run = run_command(capsys, "estimate", "ieee14", *files)
    assert (run.code, run.err) == (0, "")
    for line, expected in zip(run.lines, expected_of(case)["snapshots"], strict=True):
        estimate, flags = line["estimate"], line["flags"]
        assert (estimate["status"], flags["analysis"]) == ("ok", "current")
        assert_allclose(estimate["vm_pu"], expected["vm_pu"], rtol=0, atol=1e-6)
        assert_allclose(estimate["va_deg"], expected["va_deg"], rtol=0, atol=1e-6)
        assert [bad["id"] for bad in flags["bad"]] == expected["bad"]


def test_bad_lines_are_rejected_in_place_and_the_rest_go_on(capsys, tmp_path):
    changes = [{"open": ["1-14"]}, {"values": {"V1": 1.0}}, {"grid": "other", "id": "last"}]
    path = tmp_path / "snapshots.jsonl"
    path.write_text("\n".join(["{broken", "", *(json.dumps(GOOD | c) for c in changes)]))
    run = run_command(capsys, "estimate", "ieee14", METERS, path)
    assert run.code == 1
    assert "3 of 4 snapshots rejected" in run.err
    *rejections, last = run.lines
    broken, branch, shape = (line["rejected"] for line in rejections)
    assert (broken["payload"], broken["grid"]) == ("{broken", None)
    assert (branch["source"], branch["grid"]) == ({"file": str(path), "line": 3}, "ieee14")
    assert "no branch '1-14'" in branch["reason"]
    assert "values.V1" in shape["reason"]
    assert (last["estimate"]["grid"], last["flags"]["id"]) == ("other", "last")


def test_standard_input_is_answered_line_by_line():
    command = [sys.executable, "-m", "lavstream", "estimate", "ieee14", METERS, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(json.dumps(GOOD).encode() + b"\n")
        process.stdin.flush()
        assert json.loads(process.stdout.readline())["estimate"]["status"] == "ok"
    assert process.returncode == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("absent.m", METERS, SNAPSHOTS), "absent.m: no such file"),
        (("ieee14", SNAPSHOTS, METERS), "there is no header"),
        (("ieee14", METERS, "absent.jsonl"), "absent.jsonl: No such file"),
        (("ieee14", METERS, SNAPSHOTS, "--policy", "best"), "--policy"),
        (("ieee14", CASES / "ieee14-paper" / "meters.csv", SNAPSHOTS, "--model", "pmu"), "phasor"),
    ],
)
def test_a_wrong_call_exits_with_2(capsys, arguments, message):
    run = run_command(capsys, "estimate", *arguments)
    assert (run.code, run.out) == (2, "")
    assert message in run.err


def test_an_empty_file_is_no_success(capsys, tmp_path):
    (tmp_path / "empty").touch()
    run = run_command(capsys, "estimate", "ieee14", METERS, tmp_path / "empty")
    assert run.code == 1
    assert "no snapshots" in run.err


def as_table(snapshots):
    """By pandas, as a user would make it."""
    frame = pd.DataFrame(
        {"time": snapshot["time"], "open": " ".join(snapshot.get("open", []))}
        | {f"{name}.mag": pair[0] for name, pair in snapshot["values"].items()}
        | {f"{name}.ang": pair[1] for name, pair in snapshot["values"].items()}
        for snapshot in snapshots
    )
    return {"wide": frame, "long": frame.melt("time")}


@pytest.mark.parametrize("shape", ["wide", "long"])
def test_a_historians_table_gives_the_states_as_csv(capsys, tmp_path, shape):
    table = as_table(map(json.loads, SNAPSHOTS.read_text().splitlines()))[shape]
    table.to_csv(tmp_path / "history.csv", sep=";", decimal=",", index=False)
    options = ["--csv", "--grid", "north"]
    run = run_command(capsys, "estimate", "ieee14", METERS, tmp_path / "history.csv", *options)
    assert (run.code, run.err) == (0, "")
    rows = csv.DictReader(io.StringIO(run.out))
    for row, expected in zip(rows, expected_of("ieee14-pmu")["snapshots"], strict=True):
        assert (row["grid"], row["status"], row["bad"].split()) == ("north", "ok", expected["bad"])
        for part in ("vm_pu", "va_deg"):
            state = [float(row[f"{bus}.{part}"]) for bus in range(1, 15)]
            assert_allclose(state, expected[part], rtol=0, atol=1e-6)


def test_no_text_becomes_a_formula_and_a_rejection_keeps_its_row(capsys, tmp_path):
    odd = {"grid": "=1+1", "id": "a\r=2", "values": {"@SUM(1)": 1, "V1": GOOD["values"]["V1"]}}
    path = tmp_path / "snapshots.jsonl"
    path.write_text("\n".join(json.dumps(GOOD | c) for c in (odd, {"grid": "-x", "open": ["+1"]})))
    run = run_command(capsys, "estimate", "ieee14", METERS, path, "--csv")
    first, second = csv.DictReader(io.StringIO(run.out))
    assert (first["grid"], first["id"], first["unknown"]) == ("'=1+1", "a\\r=2", "'@SUM(1)")
    assert (first["status"], first["14.vm_pu"]) == ("partial", "")
    assert (run.code, second["status"], second["line"], second["grid"]) == (
        1,
        "rejected",
        "2",
        "'-x",
    )
    assert "no branch '+1'" in second["reason"]
