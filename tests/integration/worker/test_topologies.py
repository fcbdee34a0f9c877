"""A worker process while the grid, its meters and its files change. The truth is PYPOWER's."""

import os
import random
import signal
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache

import numpy as np
from pypower import api as pypower

from lavgrid import Meters, read_network
from lavgrid.formats.meters import write_meters
from lavstream.worker.analysis.admission import BURST, QUIET_SECONDS, STEADY_SNAPSHOTS
from support.field import field
from support.pmu_case import ARGUMENTS, INTACT, METERS, SWITCHED
from support.pypower_cases import branches
from support.workers import Worker, living_processes


@cache
def truth(*opened):
    case = pypower.case14()
    case["branch"][branches(case, *(map(int, name.split("-")) for name in opened)), 10] = 0
    return field(case)


def snapshot(*opened, missing=()):
    values = {name: v for name, v in truth(*opened).values.items() if name not in missing}
    return {"grid": "ieee14", "time": 0, "values": values, "open": opened}


def scada(folder, meters=None):
    """Write the meters file, and give a worker's arguments."""
    path = folder / "meters.csv"
    write_meters(Meters(read_network("ieee14"), meters or truth().meters), path)
    return "ieee14", path, "--grid", "ieee14"


def answer(client, payload):
    """Send a snapshot and give its estimate and flags as one."""
    count = client.send(payload)["offset"] + 1
    return client.read("estimates", count)[-1] | client.read("flags", count)[-1]


def assert_true(result, *opened):
    assert (result["status"], result["bad"]) == ("ok", [])
    voltage = result["vm_pu"] * np.exp(1j * np.radians(result["va_deg"]))
    np.testing.assert_allclose(voltage, truth(*opened).voltage, rtol=0, atol=1e-6)


@contextmanager
def analyses_held(worker):
    (analyst,) = worker.children()
    os.kill(analyst, signal.SIGSTOP)
    try:
        yield analyst
    finally:
        with suppress(ProcessLookupError):
            os.kill(analyst, signal.SIGCONT)


def named(report, verdict):
    return [row["id"] for row in report["rows"] if row[verdict]]


def assert_changes(before, after):
    expected = {"since": before["topology"]}
    for verdict in ("leverage", "critical"):
        was, now = named(before, verdict), named(after, verdict)
        expected[f"became_{verdict}"] = [name for name in now if name not in was]
        expected[f"ceased_{verdict}"] = [name for name in was if name not in now]
    assert after["changes"] == expected


def test_pending_snapshots_are_right_and_a_dropped_meter_comes_back_at_once(client, tmp_path):
    # Bus 8 hangs on one branch, and an error on a meter far more precise than its peers wins.
    meters = [replace(m, sigma=0.05) if m.id == "p7-8" else m for m in truth().meters]
    with Worker(client, *scada(tmp_path, meters), "--policy", "drop-all") as worker:
        worker.wait_until_ready()
        assert_true(answer(client, snapshot()))
        client.read("leverage", 1)
        assert "p7-8" in answer(client, snapshot())["dropped"]

        with analyses_held(worker):
            switched = answer(client, snapshot("2-4"))
            needy = answer(client, snapshot(missing=("p7", "p8", "p8-7")))
        assert switched["analysis"] == needy["analysis"] == "pending"
        assert_true(switched, "2-4")
        assert_true(needy)
        assert "p7-8" not in needy["dropped"]

        # Each is compared with the one before it in the stream, whichever was analysed first.
        reports = {each["topology"]: each for each in client.read("leverage", 3)}
        first = client.read("leverage")[0]
        assert "changes" not in first
        assert_changes(first, reports[switched["topology"]])
        assert_changes(reports[switched["topology"]], reports[needy["topology"]])
        assert reports[needy["topology"]]["changes"]["became_critical"] == ["p7-8"]


def test_zero_injections_and_suspect_branches_reach_the_flags(client, tmp_path):
    with Worker(client, *scada(tmp_path), "--zero-injection", "auto") as worker:
        worker.wait_until_ready()
        # Nothing but the zero injection at bus 7 tells what flows to bus 8.
        blind = snapshot(missing=("p7", "p8", "p7-8", "p8-7"))
        assert_true(answer(client, blind))
        client.read("leverage", 1)
        assert_true(current := answer(client, blind))
        assert (current["analysis"], current["suspect_branches"]) == ("current", [])

        untold = answer(client, snapshot("2-4") | {"open": []})
        assert untold["suspect_branches"][0] == "2-4"
        worker.wait_for_metric("suspect_branches", len(untold["suspect_branches"]))


