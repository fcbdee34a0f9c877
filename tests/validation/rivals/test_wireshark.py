"""Our encoder, and the decoder with it, against Wireshark's dissector."""

import cmath
import itertools
import math
import re
import shutil
import struct
import subprocess
from dataclasses import replace

import pytest

from lavstream.feeds.c37118.configuration import (
    Analog,
    Digital,
    Format,
    Phasor,
    Station,
    StreamConfiguration,
)
from lavstream.feeds.c37118.configuration_frames import configuration_frames
from lavstream.feeds.c37118.data import Block, PmuSample, data_frame
from lavstream.feeds.c37118.frames import Command, FrameKind, command_frame
from support.pmus import SECOND, Listener

KINDS = (FrameKind.CONFIGURATION_1, FrameKind.CONFIGURATION_2, FrameKind.CONFIGURATION_3)
FORMATS = [Format(*bits) for bits in itertools.product((False, True), repeat=4)]
POLAR = [(132_000, -120), (500, 35)]
BLOCK = Block(
    0x2000, [cmath.rect(m, math.radians(a)) for m, a in POLAR], 50.025, -0.5, [1234], [0x8001]
)
CASES = list(itertools.product(KINDS, FORMATS))


def sample_of(kind, form):
    """Floats go unscaled, as is usual: Wireshark never applies the scale of frame 3 to them."""
    phasors = Phasor("V1"), Phasor("I1", True)
    if not form.float_phasors:
        offset = 0.25 if kind is FrameKind.CONFIGURATION_3 else 0.0
        phasors = Phasor("V1", False, 10.0, offset), Phasor("I1", True, 0.125)
    digitals = tuple(Digital(f"CB{bit}", bit != 3) for bit in range(16))
    first = Station("NORTH", 11, phasors, (Analog("MW"),), digitals, form, 50)
    stations = first, replace(first, name="SOUTH", idcode=12)
    return PmuSample(StreamConfiguration(stations, 25), SECOND * 10**6 + 40_000, [BLOCK, BLOCK])


def encoded(kind, form, idcode=7):
    sample = sample_of(kind, form)
    frames = [*configuration_frames(sample.configuration, kind, idcode), data_frame(sample, idcode)]
    return [frame.encode() for frame in frames]


def capture(packets):
    """A pcap file of raw IP, from each (client port, payload)."""
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 0xFFFF, 101)
    for port, payload in packets:
        udp = struct.pack(">4H", 4713, port, 8 + len(payload), 0) + payload
        ip = struct.pack(">BxH4xBB2xII", 0x45, 20 + len(udp), 64, 17, 0x7F000001, 0x7F000001) + udp
        content += struct.pack("<4I", 0, 0, len(ip), len(ip)) + ip
    return content


@pytest.fixture(scope="module")
def dissected():
    """Wireshark's text for the two frames of each case, and for each command."""
    if not shutil.which("tshark"):
        pytest.skip("needs tshark")
    groups = {case: encoded(*case) for case in CASES}
    groups |= {command: [command_frame(command, 7, SECOND).encode()] for command in Command}
    packets = [(40_000 + n, each) for n, group in enumerate(groups.values()) for each in group]
    call = ["tshark", "-n", "-r", "-", "-O", "synphasor"]
    done = subprocess.run(call, input=capture(packets), capture_output=True, check=True)
    texts = iter(re.split(r"^Frame \d+:", done.stdout.decode(), flags=re.MULTILINE)[1:])
    return {key: [next(texts) for _ in group] for key, group in groups.items()}


def test_wireshark_reads_our_configurations(dissected):
    for kind, form in CASES:
        text, _ = dissected[kind, form]
        assert f"Configuration Frame {KINDS.index(kind) + 1} [correct]" in text
        assert "Malformed" not in text
        assert re.findall(r'Station #\d: "(\w+)', text) == ["NORTH", "SOUTH"]
        assert re.findall(r"Data source ID\): (\d+)", text) == ["11", "12"]
        assert re.findall(r"Valid bits: (\w+)", text) == ["0xfff7"] * 2
        assert re.findall(r"line frequency: (\w+)", text) == ["50Hz"] * 2
        assert "fractional second time stamp: 1000000\n" in text
        assert "Rate of transmission: 25 frame" in text


def test_wireshark_reads_our_data_in_every_format(dissected):
    for case in itertools.product(KINDS[1:], FORMATS):  # It reads no data by frame 1.
        _, text = dissected[case]
        assert "Data Frame [correct]" in text
        assert "Jan  1, 2026 00:00:00" in text
        assert "Fraction of second (raw): 40000\n" in text
        phasors = re.findall(r'Phasor #\d: "(\w+) *", +([\d.]+)(\w) ∠ *([-\d.]+)°', text)
        assert [(name, unit) for name, _, unit, _ in phasors] == [("V1", "V"), ("I1", "A")] * 2
        for (_, magnitude, _, degrees), expected in zip(phasors, POLAR * 2, strict=True):
            assert float(magnitude) == pytest.approx(expected[0], rel=1e-4)
            assert float(degrees) == pytest.approx(expected[1], abs=0.01)
        assert re.findall(r"ctual frequency(?: value)?: ([\d.]+)", text) == ["50.025"] * 2
        assert re.findall(r"change of frequency: (-0.5)0*\D", text) == ["-0.5"] * 2
        assert re.findall(r'"MW *", (\d+)', text) == ["1234"] * 2
        assert re.findall(r"status word #1: (\w+)", text) == ["0x8001"] * 2
        assert text.count("Synchronization lost") == 2


def test_wireshark_reads_our_commands(dissected):
    names = [
        re.findall(r"(?s)\[correct\].*Command: (.*?) \(", *dissected[each]) for each in Command
    ]
    sending = [[f"send {kind} frame"] for kind in ("HDR", "CFG-1", "CFG-2", "CFG-3")]
    assert names == [["data transmission off"], ["data transmission on"], *sending]


def test_we_read_the_frames_that_wireshark_reads():
    for case in CASES:
        (sample,) = Listener(*encoded(*case)).samples
        assert replace(sample, blocks=[BLOCK, BLOCK]) == replace(sample_of(*case), idcode=7)
        for block in sample.blocks:
            assert block.phasors == pytest.approx(BLOCK.phasors, rel=2e-4)
            assert block.frequency_hz == pytest.approx(50.025, abs=1e-5)
            assert replace(block, phasors=BLOCK.phasors, frequency_hz=50.025) == BLOCK
