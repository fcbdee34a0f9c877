"""The frame parser, on fragmented, corrupted and random streams."""

import cmath
import math
import random
import struct
import tracemalloc
from collections import Counter

import pytest

from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavstream.feeds.c37118 import frames
from lavstream.feeds.c37118.alignment import Aligner
from lavstream.feeds.c37118.configuration import Phasor, Station, StreamConfiguration
from lavstream.feeds.c37118.configuration_frames import configuration_frames
from lavstream.feeds.c37118.frames import LARGEST_FRAME, FrameKind, Framer
from lavstream.feeds.c37118.mapping import Breaker, ChannelMap
from lavstream.feeds.c37118.translation import Translator
from support.pmus import (
    CFG3,
    DATA,
    IDCODE,
    SECOND,
    Listener,
    block,
    configuration,
    data,
    frame,
    sealed,
    station,
)

STREAM = [configuration(), *map(data, range(1, 6))]


def extended(name="Zürich Süd, Feld 12", form=0b1111, scale=2.0, offset=0.5, words=0):
    """A station of frame 3: a current, an analog of 3 x + 1, and digitals with no names."""
    return b"".join(
        [
            bytes([len(name.encode())]) + name.encode(),
            struct.pack(">H16x4H", 1, form, 1, 1, words),
            b"\x02I1\x02MW" + bytes(16 * words),
            struct.pack(">2xBx4f", 0b1001, scale, offset, 3, 1) + b"\0\0\xff\xff" * words,
            struct.pack(">3fc2i2H", 47.4, 8.5, 400, b"P", 0, 0, 1, 0),
        ]
    )


def fragments(*stations, size=60_000):
    body = struct.pack(">IH", 10**6, len(stations)) + b"".join(stations) + b"\0\x32"
    parts = [body[at : at + size] for at in range(0, len(body), size)]
    numbers = [*range(1, len(parts)), 0xFFFF] if parts[1:] else [0]
    return [frame(CFG3, n.to_bytes(2) + p, version=2) for n, p in zip(numbers, parts, strict=True)]


def test_frames_may_be_cut_anywhere_or_come_several_to_a_segment():
    stream = b"".join(STREAM)
    cuts = [[stream[:at], stream[at:]] for at in range(len(stream))]
    for pieces in [*cuts, [bytes([byte]) for byte in stream]]:
        listener = Listener(*pieces)
        assert (listener.magnitudes, listener.losses) == ([1, 2, 3, 4, 5], [])


