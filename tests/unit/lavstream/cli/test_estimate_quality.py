"""`lavstream estimate`: quality, error bars and doubt, and the options behind them."""

import csv
import io
import json
import math

import pytest

from support import feeder
from support.commands import run_command
from support.feeder import AMBIGUOUS, CLEAN, RESOLVED


@pytest.fixture
def estimate(capsys, tmp_path):
    """Runs the command on a clean frame of the feeder and a spoiled one."""
    path = tmp_path / "snapshots.jsonl"
    path.write_text("\n".join(map(json.dumps, feeder.frames(1, 1))))
    return lambda *options: run_command(capsys, "estimate", *feeder.FILES, path, *options)


def verdicts(run):
    return [feeder.verdict(**line) for line in run.lines]


def test_lookback_resolves_a_tie_unless_the_frame_before_is_too_old(estimate):
    assert verdicts(estimate()) == [CLEAN, RESOLVED]
    # The frames are 0.1 s apart.
    assert verdicts(estimate("--lookback", "0.05")) == [CLEAN, AMBIGUOUS]
    assert verdicts(estimate("--lookback", "0.2")) == [CLEAN, RESOLVED]


def test_max_sd_decides_what_is_degraded(estimate):
    widest = max(estimate().lines[0]["estimate"]["vm_sd_pu"])
    assert verdicts(estimate("--max-sd", 1.1 * widest))[0] == CLEAN
    assert verdicts(estimate("--max-sd", 0.9 * widest))[0] == ("degraded", [])


def test_refine_publishes_least_squares(estimate):
    on, off, wls = (
        estimate(*options).lines[0]["estimate"]["vm_pu"]
        for options in ((), ("--refine", "off"), ("--estimator", "wls-plain"))
    )
    assert on == pytest.approx(wls, abs=1e-6)
    assert off != pytest.approx(wls, abs=1e-5)


@pytest.mark.parametrize(
    "option", ["--lookback=-1", "--lookback=nan", "--max-sd=0", "--refine=maybe"]
)
def test_a_wrong_option_is_named(estimate, option):
    run = estimate(option)
    assert (run.code, run.out) == (2, "")
    assert option[2:5] in run.err


def test_the_csv_says_what_the_json_does(estimate):
    line = estimate("--lookback", "0").lines[1]
    _, row = csv.DictReader(io.StringIO(estimate("--lookback", "0", "--csv").out))
    sent, columns = line["estimate"], list(row)
    assert columns[columns.index("6.va_deg") + 1] == "quality"
    assert (row["quality"], row["jumped"]) == ("doubtful", "")
    assert [row["ambiguous"].split()] == line["flags"]["ambiguous"]
    assert row["reasons"] == " ".join(sent["reasons"]) != ""
    assert row["doubtful_buses"].split() == line["flags"]["doubtful_buses"] != []
    for name in ("chi_square", "degrees_of_freedom"):
        assert float(row[name]) == sent[name]
    for part in ("vm_sd_pu", "va_sd_deg"):
        assert [float(row[f"{bus}.{part}"]) for bus in sent["buses"]] == sent[part]


def test_a_meters_name_in_a_doubt_is_no_formula(capsys, tmp_path):
    meters, snapshots = tmp_path / "meters.csv", tmp_path / "snapshots.jsonl"
    meters.write_text(feeder.FILES[1].read_text().replace("Q1", "@Q1"))
    snapshots.write_text(json.dumps(feeder.frames(0, 1)[0]).replace("Q1", "@Q1"))
    run = run_command(capsys, "estimate", feeder.FILES[0], meters, snapshots, "--csv")
    (row,) = csv.DictReader(io.StringIO(run.out))
    assert row["ambiguous"].startswith("'@Q1 Q")


def test_the_error_bar_of_a_flow_that_one_meter_gives_is_that_meters_sigma(capsys, tmp_path):
    meters, snapshots = tmp_path / "meters.csv", tmp_path / "snapshots.jsonl"
    meters.write_text("id,kind,bus,to_bus,sigma\nV,vm,1,,0.004\nP,p,1,2,1.5\nQ,q,1,2,2.5\n")
    snapshots.write_text('{"grid": "g", "time": 0, "values": {"V": 1.06, "P": 157, "Q": -20}}')
    (line,) = run_command(capsys, "estimate", "ieee14", meters, snapshots, "--flows").lines
    flows = line["estimate"]["flows"]
    assert (flows["p_from_sd_mw"][:2], flows["q_from_sd_mvar"][:2]) == ([1.5, None], [2.5, None])
    assert "angle_references" not in line["estimate"]


@pytest.mark.parametrize(
    ("sigma_angle", "unit", "expected_deg"),
    [
        ("0.5", "", 0.5),
        ("0.01", "rad", math.degrees(0.01)),
        ("", "", 0.0573),
        ("0.001", "", 0.0573),
    ],
)
def test_sigma_angle_is_the_error_bar_of_a_lone_phasor(
    capsys, tmp_path, sigma_angle, unit, expected_deg
):
    """At 1 pu a sigma of 0.001 is 0.0573 degrees, and the angle is never surer than that."""
    meters, snapshots = tmp_path / "meters.csv", tmp_path / "snapshots.jsonl"
    head = "id,kind,bus,sigma,sigma_angle,angle_unit"
    meters.write_text(f"{head}\nV,v_phasor,1,0.001,{sigma_angle},{unit}\n")
    snapshots.write_text('{"grid": "g", "time": 0, "values": {"V": [1.0, 0.3]}}')
    (line,) = run_command(capsys, "estimate", "ieee14", meters, snapshots).lines
    bars = line["estimate"]["vm_sd_pu"][0], line["estimate"]["va_sd_deg"][0]
    assert bars == pytest.approx((0.001, expected_deg), rel=0.005)
