import json
from datetime import UTC, datetime

import numpy as np
import pytest

from lavgrid import InputError, read_snapshots
from lavgrid.formats.networks.reader import read_network
from lavgrid.formats.snapshots.json_codec import (
    decode_snapshot,
    encode_snapshot,
    format_time,
    peek_grid,
    scan_snapshots,
)
from lavgrid.grid.switching import Switching, Tap, resolve
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from support.saved_files import UNICODE_SAVES, count_refused, damaged, faults_of

DOCUMENT = {
    "grid": "Süd",
    "time": "2026-01-05T12:00:00.02Z",
    "values": {"P": -94.2, "V": [1.056, -14.9], "Q": None},
    "open": ["2-4"],
    "closed": ["1-2"],
    "open_ends": {"4-5": 4},
    "taps": {"4-7": {"ratio": 0.95}},
    "shunts": {"9": 0},
    "invalid": ["P"],
    "id": 7,
}
SNAPSHOT = Snapshot(
    values={"P": -94.2, "V": (1.056, -14.9), "Q": None},
    switching=Switching(("2-4",), ("1-2",), {"4-5": "4"}, {"4-7": Tap(0.95)}, {"9": 0.0}),
    invalid=("P",),
    grid="Süd",
    time=datetime(2026, 1, 5, 12, 0, 0, 20_000, UTC),
    id=7,
)


def payload(**changes):
    return json.dumps(DOCUMENT | changes, ensure_ascii=False).encode()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"schema": 1},
        {"time": "2026-01-05T13:00:00.020000001+01:00"},
        {"time": 1767614400.02},
        {"open_ends": {"4-5": 4.0}},
        {"tags": ["a"], "operator": "x", "valid": True, "opened_at": "12:00", "meta": {"open": 1}},
    ],
)
def test_every_field_is_read(changes):
    assert decode_snapshot(payload(**changes)) == SNAPSHOT


def test_null_is_as_good_as_absent():
    nulls = dict.fromkeys(["open", "closed", "open_ends", "taps", "shunts"])
    assert decode_snapshot(payload(**nulls)).switching == Switching()


def test_what_is_written():
    expected = DOCUMENT | {"open_ends": {"4-5": "4"}, "schema": 1}
    assert json.loads(encode_snapshot(SNAPSHOT)) == expected
    numpy_values = Snapshot({"P": np.float64(2), "V": np.array([1.0, 3.0]), "Q": float("nan")})
    assert json.loads(encode_snapshot(numpy_values))["values"] == {"P": 2, "V": [1, 3], "Q": None}
    assert format_time(datetime.fromisoformat("2026-01-05T13:00:10+01:00")).endswith("T12:00:10Z")


@pytest.mark.parametrize(
    "number", ["NaN", "Infinity", "-Infinity", "1e999", "9" * 299, "9" * 5000], ids=range(6)
)
def test_a_number_that_is_not_finite_costs_only_its_meter(number):
    listed = [Meter("A", "p", "1", 1), Meter("V", "v_phasor", "1", 1), Meter("B", "p", "2", 1)]
    text = f'{{"grid": "g", "time": 0, "values": {{"A": {number}, "V": [1, {number}], "B": 50}}}}'
    rows = Meters(read_network("ieee14"), listed).rows(decode_snapshot(text.encode()))
    np.testing.assert_array_equal(rows, [np.nan, np.nan, np.nan, 0.5])


@pytest.mark.parametrize(
    ("changes", "fields"),
    [
        (
            {"values": {"A": "1", "B": True, "C": 1, "D": [1, 2, 3]}},
            ["values.A", "values.B", "values.D"],
        ),
        ({"values": [], "open": "2-4", "grid": ""}, ["grid", "values", "open"]),
        ({"taps": {"4-7": {"shift": 3}}}, ["taps.4-7"]),
        ({"shunts": {"9": None}, "open_ends": {"4-5": True}}, ["open_ends.4-5", "shunts.9"]),
        ({"schema": 2, "values": []}, ["schema"]),
        ({"time": "2026-01-05T12:00:00"}, ["time"]),
        ({"time": "05/01/2026"}, ["time"]),
        ({"time": "0001-01-01T00:00:00+01:00"}, ["time"]),
        ({"time": 1767614400020}, ["time"]),
        ({"time": float("nan")}, ["time"]),
        ({"time": True}, ["time"]),
    ],
)
def test_a_fault_names_its_field(changes, fields):
    assert [fault.field for fault in faults_of(decode_snapshot, payload(**changes))] == fields


@pytest.mark.parametrize("value", [["2-4"], "2-4"])
@pytest.mark.parametrize(
    "name",
    ["opened", "Open", "OPEN", "opne", "open_branches", "openEnds", "close", "tap", "Invalid"],
)
def test_a_misspelt_switching_field_is_refused(name, value):
    [fault] = faults_of(decode_snapshot, payload(**{name: value}))
    assert f"{name!r} is not a field" in fault.cause


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b" ", "empty"),
        (b"[1]", "expected one JSON object"),
        (b"{}", "field grid: it is missing"),
        (payload()[:-5], "not JSON"),
        (payload().decode().encode("cp1252"), "not valid UTF-8"),
        (payload().replace(b"P", b"\\ud800"), "not valid UTF-8"),
        (b'{"extra":' + b"[" * 100_000, "nested too deeply"),
    ],
    ids=lambda _: "",
)
def test_what_is_no_snapshot(content, message):
    assert message in str(faults_of(decode_snapshot, content)[0])


def test_the_grid_is_told_whatever_the_rest_is():
    assert peek_grid(payload(schema=2, values=float("nan"), time=None)) == "Süd"
    assert [peek_grid(content) for content in (b"", b"[]", b"\xff", payload(grid=1))] == [None] * 4


@pytest.mark.parametrize("how", UNICODE_SAVES)
def test_however_a_file_is_saved(save, how):
    content = UNICODE_SAVES[how]((payload().decode() + "\n") * 2)
    assert list(read_snapshots(save(content))) == [SNAPSHOT, SNAPSHOT]


def test_a_bad_line_costs_only_itself(save):
    path = save(payload() + b"\n\n\xff{\n" + payload())
    first, bad, last = scan_snapshots(path)
    assert (first.snapshot, last.snapshot, last.line) == (SNAPSHOT, SNAPSHOT, 4)
    assert (bad.line, bad.payload, type(bad.snapshot)) == (3, b"\xff{", InputError)
    [fault] = faults_of(list, read_snapshots(path))
    assert (fault.file, fault.line) == (str(path), 3)


def test_damage_raises_nothing_but_input_errors():
    def read(content):
        peek_grid(content)
        encode_snapshot(decode_snapshot(content))

    assert 1000 < count_refused(read, damaged(payload(), 2000, seed=3)) < 2000


def test_uncertain_positions_are_written_and_read_back():
    switching = Switching(open=("2-4",), uncertain=("2-4", "1-5"))
    payload = encode_snapshot(Snapshot({}, switching))
    assert json.loads(payload)["uncertain"] == ["2-4", "1-5"]
    assert decode_snapshot(payload).switching == switching
    assert b"uncertain" not in encode_snapshot(Snapshot({}))


def test_an_unknown_uncertain_name_is_refused():
    with pytest.raises(InputError, match=r"uncertain.*no branch '2-9'"):
        resolve(read_network("ieee14"), Switching(uncertain=("2-9",)))
