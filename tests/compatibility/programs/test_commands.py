"""Scripts written against the released commands. They are never edited to follow a change."""

import csv
import json

import pytest

from support.commands import expected_of
from support.surface.shell import METERS, SNAPSHOTS, call

EXPECTED = expected_of("ieee14-paper")


def test_read_a_table_by_the_places_of_its_columns():
    run = call("estimate", "ieee14", METERS, SNAPSHOTS, "--csv")
    _, *rows = csv.reader(run.out.splitlines())
    assert run.code == 0
    assert [(row[1], row[3], row[4], row[8]) for row in rows] == [
        ("ieee14", "1", "ok", ""),
        ("ieee14", "2", "ok", "Pf2-3"),
    ]
    for row, truth in zip(rows, EXPECTED["snapshots"], strict=True):
        assert list(map(float, row[14:42:2])) == pytest.approx(truth["vm_pu"], abs=0.01)
        assert list(map(float, row[15:42:2])) == pytest.approx(truth["va_deg"], abs=0.3)


def test_list_the_leverage_points():
    (report,) = call("leverage", "ieee14", METERS, "--policy", "keep", "--json").lines
    assert [row["id"] for row in report["rows"] if row["leverage"]] == EXPECTED["leverage"]
    margins = {row["id"]: row["margin"] for row in report["rows"]}
    assert margins == pytest.approx(EXPECTED["margins"], abs=1e-5)


def test_simulate_then_estimate_and_compare(tmp_path):
    meters, snapshots, states = (tmp_path / name for name in ("m.csv", "s.jsonl", "t.jsonl"))
    outputs = ("--write-meters", meters, "-o", snapshots, "--write-states", states)
    assert call("simulate", "ieee14", "--frames", 2, "--compact", *outputs).code == 0
    results = call("estimate", "ieee14", meters, snapshots, "--estimator", "wls-plain").lines
    truths = [json.loads(line) for line in states.read_text().splitlines()]
    assert len(results) == 2
    for result, truth in zip(results, truths, strict=True):
        assert result["estimate"]["vm_pu"] == pytest.approx(truth["vm_pu"], abs=0.01)
        assert result["estimate"]["va_deg"] == pytest.approx(truth["va_deg"], abs=0.3)


def test_go_on_past_a_broken_line(tmp_path):
    snapshots = tmp_path / "snapshots.jsonl"
    snapshots.write_text("{broken\n" + SNAPSHOTS.read_text())
    run = call("estimate", "ieee14", METERS, snapshots, "--estimator", "wls", LAVSTREAM_FLOWS="1")
    rejected, _, last = run.lines
    assert (run.code, rejected["rejected"]["source"]["line"]) == (1, 1)
    assert last["estimate"]["flows"]["p_from_mw"][0] == pytest.approx(156.88, abs=0.01)
