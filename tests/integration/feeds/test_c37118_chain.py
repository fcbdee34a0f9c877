"""Simulated PMUs, the feed, the broker and the worker, each in a process of its own."""

import json
import math
import re
from importlib import resources

import pytest

from support.brokers import PATIENCE_SECONDS, Client, any_broker
from support.commands import run_command
from support.feed_runs import Process
from support.workers import Worker

FRAMES, KILOVOLTS = 20, 132


@pytest.fixture
def network(tmp_path, monkeypatch):
    """IEEE 14 with a base voltage, so that the PMUs send volts and amperes."""
    monkeypatch.chdir(tmp_path)
    text = (resources.files("lavgrid.formats") / "builtin/ieee14.m").read_text()
    text, buses = re.subn(r"0(?= +1 +1\.06 +0\.94;)", str(KILOVOLTS), text)
    assert buses == 14
    (tmp_path / "grid.m").write_text(text)
    return tmp_path / "grid.m"


def lines_of(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_pmus_give_the_true_state_as_a_breaker_opens(network):
    simulate = (
        f"simulate grid.m --c37118 127.0.0.1:0 --c37118 127.0.0.1:0 --rate 30 --frames {FRAMES} "
        f"--noise 0 --outage 2-4 --switch-every {FRAMES // 2} --output sent.jsonl "
        "--write-meters meters.csv --write-map map.csv --write-states states.jsonl"
    )
    with any_broker() as broker, Client(broker) as client, Process(*simulate.split()) as pmus:
        pmus.wait_for(lambda: pmus.log.count("serving") == 2, "the PMUs to listen")
        first, second = re.findall(r"serving (\S+)/\d", pmus.log)
        read = (
            f"feed c37118 {first} {second} --idcode 1 --idcode 2 --map map.csv --broker {broker} "
            f"--prefix {client.prefix} --http 127.0.0.1:0 --wait 30 --timeout {PATIENCE_SECONDS}"
        )
        with Process(*read.split()) as feed, Worker(client, network, "meters.csv") as worker:
            feed.wait_for_metric("feed_snapshots_total", FRAMES, outcome="sent")
            assert pmus.process.wait(PATIENCE_SECONDS) == 0
            feed.wait_for(lambda: "refused" in feed.get("/readyz")[1], "the feed to miss its PMUs")
            assert (feed.get("/readyz")[0], feed.stop()) == (503, 0)
            estimates, flags = client.read("estimates", FRAMES), client.read("flags", FRAMES)
            assert worker.metric("snapshots_total") == FRAMES

    states, sent = (lines_of(network.with_name(f"{name}.jsonl")) for name in ("states", "sent"))
    volts = states[0]["vm_pu"][0] * KILOVOLTS * 1000 / math.sqrt(3)
    assert sent[0]["values"]["Vp1"][0] == pytest.approx(volts)
    assert [each.get("open", []) for each in sent] == [[]] * 10 + [["2-4"]] * 10
    for estimate, state in zip(estimates, states, strict=True):
        assert (estimate["time"], estimate["status"]) == (state["time"], "ok")
        # Seven digits are all that a float of 32 bits carries.
        assert estimate["vm_pu"] == pytest.approx(state["vm_pu"], abs=1e-6)
        assert estimate["va_deg"] == pytest.approx(state["va_deg"], abs=1e-4)
    assert [each["topology"] == estimates[0]["topology"] for each in estimates] == [
        not each.get("open") for each in sent
    ]
    assert not any(each["bad"] or each["unknown"] for each in flags)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("--c37118 127.0.0.1:0 --rate 2.5", "--rate: C37.118 needs a whole number"),
        ("--c37118 127.0.0.1:0 --broker 127.0.0.1:0", "give --c37118 or --broker, not both"),
        ("--c37118 127.0.0.1:0 " * 15, "there are PMUs for only 14 streams"),
        ("--write-map map.csv", "--write-map needs --c37118"),
    ],
)
def test_what_cannot_be_served_is_refused(network, capsys, arguments, complaint):
    run = run_command(capsys, "simulate", network, *arguments.split())
    assert run.code == 2
    assert complaint in run.err
