"""The page "Connect your grid", followed as far as it goes without a broker."""

import csv
import re
import shlex
import shutil
from pathlib import Path

from c104 import ShortInfo
from numpy.testing import assert_allclose
from pypower import api as pypower

from lavgrid.formats.tabular.cells import write_rows
from support.commands import run_command
from support.paths import ROOT
from support.scada import Outstation

PAGE = (ROOT / "docs/start/connect.md").read_text("utf-8")


def blocks(language):
    return [text.splitlines() for text in re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)]


def write_files(solved):
    """The page's tables, with enough flows to see the whole grid. Gives the readings."""
    meters, (header, row) = (list(csv.reader(block)) for block in blocks("csv"))
    for branch in solved["branch"]:
        near, far = (f"{bus:.0f}" for bus in branch[:2])
        for kind, flow in zip("pq", branch[13:15], strict=True):
            meters.append([f"{kind}{near}_{far}", kind, near, far, 1])
            header.append(meters[-1][0])
            row.append(flow)
    ids, cells = [meter[0] for meter in meters[1:]], dict(zip(header, row, strict=True))
    points = [[address, "meter", name] for address, name in enumerate(ids, start=1)]
    write_rows(meters, "meters.csv")
    write_rows([header, row], "history.csv")
    write_rows([["point", "kind", "name"], *points], "points.csv")
    return [float(cells[name]) for name in ids]


def test_its_commands_lead_to_the_true_state(capsys, tmp_path, monkeypatch, shared_data):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    shutil.copy(shared_data / "powsybl/IEEE_14_bus.raw", "grid.raw")
    solved, _ = pypower.runpf(pypower.case14(), pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    lines = [line for block in blocks("sh") if block[0].startswith("lavstream") for line in block]
    printed = []
    with Outstation() as rtu:
        for address, value in enumerate(write_files(solved), start=1):
            rtu.add(1, address, "M_ME_NC_1", ShortInfo(value))
        rtu.server.start()
        for line in lines:
            command, _, target = line.replace("rtu:2404", rtu.address).partition(" > ")
            run = run_command(capsys, *shlex.split(command)[1:])
            assert run.code == 0, run
            if target:
                Path(target).write_text(run.out)
            else:
                printed.append(run.out)
    assert printed == ["No faults found.\n", "", "No faults found.\n"]
    [estimate] = csv.DictReader(Path("estimates.csv").read_text().splitlines())
    assert (estimate["status"], estimate["bad"]) == ("ok", "")
    state = [[float(estimate[f"{bus}.{x}"]) for x in ("vm_pu", "va_deg")] for bus in range(1, 15)]
    # The page rounds its one voltage to 0.1 kV.
    assert_allclose(state, solved["bus"][:, 7:9], rtol=1e-3)
