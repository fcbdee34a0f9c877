import cmath
import math
import random
import re
import struct
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from lavgrid import (
    Estimator,
    InputError,
    Meter,
    Meters,
    Snapshot,
    Switching,
    read_network,
    read_snapshots,
)
from lavgrid._service import (
    BinaryEncoder,
    decode_snapshot,
    encode_snapshot,
    peek_grid,
    read_meter_list,
    scan_snapshot_file,
)
from lavgrid.simulation import Scenario, Simulator, place_meters
from support import plain_codec as plain
from support.paths import ROOT

METERS = [Meter("Pi3", "p", "3", 1.0), Meter("V9", "v_phasor", "9", 0.002)]
HEAD = {"grid": "g", "time": 1767614400.02, "meter_order": "579ba09923fd2414", "values": []}
SINGLES = plain.numbers(b"f", "values", [-94.25, None, -14.5])
GOOD = plain.write(HEAD, SINGLES)


def correction(place, value):
    return plain.section(b"c", "values", struct.pack("<Id", place, value))


def test_the_documented_example_is_read():
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/reference/binary.md").read_text(), re.S)[
        1
    ]
    exec(code, names := {})
    snapshot = BinaryEncoder(METERS).order.unpack(decode_snapshot(names["message"]))
    assert (snapshot.grid, snapshot.values) == ("g", {"Pi3": -94.2, "V9": (1.056, -14.9)})


def test_another_writers_singles_and_corrections():
    message = plain.write(HEAD | {"open": ["2-4"]}, SINGLES, correction(2, 1e9 + 0.1))
    snapshot = decode_snapshot(message)
    np.testing.assert_array_equal(snapshot.packed.numbers, [-94.25, np.nan, 1e9 + 0.1])
    assert (snapshot.switching.open, peek_grid(message)) == (("2-4",), "g")


@pytest.mark.parametrize("seed", range(20))
def test_rounding_is_within_a_thousandth_of_sigma(seed):
    """From a few tight meters, which get corrections, to so many that all is sent as doubles."""
    rng, meters, values = random.Random(seed), [], {}
    for name in map(str, range(200)):
        sigma, tight = 10 ** rng.uniform(-6, 3), rng.random() < seed / 19
        size = sigma * 10 ** rng.uniform(*((3, 45) if tight else (-3, 3)))
        if rng.random() < 0.5:
            meters.append(Meter(name, "p", "1", sigma * (rng.random() > 0.02)))
            values[name] = rng.choice([-1, 1]) * size
        else:
            unit, of_angle = rng.choice(["deg", "rad"]), rng.choice([0, 1e-5 if tight else 1])
            meters.append(
                Meter(name, "i_phasor", "1", sigma, angle_unit=unit, sigma_angle=of_angle)
            )
            values[name] = size, rng.uniform(-3, 3) * rng.choice([1, 1e6 if tight else 1])
    read = iter(plain.read(BinaryEncoder(meters).encode(Snapshot(values)))["values"])
    for meter in meters:
        if meter.kind == "p":
            assert abs(next(read) - values[meter.id]) <= meter.sigma / 1000
            continue
        (size, angle), (size_read, angle_read) = values[meter.id], (next(read), next(read))
        turn = (angle_read - angle) * (1 if meter.angle_unit == "rad" else math.pi / 180)
        assert abs(size_read - size) <= meter.sigma / 1000
        assert abs(cmath.rect(size, turn) - size) <= meter.sigma / 1000
        assert abs(angle_read - angle) <= (meter.sigma_angle or math.inf) / 1000


def test_one_wild_reading_costs_one_correction():
    meters = [Meter(str(number), "p", "1", 1.0) for number in range(1000)]
    usual, encoder = Snapshot({meter.id: 123.456 for meter in meters}), BinaryEncoder(meters)
    wild = replace(usual, values=usual.values | {"7": 1e300})
    assert len(encoder.encode(usual)) < 4200
    assert len(encoder.encode(wild)) == len(encoder.encode(usual)) + 6 + len("values") + 12


@pytest.mark.parametrize("placement", ["scada", "pmu", "thin"])
def test_the_estimate_and_its_flags_are_those_of_json(placement):
    network = read_network("ieee14")
    exact = Meter("zero", "p", "7", 0.0)
    meters = place_meters(network, placement)
    meters = Meters(network, [*meters, *[exact] * (placement != "pmu")])
    scenario = Scenario(gross_share=0.02, missing_share=0.02, open=("2-4",))
    snapshot = Simulator(meters, scenario).step().snapshot
    values = {**snapshot.values, "stray": 1.0, meters.ids[5]: None}
    invalid = meters.ids[3], "zero", "gone"
    snapshot = replace(snapshot, values=values, invalid=invalid, caveats=("Why.",), id="x")
    of_json, of_binary = (
        Estimator(network, meters).estimate(decode_snapshot(form), flows=True)
        for form in (encode_snapshot(snapshot), BinaryEncoder(meters).encode(snapshot))
    )
    assert replace(of_binary.flags, bad=()) == replace(of_json.flags, bad=())
    assert {"stray", "gone"} <= {*of_binary.flags.unknown}
    assert [bad.id for bad in of_binary.flags.bad] == [bad.id for bad in of_json.flags.bad]
    assert (of_binary.id, of_binary.time) == ("x", snapshot.time)
    assert of_binary.estimate.reasons == of_json.estimate.reasons
    for part, name, sd in ("estimate", "vm_pu", "vm_sd_pu"), ("flows", "p_to_mw", "p_to_sd_mw"):
        ours, theirs = getattr(of_binary, part), getattr(of_json, part)
        apart = abs(getattr(ours, name) - getattr(theirs, name))
        assert np.isfinite(apart).any()
        assert not (apart > 1e-3 * getattr(theirs, sd)).any()


