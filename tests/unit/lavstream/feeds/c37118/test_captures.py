"""Our decoder on frames that others made, against the values that others read from them."""

import cmath
import csv
import struct
from collections import Counter, defaultdict
from itertools import pairwise

import numpy as np
import pytest

from lavstream.feeds.c37118.alignment import Aligner
from lavstream.feeds.c37118.frames import Command, FrameKind, Framer, RawFrame
from support.pmus import Listener

UDP, CLIENT_HOSTS = 17, (10, 20, 42)


@pytest.fixture
def captures(shared_data):
    return shared_data / "icsnpp-synchrophasor"


def sent_by_pmus(path):
    """For each client port, the PMU's packets: when each came, and its payload."""
    content, at = path.read_bytes(), 24
    streams = defaultdict(list)
    while at < len(content):
        second, microsecond, size = struct.unpack_from("<3I", content, at)
        packet, at = content[at + 16 : at + 16 + size], at + 16 + size
        ip = packet[14 : 14 + int.from_bytes(packet[16:18])]
        if packet[12:14] != b"\x08\0" or ip[19] not in CLIENT_HOSTS:
            continue
        segment = ip[4 * (ip[0] & 0xF) :]
        payload = segment[8:] if ip[9] == UDP else segment[4 * (segment[12] >> 4) :]
        if payload:
            streams[int.from_bytes(segment[2:4])].append((second + microsecond / 1e6, payload))
    return streams


def listener_to(packets):
    return Listener(idcode=int.from_bytes(packets[0][1][4:6]))


def zeek_rows(path, port):
    lines = path.read_text().splitlines()
    names = next(line for line in lines if line.startswith("#fields")).split("\t")[1:]
    rows = csv.DictReader((line for line in lines if line[0] != "#"), names, delimiter="\t")
    return [row for row in rows if row["id.orig_p"] == str(port)]


def listed(cell):
    return [] if cell == "(empty)" else cell.split(",")


def numbers(rows, name):
    return np.array([listed(row[name]) for row in rows], float)


@pytest.mark.parametrize(
    ("name", "port", "count"),
    [
        ("1PMU_TCP", 36835, 252),
        ("1PMU_UDP", 4712, 356),
        ("2PMUsInSync_TCP", 48764, 1501),
        ("2PMUsInSync_TCP", 35712, 1501),
    ],
)
def test_real_pmus_read_as_zeek_reads_them(captures, name, port, count):
    packets = sent_by_pmus(captures / f"traces/C37.118_{name}.pcap")[port]
    listener = listener_to(packets)
    listener.receive(*(payload for _, payload in packets))
    logs = captures / f"baseline/analyzer.{name}"
    (described,) = zeek_rows(logs / "synchrophasor_cfg_detail.log", port)
    rows = zeek_rows(logs / "synchrophasor_data_detail.log", port)
    assert (len(listener.samples), len(rows), listener.losses) == (count, count, [])

    (station,) = listener.samples[0].configuration.stations
    assert station.name == described["station_name"]
    assert station.idcode == int(described["data_source_id"])
    assert [phasor.name for phasor in station.phasors] == listed(described["phnam"])
    assert [digital.name for digital in station.digitals] == listed(described["dgnam"])
    assert (station.nominal_hz, station.changes) == (50, int(described["cfgcnt"]))

    blocks = [sample.blocks[0] for sample in listener.samples]
    ours = np.array([block.phasors for block in blocks])
    parts = {"rectangular_real": ours.real, "rectangular_imaginary": ours.imag}
    if described["phasor_shape"] == "T":
        parts = {"polar_magnitude": abs(ours), "polar_angle": np.angle(ours)}
    for column, part in parts.items():
        assert part == pytest.approx(numbers(rows, f"est_{column}"), abs=1e-6, rel=0)
    deviations = np.array([[1000 * (block.frequency_hz - 50)] for block in blocks])
    assert deviations == pytest.approx(numbers(rows, "freq_dev_mhz"), abs=1e-6)
    assert [block.words for block in blocks] == numbers(rows, "digital").tolist()
    steps = [later.time_us - earlier.time_us for earlier, later in pairwise(listener.samples)]
    assert set(steps) == {20_000}


