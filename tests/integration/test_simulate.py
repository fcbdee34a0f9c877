"""`lavstream simulate`, to files and to a broker."""

import json
import re
import shlex
import subprocess
import sys
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args

import numpy as np
import pytest
from confluent_kafka import Consumer, TopicPartition

from lavgrid.simulation import PLACEMENTS
from lavstream.cli import main
from lavstream.cli.simulate import Placement
from lavstream.kafka.embedded import embedded_broker
from support.brokers import PATIENCE_SECONDS, wait_for
from support.paths import ROOT

MANUAL = (ROOT / "docs/data/simulate.md").read_text()
COMMAND = [sys.executable, "-m", "lavstream", "simulate", "ieee14"]


@pytest.fixture
def lavstream(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def call(line):
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return stop.value.code, *capsys.readouterr()

    return call


def records(text):
    return [json.loads(line) for line in text.splitlines()]


def test_a_seed_gives_the_same_bytes_in_another_process(lavstream):
    options = "--frames 8 --share 0.6 --gross-share 0.1 --missing-share 0.1 --outage random"
    options += " --switch-every 2 --placement mixed"
    printed = subprocess.check_output([*COMMAND, *options.split(), "--seed", "7"])
    for seed in (7, 8):
        assert lavstream(f"simulate ieee14 {options} --seed {seed} -o {seed}.jsonl") == (0, "", "")
    assert printed == Path("7.jsonl").read_bytes() != Path("8.jsonl").read_bytes()


def test_the_grid_and_the_rate_show_in_the_snapshots(lavstream):
    snapshots = records(lavstream("simulate ieee14 --frames 3 --rate 50 --grid north")[1])
    times = [datetime.fromisoformat(snapshot["time"]) for snapshot in snapshots]
    assert [(time - times[0]).total_seconds() for time in times] == [0, 0.02, 0.04]
    assert [(s["grid"], s["id"]) for s in snapshots] == [("north", 0), ("north", 1), ("north", 2)]


def test_own_meters_report_in_their_own_units(lavstream):
    Path("own.csv").write_text("id,kind,bus,sigma,unit,scale\nLoad3,p,3,500,kW,-1\n")
    (snapshot,) = records(
        lavstream("simulate ieee14 own.csv --frames 1 --noise 0 --load-swing 0")[1]
    )
    assert snapshot["values"] == {"Load3": pytest.approx(94_200)}


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_the_estimator_recovers_the_written_states(lavstream, placement):
    files = "-o s.jsonl --write-meters m.csv --write-states t.jsonl"
    scenario = "--frames 3 --noise 0 --outage 2-4 --switch-every 1"
    lavstream(f"simulate ieee14 --placement {placement} --share 0.7 {scenario} {files}")
    results = records(lavstream("estimate ieee14 m.csv s.jsonl")[1])
    assert len(results) == 3
    for result, truth in zip(results, records(Path("t.jsonl").read_text()), strict=True):
        for name in ("grid", "time", "id", "buses"):
            assert result["estimate"][name] == truth[name]
        for name in ("vm_pu", "va_deg"):
            np.testing.assert_allclose(result["estimate"][name], truth[name], atol=1e-6, rtol=0)


def test_every_placement_is_offered():
    assert get_args(Placement) == PLACEMENTS


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ("--rate 0", "--rate: must be from"),
        ("--rate nan", "--rate: must be from"),
        ("--noise -1", "--noise: must be from 0"),
        ("--gross-share 5", "--gross-share: must be from 0 to 1"),
        ("--share 60", "--share: must be from 0 to 1"),
        ("--switch-every 0", "--switch-every: must be from 1"),
        ("--outage 1-14", "--outage: the network has no branch '1-14'"),
        ("--open 1-14", "--open: the network has no branch '1-14'"),
        ("--grid ''", "cannot name a grid"),
        ("--broker kafka", "is not HOST:PORT"),
        ("m.csv --placement pmu", "not both"),
        ("m.csv --write-meters ./m.csv", "m.csv: named twice"),
        ("--write-states kept.jsonl", "kept.jsonl: named twice"),
        ("--write-states absent/t.jsonl", "absent/t.jsonl: No such file"),
    ],
)
def test_a_wrong_call_is_told_and_costs_no_file(lavstream, arguments, told):
    Path("m.csv").write_text("id,kind,bus,sigma\nV1,vm,1,0.01\n")
    Path("kept.jsonl").write_text("kept")
    code, _, errors = lavstream(f"simulate ieee14 {arguments} -o kept.jsonl")
    assert (code, Path("kept.jsonl").read_text()) == (2, "kept")
    assert told in errors


def test_a_broker_is_fed_at_the_rate_until_sigterm(tmp_path):
    received, copy, before = [], tmp_path / "copy.jsonl", datetime.now(UTC)
    with embedded_broker() as broker:
        options = {"bootstrap.servers": broker, "group.id": "test", "fetch.wait.max.ms": 10}
        with closing(Consumer(options | {"allow.auto.create.topics": True})) as consumer:
            topic = consumer.list_topics("own.snapshots", PATIENCE_SECONDS).topics["own.snapshots"]
            consumer.assign([TopicPartition(topic.topic, number, 0) for number in topic.partitions])
            place = ["--broker", broker, "--prefix", "own", "--grid", "north"]
            feed = subprocess.Popen([*COMMAND, *place, "--rate", "20", "-o", copy])
            try:
                wait_for(lambda: received.extend(consumer.consume(1, 0.1)) or received[10:], "11")
                feed.terminate()
                assert feed.wait(PATIENCE_SECONDS) == 0
            finally:
                feed.kill()
    assert [message.value() for message in received] == copy.read_bytes().splitlines()[:11]
    assert {message.key() for message in received} == {b"north"}
    times = [datetime.fromisoformat(json.loads(message.value())["time"]) for message in received]
    assert before < times[0] < datetime.now(UTC)
    assert (times[10] - times[1]).total_seconds() > 8 / 20


def test_the_manuals_commands_run(lavstream):
    simulate, estimate = re.findall(r"^lavstream (\w+ ieee14 .*)", MANUAL, re.MULTILINE)
    assert lavstream(simulate)[0] == 0
    code, output, _ = lavstream(estimate)
    assert (code, len(records(output))) == (0, 50)


def test_the_manuals_python_runs(capsys):
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1], {})
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert len(errors) == 5
    assert max(errors) < 0.01
