"""DNP3's objects, packed here from the standard's tables."""

import random
import struct

import pytest
from dnp3.application.parser import parse_response

from lavstream.feeds.scada.dnp3 import read_dnp3_points
from lavstream.feeds.scada.dnp3_objects import read_reports
from support.saved_files import damaged, faults_of

NOON = (1767614400_000).to_bytes(6, "little")
CASES = [
    (bytes([1, 1, 0, 7, 8, 0b10]), [("BI7", 0, None), ("BI8", 1, None)]),
    (
        bytes([3, 1, 0, 0, 2, 0b110110]),
        [("DBI0", 1, None), ("DBI1", 0, None), ("DBI2", None, None)],
    ),
    (bytes([30, 4, 1, 0, 1, 0, 1]) + struct.pack("<h", -2), [("AI256", -2, None)]),
    (bytes([30, 6, 0, 3, 3, 1]) + struct.pack("<d", 0.1), [("AI3", 0.1, None)]),
    (bytes([4, 2, 0x28, 1, 0, 9, 0, 0x81]) + NOON, [("DBI9", 1, 1767614400)]),
    (
        bytes([51, 1, 7, 1]) + NOON + bytes([2, 3, 0x17, 1, 4, 1, 250, 0]),
        [("BI4", 0, 1767614400.25)],
    ),
    (bytes([51, 2, 7, 1]) + NOON + bytes([2, 3, 0x17, 1, 4, 1, 250, 0]), [("BI4", 0, None)]),
    (bytes([20, 6, 0, 0, 0, 1, 1, 10, 2, 0, 0, 0, 0x81]), [("BO0", 1, None)]),
]


def read(objects):
    return list(read_reports(parse_response(b"\xc0\x81\0\0" + objects), 10))


@pytest.mark.parametrize(("objects", "points"), CASES)
def test_each_layout(objects, points):
    assert [(r.point, r.value, r.tag) for r in read(objects) if not r.flaws] == points


def test_a_forced_position_is_usable_though_its_source_is_out():
    forced, chattering = read(bytes([1, 2, 0, 0, 1, 0x14, 0x21]))
    assert (forced.flaws, forced.substituted, chattering.flaws) == ((), True, ("chattering",))


def test_damaged_objects_never_raise():
    rng, whole = random.Random(0), b"".join(objects for objects, _ in CASES)
    heads = (bytes([rng.choice([1, 2, 3, 30, 32, 51]), rng.randrange(5)]) for _ in range(4000))
    contents = [*damaged(whole, 2000, 0), *(head + rng.randbytes(12) for head in heads)]
    assert {0, len(read(whole))} <= {len(read(content)) for content in contents}


def test_a_map_names_a_point_without_its_type(tmp_path):
    (tmp_path / "map.csv").write_text("station,point,kind,name\n1,AI1,meter,P\n1,2,meter,Q\n")
    (fault,) = faults_of(read_dnp3_points, tmp_path / "map.csv")
    assert (fault.line, fault.field, "such as AI12" in fault.cause) == (3, "point", True)