def replay(streams):
    """Through the aligner at the capture's own pace, with each stream as the source it names."""
    outcomes, instants, now = Counter(), [], 0.0
    sources = sorted({source for source, _ in streams})
    aligner = Aligner(sources, 0.2, lambda _, outcome: outcomes.update([outcome]), lambda: now)
    arrivals = []
    for source, packets in streams:
        session = listener_to(packets).session
        arrivals += [(t, source, s) for t, payload in packets for s in session.receive(payload)]
    for now, source, sample in sorted(arrivals, key=lambda each: each[0]):
        aligner.add(source, sample, now)
        instants += aligner.release(now)
    return instants + aligner.release(now + 1), outcomes, aligner.jumps


def test_two_real_pmus_on_one_supply_align_to_the_same_angle(captures):
    streams = sent_by_pmus(captures / "traces/C37.118_2PMUsInSync_TCP.pcap")
    instants, outcomes, jumps = replay([("blue", streams[48764]), ("one", streams[35712])])
    both = [instant.samples for instant in instants if len(instant.samples) == 2]
    assert (outcomes, jumps) == ({"used": 3002}, 0)
    assert len(both) == 1501
    ratios = [s["blue"].blocks[0].phasors[1] / s["one"].blocks[0].phasors[0] for s in both]
    assert max(abs(cmath.phase(ratio)) for ratio in ratios) < 0.005


def test_a_real_gap_lost_sync_and_jump_back_do_not_stall_the_stream(captures):
    streams = sent_by_pmus(captures / "traces/c37_pmu_clean.pcap")
    instants, outcomes, jumps = replay([("pmu", packets) for packets in streams.values()])
    samples = [instant.samples["pmu"] for instant in instants]
    sent = [payload for packets in streams.values() for _, payload in packets if payload[1] == 1]
    stale = [payload for payload in sent if payload[6:10] == sent[0][6:10]]
    # Four frames, the first among them, are two months old. Wireshark finds all out of sync.
    assert (len(sent), len(stale), len(samples)) == (4707, 4, 4704)
    assert (outcomes, jumps) == ({"used": 4704, "astray": 3}, 1)
    assert all(earlier.time_us < later.time_us for earlier, later in pairwise(samples))
    assert not any(sample.is_valid(sample.blocks[0]) for sample in samples)


@pytest.mark.parametrize(("suffix", "stations"), [("", 1), ("_multi", 2)])
def test_the_standards_example_of_integer_phasors(shared_data, suffix, stations):
    """The frames that pypmu tests with. Their values are 14635 and 1092 steps of each scale."""
    frames = [(shared_data / f"pypmu/{kind}{suffix}.bin").read_bytes() for kind in ("cfg", "data")]
    (sample,) = Listener(*frames, idcode=7734).samples
    assert sample.time_us == 1_149_580_800_016_817
    assert len(sample.blocks) == stations
    for station, block in zip(sample.configuration.stations, sample.blocks, strict=True):
        assert station.name == "Station A"
        channels = [(phasor.name, phasor.is_current) for phasor in station.phasors]
        assert channels == [("VA", False), ("VB", False), ("VC", False), ("I1", True)]
        volts = [9.15527 * steps for steps in (14635, -7318 - 12676j, -7318 + 12675j)]
        assert block.phasors == pytest.approx([*volts, 0.45776 * 1092], rel=1e-12)
        assert (block.frequency_hz, block.analogs) == (62.5, [100, 1000, 10000])
        assert [place for place in range(16) if block.digital(place)] == [1, 4, 10, 11, 12, 13]


def test_the_standards_command_and_header(shared_data):
    command, header = ((shared_data / f"pypmu/{name}.bin").read_bytes() for name in ("cf", "hf"))
    ours = RawFrame(
        FrameKind.COMMAND, 7734, Command.DATA_ON.to_bytes(2), 1_149_591_600, 770_000, 0x0F
    )
    assert ours.encode() == command
    assert [frame.kind for frame in Framer(7734).feed(header + command)] == [1, 4]
