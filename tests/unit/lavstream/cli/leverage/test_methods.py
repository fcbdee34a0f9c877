import csv
import io
import sys
from contextlib import redirect_stdout

import numpy as np
import pytest
from matplotlib.image import imread
from matplotlib.path import Path as Polygon

from lavgrid.methods.subsystems import read_subsystems
from lavstream.cli.study.command import paper
from lavstream.paper import ieee14, three_bus
from support.commands import CASES, expected_of, run_command
from support.paths import ROOT

GRID = ("leverage", "ieee14", CASES / "ieee14-paper" / "meters.csv")
MATRIX = ("leverage", "--matrix", CASES / "three-bus" / "H.csv")
DOCS = ROOT / "docs/benchmarks"


@pytest.mark.parametrize("method", ["projection", "hat"])
def test_a_classical_report(capsys, method):
    [report] = run_command(capsys, *GRID, "--open", "2-4", "--method", method, "--json").lines
    assert (report["schema"], report["grid"], report["method"]) == (1, "default", method)
    assert report["open"] == ["2-4"]
    fields = ["id", "leverage", "critical", "statistic", "cutoff", "action", "reason"]
    assert [list(row) for row in report["rows"]] == [fields] * 44


def test_automatic_splits_keep_every_leverage_point(capsys):
    [report] = run_command(capsys, *GRID, "--method", "partition", "--json").lines
    flagged = {row["id"] for row in report["rows"] if row["leverage"]}
    assert flagged >= set(expected_of("ieee14-paper")["leverage"])
    assert {len(row["subsystems"]) for row in report["rows"]} == {3}


def test_the_documented_comparison(capsys):
    run = run_command(capsys, *MATRIX, "--compare")
    assert run.code == 0
    assert f"\n{run.out}```" in (DOCS / "methods.md").read_text("utf-8")


def test_explain(capsys):
    assert run_command(capsys, *GRID, "--explain", "Pi3", "--json").lines[0]["id"] == "Pi3"


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((*GRID, "--method", "enumerate"), "1,029,530,696,964 bases"),
        ((*GRID, "--method", "hat", "--compare"), "only one of"),
        ((*GRID, "--subsystems", "any.csv"), "--subsystems goes with"),
        ((*MATRIX, "--explain", "1"), "needs NETWORK and METERS"),
    ],
)
def test_wrong_calls(capsys, arguments, complaint):
    run = run_command(capsys, *arguments)
    assert (run.code, run.out) == (2, "")
    assert complaint in run.err


def test_a_fault_in_the_subsystems_names_its_line(capsys, tmp_path):
    path = tmp_path / "parts.csv"
    path.write_text("Our areas\nMeter;Subsystem\n1;a\n8;a\n", "utf-16")
    run = run_command(capsys, *MATRIX, "--method", "partition", "--subsystems", path)
    assert run.err == f"lavstream: {path}, line 4, field meter: no meter has the id '8'\n"


def test_the_paper_study(capsys, tmp_path):
    with redirect_stdout(io.StringIO()) as printed:
        paper(tmp_path)
    page = (DOCS / "paper.md").read_text("utf-8")
    tables = [block for block in printed.getvalue().split("\n\n") if block.startswith("|")]
    assert [table in page for table in tables] == [True] * 5
    for picture in ("factor-space.png", "ieee14.png"):
        assert imread(tmp_path / picture).std() > 0

    rows = csv.DictReader((tmp_path / "ieee14.csv").read_text().splitlines())
    differing = {row["Meter"]: row["Differs in"] for row in rows if row["Differs in"]}
    assert differing == {"Pi8": "gross error", "Qi8": "red", "Qf7-8": "red"}

    subsystems = tmp_path / "ieee14-subsystems.csv"
    run = run_command(capsys, *GRID, "--method", "partition", "--subsystems", subsystems)
    assert run.out.endswith("18 of 44 meters.\nThe subsystems disagree on: Qi8, Qf7-8, V8.\n")


def test_without_matplotlib_the_tables_are_still_written(capsys, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setattr(ieee14, "compare_meters", list)
    run = run_command(capsys, "study", "paper", "--out", tmp_path)
    assert run.code == 1
    assert "pip install '.[plot]'" in run.err
    assert (tmp_path / "three-bus-sides.csv").exists()


def test_the_drawn_boundary_parts_the_biased_rows_from_the_rest():
    space = three_bus.factor_space(500, seed=1)
    assert 0 < space.biased.mean() < 1
    assert np.array_equal(Polygon(space.boundary).contains_points(space.points), ~space.biased)
    assert np.array_equal(space.flagged, space.biased)


def test_the_documented_python_runs():
    page = (DOCS / "methods.md").read_text("utf-8")
    example = page.split("```python\n")[1].split("```")[0]
    assert example.count("assert") == 2
    exec(example, {})


def test_a_subsystem_keeps_its_first_spelling(tmp_path):
    path = tmp_path / "parts.csv"
    path.write_text("subsystem,meter\nS\u00fcd,a\nSU\u0308D,b\n", "utf-8")
    assert read_subsystems(path, ("a", "b")) == {"S\u00fcd": ["a", "b"]}


def test_the_dc_model_shows_the_tie_at_bus_8(capsys):
    [found] = run_command(capsys, *GRID, "--model", "dc", "--compare", "--json").lines
    assert {trial["id"] for trial in found["trials"] if trial["tied"]} >= {"Pi8", "Pf7-8"}
