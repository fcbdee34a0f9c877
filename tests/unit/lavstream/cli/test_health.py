import csv
import re
from dataclasses import replace
from itertools import islice

import pytest
from pypower import api as pypower

from lavgrid import Meters, read_meters, read_network
from lavgrid.formats.meters import write_meters
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import place_meters
from support.commands import CASES, run_command
from support.planted import Day, changed, true_readings

FEEDER = [CASES / "faults" / "feeder" / name for name in ("grid.m", "meters.csv", "taps.jsonl")]
ODD_ID = "=<img src=x>&\x1b[2J"


def test_three_taps_and_a_reactor_that_the_file_lacks(capsys):
    run = run_command(capsys, "health", *FEEDER, "--json")
    [report] = run.lines
    taps = {each["branch"]: each for each in report["network"] if each["parameter"] == "ratio"}
    assert {name: (tap["value"], tap["suggested"], tap["ties"]) for name, tap in taps.items()} == {
        f"2-{bus}": (1, pytest.approx(ratio, abs=0.002), [f"meter U{bus}"])
        for bus, ratio in ((3, 1.025), (5, 0.975), (6, 1.025))
    }
    [reactor] = [each for each in report["network"] if each["bus"] == "2"]
    assert (reactor["parameter"], reactor["suggested"]) == (
        "shunt",
        pytest.approx(-0.07, abs=0.005),
    )
    findings = {meter["id"]: meter["finding"] for meter in report["meters"]}
    assert {findings[name] for name in ("U1", "U4", "P1", "P3", "P4", "P5", "P6")} == {"ok"}
    assert not any(each["advice"] for each in report["meters"] + report["network"])
    assert run.code == 0


@pytest.fixture
def files(tmp_path):
    """A meter of an odd name is reversed, and a reactance is 30% larger than in the file."""
    network = read_network("ieee14")
    named = [replace(m, id=ODD_ID) if m.id == "Pi3" else m for m in place_meters(network)]
    meters, case = Meters(network, named), pypower.case14()
    day = Day(meters, true_readings(changed(case, "x", 1, 0.29), meters, 24))
    day.plant(ODD_ID, "reversed")
    write_meters(meters, tmp_path / "m.csv")
    (tmp_path / "s.jsonl").write_bytes(b"\n".join(map(encode_snapshot, day.snapshots())))
    return "ieee14", tmp_path / "m.csv", tmp_path / "s.jsonl"


def test_the_table_the_page_and_the_corrected_files(capsys, files, tmp_path):
    page, new, changes = (tmp_path / name for name in ("r.html", "new.csv", "changes.csv"))
    options = "--html", page, "--new-meters", new, "--model-changes", changes
    code, out, _ = run_command(capsys, "health", *files, *options)
    assert code == 0
    assert re.search(
        r"\n +1  meter =<img src=x>&\\x1b\[2J +reversed .*\n +2  x of branch 1-5 ", out
    )
    assert "2 lasting faults in 24 frames, 2026-01-05 00:00:00Z to" in out

    html = page.read_text("utf-8")
    assert (html.count("<svg"), html.count("<circle")) == (2, 48)
    assert "&lt;img src=x&gt;&amp;" in html
    assert not re.search(r"<img|<script|<link|https?:", html)

    old, corrected = (read_meters(path, read_network("ieee14")) for path in (files[1], new))
    assert list(corrected) == [replace(m, scale=-1) if m.id == ODD_ID else m for m in old]
    [row] = csv.DictReader(changes.read_text().splitlines())
    assert (row["branch"], row["parameter"], row["advised"]) == ("1-5", "x", "true")
    assert float(row["suggested"]) == pytest.approx(0.29, rel=0.02)


def test_a_broken_line_is_named_and_the_rest_is_judged(capsys, tmp_path):
    with FEEDER[2].open() as lines:
        (path := tmp_path / "s.jsonl").write_text("".join(["{\n", *islice(lines, 2)]))
    run = run_command(capsys, "health", *FEEDER[:2], path, "--json")
    assert (run.code, run.lines[0]["frames"]) == (1, 2)
    assert "s.jsonl, line 1" in run.err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--new-meters", "m.csv"], "m.csv"),
        (["--html", "nowhere/r.html"], "a folder that exists"),
        (["--html", "a", "--new-meters", "a"], "named twice"),
        (["--new-sigmas"], "needs --new-meters"),
    ],
)
def test_outputs_are_refused_before_any_work(capsys, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.csv").write_text("untouched")
    code, _, err = run_command(capsys, "health", "ieee14", "m.csv", "none.jsonl", *options)
    assert (code, (tmp_path / "m.csv").read_text()) == (2, "untouched")
    assert words in err
