"""The commands on a small node-breaker model: two lines from A_BAR feed two loads at B_BAR."""

import pytest

from support.commands import CASES, run_command

CASE = CASES / "node-breaker"
GRID, METERS = CASE / "grid.xiidm", CASE / "meters-by-equipment.csv"


def far_voltage(mw, mvar, lines):
    """By Ohm's law, from the power that enters the lines at 1 pu."""
    return abs(1 - complex(2, 30) / lines * complex(mw, -mvar) / 220**2)


def test_a_snapshot_names_the_files_own_switches(capsys):
    run = run_command(
        capsys, "estimate", GRID, METERS, CASE / "breaker.jsonl", "--node-breaker", "--flows"
    )
    one, both = (line["estimate"] for line in run.lines)
    assert one["buses"] == ["A_BAR", "B_BAR"]
    assert one["vm_pu"] == pytest.approx([1, far_voltage(60, 17, 1)], abs=1e-6)
    assert one["flows"]["p_from_mw"] == pytest.approx([60, 0], abs=1e-4)
    assert both["flows"]["p_from_mw"] == pytest.approx([30, 30], abs=1e-4)


def test_without_the_option_a_switch_is_refused_with_a_hint(capsys):
    run = run_command(capsys, "estimate", GRID, METERS, CASE / "breaker.jsonl")
    assert "that switch needs --node-breaker" in run.lines[0]["rejected"]["reason"]


@pytest.mark.parametrize("option", [[], ["--node-breaker"]])
@pytest.mark.parametrize(("export", "on_l2"), [("grid.xiidm", 30), ("grid-L2-open.xiidm", 0)])
def test_two_loads_sum_at_their_bus_in_every_export(capsys, export, on_l2, option):
    snapshots = CASE / "two-loads.jsonl"
    (line,) = run_command(
        capsys, "estimate", CASE / export, METERS, snapshots, "--flows", *option
    ).lines
    flows = line["estimate"]["flows"]
    assert line["flags"]["bad"] == []
    assert flows["p_injected_mw"][-1] == pytest.approx(-60, abs=1e-4)
    assert flows["p_to_mw"][flows["branches"].index("L2")] == pytest.approx(-on_l2, abs=1e-4)


def test_a_simulation_with_a_tripping_breaker_is_estimated_and_checked(capsys, tmp_path):
    meters, snapshots = tmp_path / "meters.csv", tmp_path / "snapshots.jsonl"
    scenario = "--frames", 4, "--switch-every", 2, "--outage", "A_CB_L2"
    files = "--write-meters", meters, "-o", snapshots
    assert run_command(capsys, "simulate", GRID, "--node-breaker", *scenario, *files).code == 0
    assert "LOAD2" in meters.read_text()
    lines = run_command(capsys, "estimate", GRID, meters, snapshots, "--node-breaker").lines
    assert [line["estimate"]["quality"] for line in lines] == ["good"] * 4
    assert len({line["estimate"]["topology"] for line in lines}) == 2
    for command in (
        ["check", GRID, meters, snapshots],
        ["advise", GRID, meters],
        ["leverage", GRID, meters, "--open", "A_CB_L2"],
    ):
        assert run_command(capsys, *command, "--node-breaker").code == 0


def test_pseudo_measurements_and_assumed_positions_reach_the_messages(capsys, tmp_path):
    (snapshots := tmp_path / "snapshots.jsonl").write_text(
        '{"grid": "g", "time": 0, "values": {"VA": 1.0}, "uncertain": ["A_CB_L2"]}'
    )
    options = "--node-breaker", "--pseudo", "file"
    (line,) = run_command(capsys, "estimate", GRID, METERS, snapshots, *options).lines
    assert line["estimate"]["quality"] == "degraded"
    assert line["estimate"]["vm_pu"][1] == pytest.approx(far_voltage(60, 16, 2), abs=1e-3)
    assert (line["flags"]["pseudo_buses"], line["flags"]["assumed_branches"]) == (
        ["B_BAR"],
        ["A_CB_L2"],
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p,LOAD9,", "no busbar, branch, load, generator or shunt 'LOAD9'"),
        ("p,L1,", "give the side of L1: 1 or 2"),
        ("p,L1,3", "give the side of L1: 1 or 2"),
        ("p,L1,left", "'left' is not 1, 2 or 3"),
        ("p,LOAD1,2", "LOAD1 has only one side"),
        ("p,A_CB_L1,1", "A_CB_L1 is a switch"),
        ("im,A_BAR,", "not on a busbar"),
        ("p,,", "it is empty"),
    ],
)
def test_a_wrong_place_is_named_with_its_line(capsys, tmp_path, row, cause):
    (meters := tmp_path / "meters.csv").write_text(f"id,kind,equipment,side,sigma\nM,{row},1\n")
    run = run_command(capsys, "check", GRID, meters, "--node-breaker")
    assert run.code == 2
    assert any(cause in line and "line 2" in line for line in run.out.splitlines())


def test_beside_a_bus_the_users_own_columns_stay_remarks(capsys, tmp_path):
    header = "id,kind,bus,sigma,equipment,side,site"
    (meters := tmp_path / "meters.csv").write_text(f"{header}\nVA,vm,A_0,0.004,VT 7,HV,North\n")
    (line,) = run_command(capsys, "estimate", GRID, meters, CASE / "two-loads.jsonl").lines
    assert line["estimate"]["vm_pu"][0] == pytest.approx(1)
