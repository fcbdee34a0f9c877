import dataclasses
import json
import random
import struct
import zlib
from unittest.mock import patch

import numpy as np
import pytest
from msgspec.structs import replace

from lavgrid import Estimator, read_network
from lavgrid.simulation import Scenario, Simulator, place_meters
from lavstream import result_codec
from lavstream.messages import KafkaSource, encode, estimate_message, flags_message
from lavstream.monitor.ingest.decoder import _Estimate, _Flags
from lavstream.result_codec import ResultEncoder, decode_result
from support import plain_codec as plain

SOURCE = KafkaSource("t", 1, 2)
HIDING_BUS_8 = "V8", *(f"{kind}{place}" for kind in "PQ" for place in ("i7", "i8", "f7-8", "f8-7"))
NAMES = tuple(f"é{number}" for number in range(100))


@pytest.fixture(scope="module")
def pair():
    """With an unseen bus, so that some numbers are null, and with long lists."""
    meters = place_meters(network := read_network("ieee14"))
    snapshot = Simulator(meters, Scenario(gross_share=0.03)).step().snapshot
    snapshot = dataclasses.replace(snapshot, invalid=HIDING_BUS_8)
    result = Estimator(network, meters, estimator="wls").estimate(snapshot, flows=True)
    flags = replace(flags_message(result, SOURCE), downweighted=dict.fromkeys(NAMES, 0.1))
    assert len(flags.exposed) > result_codec.LONG_LIST
    assert flags.bad
    return estimate_message(result, SOURCE), flags


def assert_alike(binary, text, exact=True):
    assert list(binary) == list(text)
    for name, value in text.items():
        if name == "flows":
            assert_alike(binary[name], value, exact=False)
        elif "_sd_" in name or not (exact or name == "branches"):
            np.testing.assert_allclose(np.array(binary[name], float), np.array(value, float), 1e-7)
        else:
            assert binary[name] == value


def test_the_binary_form_holds_what_json_does(pair):
    assert np.isnan(pair[0].vm_pu).any()
    for message, kind in zip(pair, (_Estimate, _Flags), strict=True):
        payload, text = ResultEncoder(as_binary=True).encode(message), encode(message)
        assert_alike(plain.read(payload), json.loads(text))
        assert json.loads(encode(decode_result(payload, kind))) == plain.read(payload)
        assert ResultEncoder().encode(message) == text


@pytest.mark.parametrize(("as_binary", "read"), [(False, json.loads), (True, plain.read)])
def test_a_list_is_encoded_again_only_when_it_changes(pair, as_binary, read):
    encoder, flags = ResultEncoder(as_binary), pair[1]
    encoder.encode(flags)
    for change, encoded in [
        ({"exposed": (*flags.exposed,)}, []),
        ({"exposed": NAMES}, [NAMES]),
        ({"exposed": NAMES, "missing": NAMES[1:]}, [NAMES[1:]]),
        ({"exposed": ()}, []),
    ]:
        with patch.object(result_codec, "encode", wraps=encode) as spy:
            payload = encoder.encode(message := replace(flags, **change))
        assert [call.args[0] for call in spy.call_args_list[:-1]] == encoded
        assert read(payload) == json.loads(encode(message))


@pytest.mark.parametrize(
    ("kind", "name", "data", "words"),
    [
        (b"z", "missing", zlib.compress(b" " * (65 << 20), 1), "unpacks to more than 64 MB"),
        (b"z", "missing", zlib.compress(b"[" + b"0," * 4_000_000 + b"0]", 1), "4,000,000 items"),
        (b"z", "missing", zlib.compress(b"[" * 100_000), "recursion"),
        (b"z", "missing", zlib.compress(b"[]")[:-1], "field missing: its zlib data is damaged"),
        (b"z", "missing", zlib.compress(b"[1]"), r"Expected `str`.*missing"),
        (b"z", "grid", zlib.compress(b"[]"), "field grid: it has a section, and is not empty"),
        (b"f", "grid.a.b", b"", r"field grid\.a\.b"),
        (b"c", "missing", b"", "field missing: only a snapshot"),
    ],
    ids=range(8),
)
def test_a_wrong_section_is_named(pair, kind, name, data, words):
    message = plain.write(
        json.loads(encode(pair[1])) | {"missing": []}, plain.section(kind, name, data)
    )
    with pytest.raises(ValueError, match=words):
        decode_result(message, _Flags)


@pytest.mark.filterwarnings("error")
def test_damage_is_never_a_crash(pair):
    rng, refused = random.Random(0), 0
    for message, kind in zip(pair, (_Estimate, _Flags), strict=True):
        whole = ResultEncoder(as_binary=True).encode(message)
        for _ in range(1000):
            body, at = bytearray(whole[:-4]), rng.randrange(10, len(whole))
            body[at : at + rng.choice([1, 1, 4])] = rng.randbytes(rng.choice([1, 1, 4]))
            body[6:10] = struct.pack("<I", len(body) + 4)
            try:
                decode_result(plain.sealed(bytes(body)), kind)
            except ValueError:
                refused += 1
    assert 1000 < refused < 2000
