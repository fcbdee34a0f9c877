"""The commands that write and read files of binary snapshots."""

import subprocess
import sys
from dataclasses import replace

import pytest

from lavgrid import InputError, Snapshot, read_meters, read_network, read_snapshots
from lavgrid._service import BinaryEncoder, decode_snapshot, read_meter_list
from lavstream.feeds.binary_output import BinaryOutput
from lavstream.feeds.merge.sources import KnownOrders
from lavstream.feeds.warning_log import WarningLog
from lavstream.halves import CAVEAT
from support import plain_codec as plain
from support.commands import run_command


def feed(*arguments):
    """In a process, since a feed takes over signals and writes bytes."""
    command = [sys.executable, "-m", "lavstream", "feed", *map(str, arguments), "--print"]
    return subprocess.run(command, capture_output=True, timeout=90)


@pytest.fixture
def simulated(capsys, tmp_path):
    meters, text, binary = (tmp_path / name for name in ("meters.csv", "a.jsonl", "a.lav"))
    usual = "simulate", "ieee14", "--frames", 3, "--gross-share", 0.02
    assert run_command(capsys, *usual, "--write-meters", meters, "-o", text).code == 0
    assert run_command(capsys, *usual, "--binary", "-o", binary).code == 0
    return meters, text, binary


def test_a_binary_file_gives_the_estimates_of_its_json(capsys, simulated):
    meters, *files = simulated
    of_json, of_binary = (run_command(capsys, "estimate", "ieee14", meters, f).lines for f in files)
    assert [line["estimate"]["source"]["line"] for line in of_binary] == [1, 2, 3]
    for ours, theirs in zip(of_binary, of_json, strict=True):
        assert ours["estimate"]["vm_pu"] == pytest.approx(theirs["estimate"]["vm_pu"], abs=1e-6)


def test_binary_halves_are_noticed_and_can_be_merged(capsys, simulated, tmp_path):
    meters, text, _ = simulated
    snapshots, encoder = list(read_snapshots(text)), BinaryEncoder(read_meter_list(meters))
    turns = [
        encoder.encode(replace(each, values=dict([*each.values.items()][side::2])))
        for each in snapshots
        for side in (0, 1)
    ]
    (mixed := tmp_path / "mixed").write_bytes(b"".join(turns))
    last = run_command(capsys, "estimate", "ieee14", meters, mixed).lines[-2]["estimate"]
    assert CAVEAT in last["reasons"]

    with pytest.raises(InputError, match="give --meters the file whose order is"):
        KnownOrders().by_id(decode_snapshot(turns[0]))
    for side in (0, 1):
        (tmp_path / f"half{side}").write_bytes(b"".join(turns[side::2]))
    header, *rows = meters.read_text().splitlines()
    (other := tmp_path / "other.csv").write_text("\n".join([header, *reversed(rows)]))
    options = "--meters", meters, "--binary", other, "--frames", 1
    merged = plain.read(feed("merge", tmp_path / "half0", tmp_path / "half1", *options).stdout)
    expected = [snapshots[0].values[name] for name in reversed(encoder.order.ids)]
    assert merged["values"] == pytest.approx(expected, rel=1e-6)


def test_a_feed_loses_nothing_that_does_not_fit_and_takes_up_a_new_file(simulated, caplog):
    path, text, _ = simulated
    output, snapshot = BinaryOutput(path, WarningLog()), next(read_snapshots(text))
    assert plain.read(output.encode(Snapshot({"V1": (1.0, 2.0)})))["values"] == {"V1": [1.0, 2.0]}
    assert "field values.V1: expected one number" in caplog.text

    before, (header, *rows) = output.encode(snapshot), path.read_text().splitlines()
    path.write_text("id\n")
    output.reload()
    assert output.encode(snapshot) == before
    assert "the earlier meters stay in force" in caplog.text
    path.write_text("\n".join([header, *reversed(rows)]))
    output.reload()
    order = read_meters(path, read_network("ieee14")).order
    assert decode_snapshot(output.encode(snapshot)).packed.meter_order == order
