"""IEC 104's messages, packed here from the standard's tables, and the order of time tags."""

import random
import struct

import pytest

from lavstream.feeds.scada.asdu import POINT_TYPES, MalformedAsdu, read_header, read_reports
from lavstream.feeds.scada.reports import Report
from lavstream.feeds.scada.time_tags import StationClock
from support.scada import cp56, iec_message, short

NOON = 1767614400
TAG = cp56(NOON + 61.5)


def read(message):
    return read_reports(read_header(message), message)


@pytest.mark.parametrize(
    ("kinds", "element", "value"),
    [
        ((1, 2, 30), b"\x01", 1),
        ((3, 4, 31), b"\x01", 0),
        ((3, 4, 31), b"\x02", 1),
        ((3, 4, 31), b"\x03", None),
        ((5, 6, 32), b"\x7e\0", -2),
        ((5, 6, 32), b"\x83\0", None),
        ((9, 10, 34), b"\x00\x80\0", -1),
        ((9, 10, 34), b"\x00\x40\0", 0.5),
        ((11, 12, 35), b"\x06\xff\0", -250),
        ((13, 14, 36), short(1.5), 1.5),
        ((21,), b"\x00\xc0", -0.5),
    ],
)
def test_each_type_in_each_layout(kinds, element, value):
    for kind, tag, seconds in zip(
        kinds, (b"", TAG[:3], TAG), (None, 61.5, NOON + 61.5), strict=False
    ):
        layouts = [
            iec_message(kind, 3, 7, *((address, element + tag) for address in (10, 11, 12))),
            iec_message(kind, 3, 7, (10, (element + tag) * 3), sequence=True, count=3),
            iec_message(kind, 3, 7, (10, element * 3 + tag), sequence=True, count=3),
        ]
        for message in layouts:
            found = [(r.station, r.point, r.value, r.flaws, r.tag) for r in read(message)]
            assert found == [(7, point, value, (), seconds) for point in ("10", "11", "12")]
            for wrong in (message[:-1], message + b"\0"):
                with pytest.raises(MalformedAsdu, match=f"station 7 sent 3 objects of type {kind}"):
                    read(wrong)


def test_packed_types_give_each_bit():
    packed = read(iec_message(20, 20, 1, (100, struct.pack("<HHB", 0x8002, 0xFFFF, 0))))
    assert [r.point for r in packed if r.value] == ["100:1", "100:15"]
    bits = read(iec_message(33, 3, 1, (5, struct.pack("<IB", 1 << 31, 0x80) + TAG)))
    assert [(r.point, r.flaws) for r in bits if r.value] == [("5:31", ("invalid",))]


@pytest.mark.parametrize(
    ("quality", "flaws"),
    [(0x10, ("blocked",)), (0x30, ()), (0x70, ()), (0xA0, ("invalid",)), (0x40, ("not topical",))],
)
def test_an_operators_entry_is_not_spoilt_by_the_block_that_allows_it(quality, flaws):
    (report,) = read(iec_message(3, 3, 1, (1, bytes([2 | quality]))))
    assert (report.flaws, report.substituted) == (flaws, bool(quality & 0x20))


def test_a_tag_that_is_invalid_or_no_date_is_no_tag():
    for tag in (bytes(7), TAG[:2] + b"\x81" + TAG[3:]):
        assert read(iec_message(36, 3, 1, (1, short(1) + tag)))[0].tag is None


def test_random_bytes_are_read_or_refused():
    rng, outcomes = random.Random(0), []
    for _ in range(5000):
        head = bytes([rng.choice([*POINT_TYPES]), rng.choice([0, 1, 2, 0x80, 0x81, 0x82])])
        try:
            outcomes.append(len(read(head + rng.randbytes(rng.randrange(24)))))
        except MalformedAsdu:
            outcomes.append(None)
    assert {None, 0, 1, 2} <= set(outcomes)


def polled(value):
    return Report(1, "10", "analog", value)


def event(value, tag, span=None):
    return Report(1, "10", "analog", value, is_event=True, tag=tag, tag_span=span)


@pytest.mark.parametrize("age", [0.5, 60, 3600])
def test_an_event_from_before_a_poll_does_not_replace_its_answer(age):
    clock = StationClock()
    assert clock.admit(polled(56), NOON) == NOON
    assert clock.admit(event(5, NOON - age), NOON + 0.01) is None
    assert clock.admit(event(5, (NOON - min(age, 900)) % 3600, 3600), NOON + 0.01) is None
    assert clock.unanswered(NOON) == []
    assert clock.admit(event(57, (NOON + 1) % 3600, 3600), NOON + 1.5) == NOON + 1
    assert clock.admit(event(6, NOON + 0.5), NOON + 2) is None


@pytest.mark.parametrize("offset", [-7200, -1.5, 3600, -8e8])
def test_a_clock_in_another_zone_or_never_set_is_learnt(offset):
    clock, taken = StationClock(), []
    for now in range(NOON, NOON + 15):
        clock.admit(polled(0), now)
        taken.append(clock.admit(event(1, now + 0.5 + offset), now + 0.5) is not None)
    assert taken == [False] * 10 + [True] * 5
    clock.admit(polled(56), NOON + 20)
    assert clock.admit(event(5, NOON + 19 + offset), NOON + 20) is None


def test_a_buffer_that_drains_is_not_taken_for_a_clock():
    clock = StationClock()
    clock.admit(polled(56), NOON)
    assert not any(clock.admit(event(5, NOON - 3600 + 5 * k), NOON + k) for k in range(60))


def test_a_point_that_no_poll_reports_keeps_its_latest_event():
    clock = StationClock()
    assert clock.admit(first := event(1, NOON - 3600), NOON) is None
    assert clock.unanswered(NOON) == [first]
    assert clock.admit(event(2, NOON - 3590), NOON + 10) is not None
    assert clock.admit(event(3, NOON - 3595), NOON + 11) is None
    assert clock.unanswered(NOON) == []
