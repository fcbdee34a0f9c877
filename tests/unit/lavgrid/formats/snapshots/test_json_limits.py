"""Snapshots that are too large or too deep are refused before they can cost much."""

import io
import json
import subprocess
import sys

import numpy as np
import pytest

from lavgrid import InputError
from lavgrid.formats.snapshots.json_limits import DEEPEST_NESTING, check_nesting
from lavgrid.formats.tabular.text import stream_lines

CAPPED = r"""
import resource
from lavgrid import InputError
from lavgrid.formats.snapshots.json_codec import decode_snapshot, peek_grid

resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
HEAD, MB = b'{"grid": "g", "time": 0, ', 1 << 20
largest_grid = b",".join(b'"Pf%d-70000": -123.456789012345' % n for n in range(560_000))
for make in (
    lambda: HEAD + b'"values": {' + largest_grid + b"}}",
    lambda: HEAD + b'"values": {}, "id": "' + b"x" * 64 * MB + b'"}',
    lambda: HEAD + b'"values": {}, "own": [' + b"[]," * 20 * MB + b"0]}",
    lambda: b"[" * 60 * MB,
    lambda: b"[" * 3 * MB,
    lambda: b'"]' * 30 * MB,
    lambda: HEAD + b"".join(b'"own%d": "x",' % n for n in range(200_000)) + b'"values": {}}',
    lambda: HEAD + b'"values": {"P": ' + b"9" * 20 * MB + b"}}",
):
    payload = make()
    peek_grid(payload)
    try:
        print("readings:", len(decode_snapshot(payload).values))
    except InputError as error:
        print(error)
"""


def test_under_a_cap_on_memory_and_time():
    done = subprocess.run([sys.executable, "-c", CAPPED], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.splitlines() == [
        "readings: 560000",
        "the snapshot is larger than 64 MB",
        "the snapshot has more than 4,000,000 items",
        "the snapshot has more than 4,000,000 items",
        "the snapshot is nested too deeply: over 64 levels",
        "the snapshot is not JSON: Extra data at character 4",
        "the snapshot has more than 1,000 fields",
        "readings: 1",
    ]


@pytest.mark.parametrize("length", [9, 10, 11, 12, 21, 22, 23, 100])
def test_an_endless_line_is_cut_short_and_costs_only_itself(length):
    stream = io.BufferedReader(io.BytesIO(b"a\n" + b"x" * length + b"\nb"))
    assert list(stream_lines(stream, 10)) == [(1, b"a"), (2, b"x" * min(length, 11)), (3, b"b")]


@pytest.mark.parametrize("seed", range(10))
def test_brackets_and_quotes_within_text_do_not_count(seed):
    rng = np.random.default_rng(seed)

    def text():
        return "".join(rng.choice(list('[]{}"\\a'), rng.integers(8)))

    value = text()
    for _ in range(DEEPEST_NESTING):
        value = [text(), value, text()] if rng.random() < 0.5 else {text(): value}
    check_nesting(json.dumps(value).encode())
    with pytest.raises(InputError, match="nested too deeply"):
        check_nesting(json.dumps([value]).encode())
