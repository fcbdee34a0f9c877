"""`lavstream demo` as a user runs it."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from urllib.request import ProxyHandler, build_opener

import pytest

from lavstream.demo.pipeline import METERS
from support.brokers import PATIENCE_SECONDS, wait_for
from support.paths import ROOT
from support.workers import living_processes

PAPER = ROOT / "tests/cases/ieee14-paper"


@contextmanager
def demo(folder, *arguments, **variables):
    """The process, and a function that gives what it has printed, on one line."""
    page = folder / "page"
    with page.open("wb") as output:
        process = subprocess.Popen(
            [sys.executable, "-m", "lavstream", "demo", *arguments],
            stdout=output,
            stderr=subprocess.PIPE,
            text=True,
            cwd=folder,
            env=os.environ | {"TMPDIR": str(folder), "TTY_COMPATIBLE": "0"} | variables,
            start_new_session=True,
        )
    with process:
        try:
            yield process, lambda: " ".join(page.read_text().split())
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert list(folder.iterdir()) == [page]


def ending(process):
    _, errors = process.communicate(timeout=PATIENCE_SECONDS)
    return process.returncode, errors


def children(parents):
    return [pid for pid, parent in living_processes().items() if parent in parents]


def test_it_ships_the_papers_meters():
    assert METERS.read_bytes() == (PAPER / "meters.csv").read_bytes()


def test_the_scenes_in_a_loop_until_ctrl_c(tmp_path):
    # A setting that is meant for a real worker must not reach the demo's.
    with demo(tmp_path, "--frames", "7", "--loop", LAVSTREAM_POLICY="keep") as (process, printed):
        wait_for(
            lambda: printed().count("With the frame before") >= 2 or process.poll() is not None,
            printed,
        )
        address = re.search(r"Page (http://\S+/) ", printed())[1]
        with build_opener(ProxyHandler({})).open(f"{address}api/state") as answer:
            state = json.load(answer)
        assert [grid["name"] for grid in state["grids"]] == [
            "ieee14",
            "ieee14-alone",
            "ieee14-plain",
        ]
        assert any(event["text"].startswith("Branch 2-4 opened") for event in state["events"])
        worker = children([process.pid])
        family = {*worker, *children(worker)}
        os.killpg(process.pid, signal.SIGINT)
        assert ending(process) == (0, "")
        assert len(worker) == 1
        assert not family & living_processes().keys()
    _, leverage, safe, leveraged, opens, closes, tie, *again = re.split(r"\d/6", printed())

    expected = json.loads((PAPER / "expected.json").read_text())["leverage"]
    assert f"Leverage points 18 {' '.join(expected)} " in leverage

    def error(scene, label):
        return float(re.search(rf"{label} (\S+) pu", scene)[1])

    assert "rejected" in safe
    assert "rejected" in leveraged
    # The voltmeters' sigma is 0.01 pu, and noise alone gives a worst bus about that error.
    assert max(error(safe, "lavstream"), error(safe, "plain LAV")) < 0.025
    assert error(leveraged, "lavstream") < 0.025 < 0.05 < error(leveraged, "plain LAV")
    assert re.search(r"lavstream [^a-z]* pu #* ?1 good Pi3 plain LAV .* 1 doubtful", leveraged)
    for each in (tie, again[5]):
        assert "alone is doubtful: ambiguous, since Pi8 or Pf7-8 could be bad." in each
        assert "With the frame before, it is good: Pf7-8 is bad." in each
    assert "1 new analysis" in opens
    assert "no new analysis" in closes
    assert "no new analysis" in again[3]
    assert "6 leverage reports, 0 rejected" in again[-1]


def test_one_frame_ends_by_itself_with_a_summary(tmp_path):
    with demo(tmp_path, "--frames", "1", PYTHONIOENCODING="ascii") as (process, printed):
        assert ending(process) == (0, "")
    assert "3 estimates, 3 flags, 3 leverage reports, 0 rejected" in printed()


@pytest.mark.parametrize("victim", ["demo", "worker"])
def test_when_one_is_stopped_both_end(tmp_path, victim):
    with demo(tmp_path, "--loop") as (process, printed):
        wait_for(lambda: "1/6" in printed() or process.poll() is not None, printed)
        (worker,) = children([process.pid])
        if victim == "demo":
            process.terminate()
            assert ending(process) == (0, "")
        else:
            os.kill(worker, signal.SIGKILL)
            code, errors = ending(process)
            assert (code, errors.count("\n")) == (1, 1)
            assert "worker exited with code -9" in errors
        assert worker not in living_processes()
