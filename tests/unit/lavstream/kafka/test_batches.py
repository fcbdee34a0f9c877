"""Our reader of record batches, on batches that aiokafka's builders write."""

import random
import struct

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.legacy_records import LegacyRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from lavstream.kafka import batches
from lavstream.kafka.batches import Batches, why_unreadable

CODECS = range(5)


def batch(values, codec=0, first=0):
    builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, batch_size=1 << 30)
    for number, value in enumerate(values):
        builder.append(number, 1000 + 70 * number, b"key", value, [("name", b"value")])
    return struct.pack("!q", first) + bytes(builder.build())[8:]


def read(data):
    fetched, entries = Batches(data), []
    while fetched.has_next():
        entries += fetched.next_batch()
    return entries


@pytest.mark.parametrize("codec", CODECS)
def test_records_come_back_and_a_batch_that_is_cut_short_is_left(codec):
    rng = random.Random(codec)
    values = [None, b"", *(b"x" + rng.randbytes(size) * 50 for size in (1, 200, 30_000))]
    entries = read(batch(values, codec, first=7) + batch(values, codec, first=12)[:-1])
    assert [entry[:4] for entry in entries] == [
        (7 + number, 1000 + 70 * number, b"key", value) for number, value in enumerate(values)
    ]


@pytest.mark.parametrize("codec", CODECS[1:])
def test_a_batch_is_not_unpacked_past_the_limit(codec, monkeypatch):
    monkeypatch.setattr(batches, "LARGEST_BATCH_BYTES", 2 << 20)
    *faults, last = read(batch([b" " * (3 << 19)] * 2, codec) + batch([b"next"], first=2))
    assert [(each.offset, "more than 2 MB" in why_unreadable(each)) for each in faults] == [
        (0, True),
        (1, True),
    ]
    assert (last.value, why_unreadable(last)) == (b"next", None)


def test_a_fetch_of_many_large_batches_is_unpacked_in_part():
    data = b"".join(batch([b" " * (5 << 20)], 4, first) for first in range(20))
    assert [entry.offset for entry in read(data)] == [0, 1]


@pytest.mark.parametrize("codec", CODECS)
def test_no_damage_raises_or_touches_the_next_batch(codec):
    rng, values = random.Random(codec), [b"one" * 30, None, b"three" * 30]
    for _ in range(400):
        damaged = bytearray(batch(values, codec))
        damaged[rng.randrange(17, len(damaged))] ^= rng.randrange(1, 256)
        *entries, last = read(bytes(damaged) + batch([b"next"], first=3))
        assert [entry.offset for entry in entries if why_unreadable(entry)] == [0, 1, 2]
        assert (last.offset, last.value) == (3, b"next")

        # A faulty sender gives nonsense a right checksum.
        damaged[17:21] = struct.pack("!I", calc_crc32c(bytes(damaged[21:])))
        assert read(bytes(damaged) + batch([b"next"], first=3))[-1].value == b"next"


@pytest.mark.parametrize(
    ("sent", "value"),
    [
        (b"\0\0\0\0\x7b{}", b"{}"),
        (b"\0\0\1\0\2[1]", b"[1]"),
        (b"\0" + (9).to_bytes(8) + b"{}", b"{}"),
        (b"\0\0\0\0\1\2avro", b"\0\0\0\0\1\2avro"),
        ('{"grid": 1}'.encode("utf-16-be"), '{"grid": 1}'.encode("utf-16-be")),
    ],
)
def test_a_schemas_id_is_taken_off_only_before_json(sent, value):
    assert read(batch([sent]))[0].value == value


def test_the_format_before_kafka_0_11_is_read():
    builder = LegacyRecordBatchBuilder(1, 0, 1 << 20)
    builder.append(5, 1000, b"key", b"old")
    assert [entry[:4] for entry in read(bytes(builder.build()))] == [(5, 1000, b"key", b"old")]