def test_a_snapshot_of_other_meters_is_rejected():
    network = read_network("ieee14")
    with pytest.raises(InputError, match=r"field meter_order: .* is of other meters"):
        Meters(network, METERS[::-1]).rows(decode_snapshot(GOOD))


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (GOOD[:9], "length of the binary form: the message is cut short"),
        (GOOD[:-1], f"length of the binary form: it is {len(GOOD)} bytes"),
        (GOOD[:-5] + b"!" + GOOD[-4:], "checksum of the binary form: it is wrong"),
        (plain.write(HEAD, SINGLES, version=2), "version of the binary form: it is 2"),
        (plain.sealed(GOOD[:10] + b"\xff" * 4 + GOOD[14:-4]), "json_length of the binary form"),
        (plain.write(HEAD, SINGLES[:-1]), "sections of the binary form: the one at byte"),
        (plain.write(HEAD, *[SINGLES] * 65), "there are more than 64"),
        (plain.write(HEAD, plain.section(b"q", "values", b"")), "values: .* unknown type 0x71"),
        (plain.write(HEAD, plain.section(b"f", "values", b"12345")), "values: .* multiple of 4"),
        (plain.write(HEAD, plain.section(b"z", "values", b"")), "values: expected .* got z"),
        (plain.write(HEAD, SINGLES, SINGLES), "values: expected .* got f and f"),
        (plain.write(HEAD, SINGLES, correction(3, 0)), "values: a correction is for place 3"),
        (plain.write(HEAD, SINGLES, plain.section(b"z", "open", b"")), "field open: a snapshot"),
        (plain.write(HEAD | {"values": [1]}, SINGLES), r"values: with sections, it must be \[\]"),
        (plain.write(HEAD | {"meter_order": None}, SINGLES), "a list needs meter_order"),
        (plain.write(HEAD | {"outages": ["2-4"]}, SINGLES), "is 'open' meant"),
        (plain.write(HEAD | {"time": "noon"}, SINGLES), "field time"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_field_and_the_cause(message, words):
    with pytest.raises(InputError, match=words):
        decode_snapshot(message)


def test_too_many_numbers_are_refused_before_they_are_copied():
    message = plain.write(HEAD, plain.section(b"f", "values", bytes(4 * 4_000_001)))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="values: it has more than 4,000,000 numbers"):
            decode_snapshot(message)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("error")
def test_damage_is_always_noticed_and_never_a_crash():
    rng, outcomes = random.Random(0), set()
    whole = plain.write(HEAD, SINGLES, correction(1, 1.0))
    for _ in range(4000):
        damaged = bytearray(whole)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(damaged))
            damaged[at : at + rng.choice([0, 1, 1, 1, 4])] = rng.randbytes(rng.choice([0, 1, 1, 4]))
        if (damaged := bytes(damaged)) == whole:
            continue
        with pytest.raises(InputError):
            decode_snapshot(damaged)
        # With a length and a checksum that fit, the damage reaches the rest of the parser.
        resealed = plain.sealed(damaged[:6] + struct.pack("<I", len(damaged)) + damaged[10:-4])
        peek_grid(damaged)
        try:
            outcomes.add(type(decode_snapshot(resealed)))
        except InputError:
            outcomes.add(InputError)
    assert outcomes == {Snapshot, InputError}


def test_a_file_is_read_past_a_damaged_message_whatever_its_name(tmp_path):
    damaged = GOOD[:-6] + b"!" + GOOD[-5:]
    (path := tmp_path / "snapshots.csv").write_bytes(GOOD + damaged + GOOD + GOOD[:-3])
    read = [(line, type(snapshot)) for line, _, snapshot in scan_snapshot_file(path)]
    assert read == [(1, Snapshot), (2, InputError), (3, Snapshot), (4, InputError)]


def test_a_file_that_loses_its_place_says_where(tmp_path):
    (path := tmp_path / "snapshots.lav").write_bytes(GOOD + b"\n" + GOOD)
    snapshots = read_snapshots(path)
    assert next(snapshots).switching == Switching()
    with pytest.raises(InputError, match=r"lav, line 2: field magic.*rest of the file"):
        next(snapshots)


def test_meters_are_checked_without_their_network(tmp_path):
    (path := tmp_path / "meters.csv").write_text("id,kind,bus,sigma\na,p,1,1\na,watts,2,1\n")
    with pytest.raises(InputError, match=r"(?s)line 3, field id: .* twice.*line 3, field kind"):
        read_meter_list(path)
