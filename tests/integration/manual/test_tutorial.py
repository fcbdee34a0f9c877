"""The tutorial's commands and its notebook, run as they are written."""

import json
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

from support.paths import ROOT
from support.surface.shell import call
from support.workers import View

PAGE = (ROOT / "docs/start/tutorial.md").read_text("utf-8")
_, EXAMPLE, ESTIMATE, HEALTH, VIEW = (
    shlex.split(line)[1:] for line in re.findall(r"```sh\n(.*?)```", PAGE, re.S)[0].splitlines()
)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    assert call(EXAMPLE[0], folder / EXAMPLE[1]).code == 0
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(written, tmp_path, monkeypatch):
    shutil.copytree(written, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def keep_rows(rows):
    header, *lines = (path := Path("first/readings.csv")).read_text().splitlines(keepends=True)
    path.write_text("".join([header, *lines[rows]]))


def test_the_example_replaces_no_other_file():
    Path("first/meters.csv").write_text("mine")
    run = call(*EXAMPLE)
    assert (run.code, run.err.count("another file")) == (2, 1)
    assert Path("first/meters.csv").read_text() == "mine"


def test_the_spreadsheet_has_kilovolts_and_the_trip():
    keep_rows(slice(203, 205))
    assert call(*ESTIMATE).code == 0
    sheets = pd.read_excel("first/day.xlsx", None)
    reason = re.search(r"like this one:\n(.*)", PAGE)[1]
    assert [reason in said for said in sheets["snapshots"].reasons] == [True, True]
    assert list(sheets) == ["snapshots", "buses", "branches", "meters"]
    slack = sheets["buses"].query("name == 'Northgate 220'")
    assert (abs(slack.vm_kv - 1.04 * 220) < 4 * slack.vm_sd_kv).tolist() == [True, True]
    before, after = sheets["branches"].query("branch == '6-7'").p_from_mw
    assert (before > 1, after) == (True, 0)


def test_health_finds_the_planted_faults_and_no_others():
    report = json.loads(call(*HEALTH, "--json").out)
    found = {meter["id"]: meter["finding"] for meter in report["meters"]}
    faults = {name: word for name, word in found.items() if word not in ("ok", "unchecked")}
    assert faults == {"P4-6": "bias", "V7": "drift", "P1-3": "frozen"}
    assert faults == dict(re.findall(r"\d  meter (\S+) +(\w+)", PAGE))
    (tap,) = report["network"]
    assert (tap["branch"], tap["parameter"]) == ("3-5", "ratio")
    assert tap["suggested"] == pytest.approx(0.975, abs=0.001)


def test_the_true_ratio_ends_the_doubt():
    keep_rows(slice(2))
    grid = Path("first/grid.m")
    [row] = re.findall(r"^\s*3\s+5\s.*", grid.read_text(), re.M)
    cells = row.split()
    grid.write_text(grid.read_text().replace(row, " ".join([*cells[:8], "0.975", *cells[9:]])))
    assert [line["estimate"]["quality"] for line in call(*ESTIMATE[:-2]).lines] == ["good"] * 2


def test_the_page_shows_the_day():
    keep_rows(slice(2))
    with View(*VIEW[1:]) as view:
        view.wait_for(lambda: "the snapshots have ended" in view.log, "the end")
        assert "P4-6" in json.dumps(view.state["findings"])


def test_the_notebook_runs_and_stores_no_output():
    plt.switch_backend("agg")
    cells, names = json.loads((ROOT / "docs/start/tutorial.ipynb").read_text())["cells"], {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert cell["outputs"] == []
        if (code := "".join(cell["source"])).startswith("!lavstream "):
            assert call(*code.split()[1:]).code == 0
        else:
            exec(code, names)
    assert len(plt.get_fignums()) == 4
    plt.close("all")
    assert {"P4-6", "V7", "Q3", "Q5", "Q3-5"} <= {*names["bad"].index}
    assert names["residuals"]["V7"].iloc[-1] > 8 > 4 > abs(names["residuals"]["V7"].iloc[0])
