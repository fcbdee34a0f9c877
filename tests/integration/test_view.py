"""`lavstream view` as a process, seen through its HTTP routes."""

import json
import socket

import pytest
from c104 import ShortInfo

from lavstream.cli.view.command import kind_of
from support.brokers import free_port
from support.scada import Outstation
from support.surface.shell import METERS, SNAPSHOTS, call
from support.workers import View


def test_a_file_is_shown_to_its_end_and_the_page_stays_up(tmp_path):
    good, gross = SNAPSHOTS.read_text().splitlines()
    (tmp_path / "day.jsonl").write_text(f"{{broken\n{good}\n{gross}\n")
    with View("ieee14", METERS, tmp_path / "day.jsonl") as view:
        view.wait_for(lambda: "the snapshots have ended" in view.log, "the end")
        assert view.metric("snapshots_total", outcome="ok") == 2
        assert view.metric("snapshots_total", outcome="rejected") == 1
        assert "day.jsonl, line 1" in view.log
        state = view.state
        assert state["grid"] == json.loads(good)["grid"]
        assert "Pf2-3" in json.dumps(state["findings"])
        assert "stalled" not in json.dumps(state["verdict"]).lower()
        assert (view.get("/")[0], view.get("/readyz")[0], view.stop()) == (200, 200, 0)


def test_without_a_source_it_simulates():
    with View("ieee14", METERS, "--speed", 10) as view:
        view.wait_for_estimates()
        assert (view.state["grid"], view.stop()) == ("simulation", 0)


def test_an_outstation_is_read_through_its_map(tmp_path):
    values = json.loads(SNAPSHOTS.read_text().splitlines()[0])["values"]
    rows = [f"1,{point},meter,{name}" for point, name in enumerate(values, 1)]
    (tmp_path / "map.csv").write_text("\n".join(["station,point,kind,name", *rows]))
    with Outstation() as rtu:
        for point, value in enumerate(values.values(), 1):
            rtu.add(1, point, "M_ME_NC_1", ShortInfo(value))
        source = f"iec104://{rtu.address}", "--map", tmp_path / "map.csv", "--scan", 0.1
        with View("ieee14", METERS, *source) as view:
            view.wait_for_refusal(rtu.address)
            rtu.server.start()
            view.wait_for_estimates()
            assert view.stop() == 0


@pytest.mark.parametrize(
    ("sources", "kind", "first"),
    [
        (["day.csv"], "file", "day.csv"),
        (["exports/12:00"], "file", "exports/12:00"),
        (["pdc:4712", "udp://pmu:4713"], "c37118", "pdc:4712"),
        (["c37118://pdc:2404"], "c37118", "pdc:2404"),
        (["north=rtu:2404"], "iec104", "north=rtu:2404"),
        (["DNP3://[::1]:7"], "dnp3", "[::1]:7"),
    ],
)
def test_what_a_source_is(sources, kind, first):
    found, places = kind_of(sources)
    assert (found, places[0]) == (kind, first)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.csv"], "absent.csv: No such file"),
        ([METERS], "needs a column named time"),
        ([SNAPSHOTS, SNAPSHOTS], "give one file"),
        ([SNAPSHOTS, "--idcode", 3], "--idcode does not apply to a file"),
        (["--map", "map.csv"], "--map does not apply to a simulation"),
        (["--speed", 0], "--speed: 0 is not a number above 0"),
        ([f"dnp3://127.0.0.1:{free_port()}", "--map", "absent.csv"], "absent.csv: No such file"),
    ],
)
def test_a_wrong_call_ends_at_once(arguments, message):
    quick = "--solver", "linprog", "--http", "127.0.0.1:0"
    run = call("view", "ieee14", METERS, *arguments, *quick)
    assert (run.code, message in run.err) == (2, True), run.err


def test_a_port_that_is_taken_is_named_in_plain_words():
    with socket.create_server(("127.0.0.1", 0)) as held:
        taken = f"127.0.0.1:{held.getsockname()[1]}"
        run = call("view", "ieee14", METERS, "--solver", "linprog", "--http", taken)
    assert run.code == 1
    assert run.err.endswith(f"cannot serve HTTP on {taken}: Address already in use\n")
