import sys

import pytest

from support.commands import CASES, expected_of, run_command

METERS = CASES / "ieee14-paper" / "meters.csv"
MATRIX = CASES / "three-bus" / "H.csv"
PAPER = expected_of("ieee14-paper")


def report_of(capsys, *arguments):
    run = run_command(capsys, "leverage", *arguments, "--json")
    assert (run.code, run.err) == (0, "")
    [report] = run.lines
    return report


def test_the_three_bus_matrix(capsys):
    rows = report_of(capsys, "--matrix", MATRIX)["rows"]
    assert [row["id"] for row in rows] == list("1234567")
    margins = expected_of("three-bus")["margins"]
    assert [row["margin"] for row in rows] == pytest.approx(margins, abs=1e-4)
    assert not any(row["leverage"] for row in rows)


def test_exact_margins_of_a_matrix_above_500_rows(capsys, tmp_path):
    path = tmp_path / "H.csv"
    path.write_text("1\n" * 501)
    rows = report_of(capsys, "--matrix", path, "--exact-margins")["rows"]
    assert all(row["margin_exact"] for row in rows)
    assert [row["margin"] for row in rows] == pytest.approx([500] * 501)


def test_the_papers_meters(capsys):
    rows = report_of(capsys, "ieee14", METERS)["rows"]
    assert {row["id"]: row["margin"] for row in rows} == pytest.approx(PAPER["margins"], abs=1e-4)
    for verdict in ("leverage", "critical"):
        assert [row["id"] for row in rows if row[verdict]] == PAPER[verdict]


def test_open_branches_and_a_policy(capsys):
    options = ("--open", "5-2", "--open", "3-4", "--policy", "keep")
    report = report_of(capsys, "ieee14", METERS, *options)
    assert report["open"] == ["2-5", "3-4"]
    actions = {row["id"]: row["action"] for row in report["rows"] if row["action"] != "use"}
    assert actions == {"Pf2-5": "unused", "Qf2-5": "unused"}


def test_the_table_has_a_line_a_meter_and_keeps_text_as_text(capsys, tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text(METERS.read_text().replace("V1,", "[red]\x1b[2J,"))
    run = run_command(capsys, "leverage", "ieee14", path)
    cells = {line.split()[0]: line.split()[1:3] for line in run.out.splitlines() if line}
    assert cells["[red]\\x1b[2J"] == ["1.1191", "safe"]
    assert cells["Pi3"] == ["0.7081", "leverage"]
    assert cells["Pi4"] == ["0.0000", "critical"]
    assert "18 of 44 meters, 2 of them critical" in run.out


def test_progress_goes_to_a_terminal_and_not_into_the_result(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    run = run_command(capsys, "leverage", "--matrix", MATRIX, "--json")
    assert "Analysing" in run.err
    assert len(run.lines[0]["rows"]) == 7


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Give NETWORK and METERS"),
        (("ieee14",), "Give NETWORK and METERS"),
        (("--matrix", MATRIX, "--open", "4-7"), "--matrix takes the place"),
        (("--matrix", METERS), "meters.csv, line 2, field 1: 'V1' is not a number"),
        (("ieee14", METERS, "--open", "1-14"), "no branch '1-14'"),
    ],
)
def test_a_wrong_call_exits_with_2(capsys, arguments, message):
    run = run_command(capsys, "leverage", *arguments)
    assert (run.code, run.out) == (2, "")
    assert message in run.err