@pytest.mark.parametrize("step", [1, 1000])
def test_any_wrong_bit_costs_its_frame_and_delays_no_other(step):
    for bit in range(8 * len(STREAM[2])):
        hit = bytearray(STREAM[2])
        hit[bit // 8] ^= 1 << bit % 8
        stream = b"".join([*STREAM[:2], hit, STREAM[3]])
        listener = Listener(*(stream[at : at + step] for at in range(0, len(stream), step)))
        assert (listener.magnitudes, listener.losses) == ([1, 3], ["damaged"])


def test_a_frame_cut_short_costs_only_itself():
    for length in range(1, len(STREAM[2])):
        assert Listener(*STREAM[:2], STREAM[2][:length], STREAM[3]).magnitudes == [1, 3]


@pytest.mark.parametrize(
    ("time_base", "fraction", "microseconds"),
    [
        (10**6, 0, 0),
        (0xFFFFFF, 0x7FFFFF, 500_000),
        (0xFFFFFF, 0xFFFFFE, 10**6),
        (30, 1, 33_333),
        (0xAB << 24 | 1000, 0x64 << 24 | 20, 20_000),
    ],
)
def test_a_fraction_is_24_bits_over_the_time_base(time_base, fraction, microseconds):
    listener = Listener(
        configuration(time_base=time_base), frame(DATA, block(1), fraction=fraction)
    )
    assert [sample.time_us for sample in listener.samples] == [SECOND * 10**6 + microseconds]


@pytest.mark.parametrize(
    ("received", "reason"),
    [
        ([configuration(time_base=0)], "the time base is zero"),
        ([sealed(configuration()[:-3])], "shorter than its own counts"),
        ([sealed(configuration())], "longer than its own counts"),
        ([configuration(version=3)], "version 3 are not supported"),
        ([configuration(), frame(DATA, block(1), fraction=10**6)], "not less than the time base"),
        (fragments(extended(scale=math.nan)), "the scale of phasor 'I1' is not a number"),
        (fragments(extended(), size=20)[:3:2], "a fragment of the configuration is missing"),
    ],
)
def test_nonsense_with_a_good_checksum_is_refused_with_its_cause(received, reason):
    listener = Listener(*received)
    assert (listener.samples, listener.losses) == ([], ["malformed"])
    assert reason in listener.reasons[0]


@pytest.mark.parametrize("name", ["Sub 1", "Sub 1\0junk", "  Sub 1"])
@pytest.mark.parametrize("pad", [b" ", b"\0"])
def test_names_lose_their_padding(name, pad):
    (sample,) = Listener(configuration(station(name, [name], pad=pad)), data(1)).samples
    (described,) = sample.configuration.stations
    assert described.name == described.phasors[0].name == "Sub 1"


@pytest.mark.parametrize(
    ("form", "sent", "volts"),
    [
        (0b0000, struct.pack(">hh", -300, 400), -600 + 800j),
        (0b0001, struct.pack(">Hh", 0x8000, -15708), cmath.rect(65536, -1.5708)),
        (0b0010, struct.pack(">ff", -32768, 4), -32768 + 4j),
        (0b0000, b"\x80\0\x80\0", complex(math.nan, math.nan)),
        (0b0001, b"\0\0\x80\0", complex(math.nan, math.nan)),
        (0b0011, struct.pack(">ff", 1, math.inf), complex(math.nan, math.nan)),
    ],
)
def test_only_integers_are_scaled_and_absence_is_no_number(form, sent, volts):
    described = configuration(station(form=form, unit=200_000))
    (sample,) = Listener(described, data(1, b"\0\0" + sent + bytes(4))).samples
    assert sample.blocks[0].phasors == pytest.approx([volts], nan_ok=True)


@pytest.mark.parametrize("size", [1000, 40, 7])
def test_frame_3_has_long_names_scales_and_fragments(size):
    listener = Listener(*fragments(extended(), size=size), data(1, block(10, analogs=[5])))
    (sample,) = listener.samples
    (described,), (values,) = sample.configuration.stations, sample.blocks
    assert (described.name, described.phasors[0].is_current) == ("Zürich Süd, Feld 12", True)
    assert (values.phasors, values.analogs) == (pytest.approx([cmath.rect(20, -0.5)]), [16])


def test_a_configuration_too_large_for_one_frame_goes_as_fragments():
    large = StreamConfiguration((Station("A", 1, tuple(Phasor(f"V{n}") for n in range(5000))),), 50)
    assert configuration_frames(large, FrameKind.CONFIGURATION_2, IDCODE) == []
    parts = configuration_frames(large, FrameKind.CONFIGURATION_3, IDCODE)
    (sample,) = Listener(*(part.encode() for part in parts), data(1, block(*[1] * 5000))).samples
    assert (len(parts), sample.configuration) == (2, large)


def test_more_channels_than_a_data_frame_holds_are_refused_before_they_fill_memory():
    listener = Listener(*fragments(extended(words=33_000)))
    assert listener.reasons == ["the configuration has more channels than a data frame holds"]


def test_fragments_without_end_are_given_up():
    parts = (frames.RawFrame(CFG3, IDCODE, n.to_bytes(2) + bytes(65_000)) for n in range(1, 261))
    listener = Listener(*(part.encode() for part in parts))
    assert listener.reasons[0] == "the configuration has no end"


@pytest.mark.parametrize("noise", [b"\xaa\x01\xff\xff\0\x07" + bytes(10), b"\0", None])
def test_noise_takes_bounded_memory_and_linear_work(noise, monkeypatch):
    summed, checksum = Counter(), frames._checksum
    monkeypatch.setattr(frames, "_checksum", lambda c: summed.update(bytes=len(c)) or checksum(c))
    rng, framer, held = random.Random(0), Framer(IDCODE), []
    tracemalloc.start()
    try:
        for _ in range(8):
            assert (
                framer.feed(noise * (24_000 // len(noise)) if noise else rng.randbytes(24_000))
                == []
            )
            assert framer.buffered < LARGEST_FRAME
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert held[-1] < 1.2 * held[3]  # By then the buffer is full.
    assert summed["bytes"] < 20 * 8 * 24_000
    assert framer.feed(b"".join(STREAM))[-1].encode() == STREAM[-1]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(1, len(content))
        piece = rng.choice([rng.randbytes(1), b"\0", b"\xff\xff", b"\x80\0", b"\x7f\x80", b"\xaa"])
        content[at : at + rng.choice([len(piece)] * 8 + [0, 4])] = piece
    return bytes(content)


def test_fuzzed_streams_lose_only_the_frames_that_were_hit():
    rng = random.Random(1)
    for _ in range(300):
        sent = {tick: data(tick) for tick in range(1, 12)}
        sent |= {tick: mutated(sent[tick], rng) for tick in rng.sample(list(sent), 4)}
        stream = configuration() + b"".join(sent.values())
        step = rng.randint(1, 100)
        listener = Listener(*(stream[at : at + step] for at in range(0, len(stream), step)))
        assert listener.magnitudes == [tick for tick in sent if data(tick) in sent[tick]]


def test_fuzzed_frames_with_good_checksums_never_break_the_chain():
    """All the way to the snapshot's JSON, in which a number that is not finite would be null."""
    rng, seen = random.Random(2), Counter()
    three = station("A", ["VA", "VB", "VC"], ["MW"], ["CB"])
    streams = [
        [configuration(three), data(1, block(1, 2j, 3, analogs=[4], words=[1]))],
        [configuration(station(form=0), station("B", form=1)), data(1, bytes(20))],
        [*fragments(extended(), size=50), data(1, block(1, analogs=[2]))],
    ]
    maps = [ChannelMap({"V": ("A.VA", "A.VB", "A.VC")}, {"1-2": (Breaker("A.CB"),)})]
    maps += [ChannelMap({"f": ("A.FREQ",)}), ChannelMap()]
    for _ in range(2000):
        stream, mapping = rng.choice([*zip(streams, maps, strict=True)])
        listener = Listener(
            *(sealed(mutated(f[:-2], rng)) if rng.random() < 0.4 else f for f in stream * 2)
        )
        aligner, translator = Aligner(["pmu"], 1, lambda *_: None), Translator(mapping, 1)
        for sample in listener.samples:
            aligner.add("pmu", sample, 0)
        for snapshot in filter(None, map(translator.translate, aligner.release(0))):
            assert b"null" not in encode_snapshot(snapshot).replace(b'"id":null', b"")
            seen["snapshots"] += 1
        seen.update(listener.losses)
    assert min(seen[each] for each in ("snapshots", "malformed", "unconfigured", "foreign")) > 100