def test_chatter_and_dropouts_cost_little_and_hide_no_switching(client, tmp_path):
    chance, names = random.Random(4), list(truth().values)

    def send(frames, *states, dropouts=0):
        for frame in range(frames):
            missing = chance.sample(names, dropouts)
            last = client.send(snapshot(*states[frame % len(states)], missing=missing))
        client.read("flags", last["offset"] + 1)
        worker.wait_for_metric("leverage_analyses_due", 0)
        return worker.metric("leverage_analyses_total")

    with Worker(client, *scada(tmp_path), "--model", "dc") as worker:
        worker.wait_until_ready()
        assert send(4 * STEADY_SNAPSHOTS, (), ("2-4",)) == 2
        started = os.times().elapsed
        send(150, (), ("2-4",), dropouts=4)
        analyses = send(STEADY_SNAPSHOTS, ("6-13",), dropouts=4)
        assert analyses <= 3 + BURST + (os.times().elapsed - started) / QUIET_SECONDS
        reports = client.read("leverage", int(analyses))
        assert len({report["topology"] for report in reports}) == len(reports) == analyses
        for opened in ((), ("2-4",), ("6-13",)):
            assert answer(client, snapshot(*opened))["analysis"] == "current"


def test_outages_are_ready_ahead_of_time_and_plans_outlast_a_restart(client, tmp_path):
    arguments = (*ARGUMENTS, "--cache-dir", tmp_path / "plans")
    with Worker(client, *arguments, "--contingencies") as worker:
        worker.wait_until_ready()
        answer(client, INTACT)
        worker.wait_for_metric("leverage_analyses_total", 21)
        worker.wait_for_metric("contingencies_due", 0)
        assert len(client.read("leverage", 1)) == 1

        assert answer(client, SWITCHED)["analysis"] == "current"
        assert_changes(*client.read("leverage", 2))
        assert answer(client, INTACT)["analysis"] == "current"
        assert worker.metric("leverage_analyses_total") == 21
        assert worker.stop() == 0

    with Worker(client, *arguments) as worker:
        worker.wait_until_ready()
        assert answer(client, INTACT)["analysis"] == "current"
        first, _, again = client.read("leverage", 3)
        assert again == first
        assert worker.metric("leverage_analyses_total") == 0

        for file in (tmp_path / "plans").iterdir():
            file.write_bytes(file.read_bytes()[:-9])
        assert answer(client, SWITCHED)["analysis"] == "pending"
        client.read("leverage", 4)
        assert worker.log.count("discarded") == 1


def test_sighup_takes_up_good_files_and_refuses_bad_ones(client, tmp_path):
    meters = tmp_path / "meters.csv"
    *kept, last = METERS.read_text().splitlines()
    meters.write_text(METERS.read_text())

    def reload(outcome):
        worker.process.send_signal(signal.SIGHUP)
        for _ in range(10):
            sources.append(client.send(INTACT))
        worker.wait_for_metric("model_reloads_total", 1, outcome=outcome)
        sources.append(client.send(INTACT))
        return client.read("flags", len(sources))[-1]

    with Worker(client, "ieee14", meters, "--grid", "ieee14") as worker:
        worker.wait_until_ready()
        sources = [client.send(INTACT)]
        (old,) = client.read("leverage", 1)
        assert reload("unchanged")["analysis"] == "current"

        meters.write_text("id,kind,bus,sigma\na,vm,99,0.01\nb,volts,1,0.01\n")
        assert reload("refused")["topology"] == old["topology"]
        assert "meters.csv, line 2" in worker.log
        assert "meters.csv, line 3" in worker.log

        with analyses_held(worker) as analyst:
            sources.append(client.send(SWITCHED))
            in_flight = client.read("flags", len(sources))[-1]["topology"]
            meters.write_text("\n".join(kept))
            assert reload("loaded")["unknown"] == [last.split(",")[0]]
            assert analyst not in living_processes()
        sources.append(client.send(SWITCHED))
        assert client.read("flags", len(sources))[-1]["analysis"] == "pending"
        for report in client.read("leverage", 3)[1:]:
            assert len(report["rows"]) == len(old["rows"]) - 1
            assert report["topology"] not in (old["topology"], in_flight)
        assert worker.stop() == 0
    assert [each["source"] for each in client.read("estimates", len(sources))] == sources
