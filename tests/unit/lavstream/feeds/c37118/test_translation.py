"""From frames to snapshots: names, quality, phases and breakers; and the map file."""

import math
import re
import struct

import pytest
from openpyxl import Workbook

from lavgrid.grid.switching import Switching
from lavstream.feeds.c37118.alignment import Instant
from lavstream.feeds.c37118.breakers import Breakers, Level
from lavstream.feeds.c37118.mapping import Breaker, ChannelMap, read_map, write_map
from lavstream.feeds.c37118.translation import Translator
from lavstream.feeds.indications import switching_of
from support.paths import ROOT
from support.pmus import DATA, SECOND, Listener, block, configuration, data, frame, station
from support.saved_files import SAVES, count_refused, damaged, faults_of

PHASES = ChannelMap({"V1": ("A.VA", "A.VB", "A.VC")})
THREE = configuration(station(phasors=["VA", "VB", "VC"]))


def translate(*streams, mapping=None):
    samples = {str(n): Listener(*stream).samples[0] for n, stream in enumerate(streams)}
    instant = Instant(samples["0"].time_us, samples)
    return Translator(mapping or ChannelMap(), len(streams)).translate(instant)


def test_values_are_named_by_station_and_channel_in_degrees():
    stations = station("North", ["V", "I"], ["MW"], ["CB"]), station("", [""])
    blocks = block((230e3, -170), (400, 30), analogs=[1.5], words=[1]), block((1, 0))
    snapshot = translate([configuration(*stations), data(1, *blocks)])
    assert snapshot.time.isoformat() == "2026-01-01T00:00:00.020000+00:00"
    assert snapshot.values == {
        "North.V": pytest.approx((230e3, -170)),
        "North.I": pytest.approx((400, 30)),
        "North.MW": 1.5,
        "1.PHASOR1": (1, 0),
    }


def test_a_map_renames_and_asks_for_more():
    mapping = ChannelMap({"V4": ("A.V",), "f": ("A.FREQ",)})
    snapshot = translate([configuration(), data(3)], mapping=mapping)
    assert snapshot.values == {"V4": (3, 0), "f": 50}


@pytest.mark.parametrize(
    ("stat", "invalid"),
    [
        *((stat, True) for stat in (0x8000, 0x4000, 0xC000, 0x2000, 0x1000, 4 << 6, 7 << 6)),
        *((stat, False) for stat in (0, 0x0800, 0x0400, 0x0200, 3 << 6, 0x000F)),
    ],
)
def test_stat_marks_only_its_own_station_invalid(stat, invalid):
    both = configuration(station("A", analogs=["MW"]), station("B"))
    snapshot = translate([both, data(1, block(1, stat=stat, analogs=[2]), block(1))])
    assert snapshot.invalid == ("A.V", "A.MW") * invalid


@pytest.mark.parametrize(("quality", "invalid"), [(5, False), (0x70, False), (6, True), (15, True)])
def test_a_frame_whose_clock_is_poor_is_invalid(quality, invalid):
    snapshot = translate([configuration(), frame(DATA, block(1), fraction=quality << 24)])
    assert snapshot.invalid == ("A.V",) * invalid


@pytest.mark.parametrize(
    ("phases", "positive"),
    [
        ([(100, 10), (100, -110), (100, 130)], (100, 10)),
        ([(90, 10), (0, 0), (0, 0)], (30, 10)),
        ([(10, 0), (10, 180), (0, 0)], (10 / math.sqrt(3), -30)),
    ],
)
def test_three_phases_give_the_positive_sequence(phases, positive):
    snapshot = translate([THREE, data(1, block(*phases))], mapping=PHASES)
    assert snapshot.values == {"V1": pytest.approx(positive, abs=1e-4)}


def test_a_phase_that_is_absent_gives_no_sequence():
    snapshot = translate([THREE, data(1, block(1, (math.nan, 0), 1))], mapping=PHASES)
    assert (snapshot.values, snapshot.invalid) == ({}, ("V1",))


def test_phases_of_different_kinds_are_refused(caplog):
    mixed = configuration(station(phasors=["VA", "VB", "IC"]))
    mapping = ChannelMap({"V1": ("A.VA", "A.VB", "A.IC")})
    snapshot = translate([mixed, data(1, block(1, 1, 1))], mapping=mapping)
    assert (snapshot.values, snapshot.invalid) == ({}, ("V1",))
    assert "not three voltages or three currents" in caplog.text


def test_a_name_that_two_channels_of_a_station_bear_is_not_used(caplog):
    snapshot = translate([configuration(station(phasors=["V", "V"])), data(1, block(1, 2))])
    assert (snapshot.values, snapshot.invalid) == ({}, ("A.V",))
    assert "several channels are named 'A.V'" in caplog.text


def test_stations_of_one_name_are_told_apart_by_id_code_or_address(caplog):
    def values(*idcodes, mapping=None):
        samples = {
            f"tcp://pmu:{n}/{code}": Listener(
                configuration(idcode=code), data(1, block(n), idcode=code), idcode=code
            ).samples[0]
            for n, code in enumerate(idcodes, start=1)
        }
        snapshot = Translator(mapping or ChannelMap(), 2).translate(
            Instant(20_000 + SECOND * 10**6, samples)
        )
        return {name: value[0] for name, value in snapshot.values.items()}

    assert values(7, 8) == {"A#7.V": 1, "A#8.V": 2}
    assert values(7, 7) == {"A@pmu:1.V": 1, "A@pmu:2.V": 2}
    mapping = ChannelMap({"V1": ("A#7.V",), "V2": ("A@pmu:2.V",)})
    assert (values(7, mapping=mapping), values(7, 8, mapping=mapping)) == (
        {"V1": 1},
        {"V1": 1, "V2": 2},
    )
    assert values(7, 8, mapping=ChannelMap({"V1": ("A.V",)})) == {}
    assert "STATION#IDCODE" in caplog.text


@pytest.mark.parametrize(
    ("form", "real", "filler"),
    [
        (
            0b1111,
            block(1, analogs=[5], words=[1]),
            block((math.nan, math.nan), analogs=[0], words=[0]),
        ),
        (0b1111, block(1, analogs=[5], words=[1]), bytes(24)),
        (
            0,
            struct.pack(">7h", 0, 1, 0, 0, 0, 5, 1),
            struct.pack(">7h", 0, -32768, -32768, 0, 0, 0, 0),
        ),
        (0, struct.pack(">7h", 0, 1, 0, 0, 0, 5, 1), bytes(14)),
    ],
)
def test_what_a_pdc_fills_a_gap_with_is_absent_and_opens_no_breaker(form, real, filler):
    described = configuration(station(analogs=["MW"], digitals=["CB"], form=form), station("B"))
    stream = Listener(described, data(1, real, block(1)), data(2, filler, block(2)))
    translator = Translator(ChannelMap({}, {"1-2": (Breaker("A.CB"),)}), 1)
    first, second = (translator.translate(Instant(s.time_us, {"pdc": s})) for s in stream.samples)
    assert (first.values["A.MW"], first.switching) == (5, Switching(closed=("1-2",)))
    assert (second.values, second.invalid) == ({"B.V": (2, 0)}, ())
    assert second.switching == Switching(closed=("1-2",), uncertain=("1-2",))


def test_a_slower_source_stands_in_until_its_next_frame_turned_by_its_frequency(caplog):
    slow = configuration(station("B"), rate=25), data(0, block((1, 10), hz=50.5))
    fast = Listener(configuration(), *(data(tick, block(1)) for tick in range(3))).samples
    translator, angles = Translator(ChannelMap(), 2), []
    for sample, more in zip(fast, ({"slow": Listener(*slow).samples[0]}, {}, {}), strict=True):
        snapshot = translator.translate(Instant(sample.time_us, {"fast": sample} | more))
        angles += snapshot.values.get("B.V", ())[1:]
    assert angles == pytest.approx([10, 10 + 360 * 0.5 * 0.02])
    assert "slow sends every 0.04 s" in caplog.text


def test_a_channel_that_no_source_has_gets_a_hint(caplog):
    translate([THREE, data(1, block(1, 1, 1))], mapping=ChannelMap({"V": ("A.VAA",)}))
    assert "no source has the map's channel 'A.VAA'; is it 'A.VA'?" in caplog.text


def test_digitals_switch_branches_unless_they_are_invalid():
    described = configuration(station(digitals=[f"D{n}" for n in range(18)]))
    branches = {"1-2": (Breaker("A.D0"),), "2-3": (Breaker("A.D17", closed_when=False),)}

    def snapshot(*words, stat=0):
        stream = [described, data(1, block(1, words=words, stat=stat))]
        return translate(stream, mapping=ChannelMap({}, branches))

    assert snapshot(1, 0).switching == Switching(closed=("1-2", "2-3"))
    assert snapshot(0xFFFE, 1).switching == Switching(("1-2",), ("2-3",))
    assert snapshot(1, 2).switching == Switching(("2-3",), ("1-2",))
    both = ("1-2", "2-3")
    assert snapshot(0, 0, stat=0x8000).switching == Switching(uncertain=both)
    assert snapshot(1, 0, stat=0x2000).switching == Switching(closed=both, uncertain=both)


@pytest.mark.parametrize(
    ("levels", "switching"),
    [
        ({"near": True, "far": True}, Switching(closed=("1-2",))),
        ({"near": True, "far": False}, Switching(open_ends={"1-2": "2"})),
        ({"near": False, "far": False}, Switching(open=("1-2",))),
        ({"near": True}, Switching(uncertain=("1-2",))),
        ({"near": False}, Switching(open_ends={"1-2": "1"}, uncertain=("1-2",))),
    ],
)
def test_a_breaker_at_each_end(levels, switching):
    breakers = Breakers({"1-2": (Breaker("near", "1"), Breaker("far", "2"))}, 0)
    indications, _ = breakers.update({name: Level(high) for name, high in levels.items()}, 0)
    assert switching_of(indications) == (switching, ())


def test_a_breakers_last_state_stands_in_only_for_as_long_as_allowed():
    breakers = Breakers({"1-2": (Breaker("CB"),)}, hold_seconds=5)
    breakers.update({"CB": Level(False)}, 0)
    for now, sure in ((4.9, True), (5, False)):
        (indication,), held = breakers.update({}, now)
        assert (indication.value, indication.sure, held) == (0, sure, ("CB",) * sure)


MAP_TEXT = """channel,id,phase,branch,bus,closed_when
Süd.VB,V1,B,,,
Süd.VA,V1,a,,,
Süd.VC,V1,c,,,
=Süd.I,I1,,,,
Süd.CB,,,1-2,2,0
"""
MAP = ChannelMap(
    {"V1": ("Süd.VA", "Süd.VB", "Süd.VC"), "I1": ("=Süd.I",)},
    {"1-2": (Breaker("Süd.CB", "2", False),)},
)


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "map.csv").write_bytes(content)
        return read_map(tmp_path / "map.csv")

    return read


def test_a_map_reads_alike_however_it_was_saved(read, tmp_path):
    for text in (MAP_TEXT, MAP_TEXT.replace(",", ";"), "Our PMUs\n" + MAP_TEXT.replace(",", "\t")):
        assert all(read(save(text)) == MAP for save in SAVES.values())
    assert read(MAP_TEXT.replace(",2,0", ",2.0,0.0").encode()) == MAP
    book = Workbook()
    for line in MAP_TEXT.replace("=", "").splitlines():
        book.active.append([int(cell) if cell.isdigit() else cell for cell in line.split(",")])
    book.save(tmp_path / "map.xlsx")
    assert read_map(tmp_path / "map.xlsx") == read(MAP_TEXT.replace("=", "").encode())


def test_the_manuals_map_reads(read):
    manual = (ROOT / "docs/live/pmus.md").read_bytes()
    mapping = read(re.search(rb"```csv\n(.*?)```", manual, re.DOTALL)[1])
    assert mapping.meters == {"V4": ("NORTH.V1",), "I4-7": ("NORTH.IA", "NORTH.IB", "NORTH.IC")}
    assert mapping.branches["4-7"] == (Breaker("NORTH.CB1", "4"),)


def test_a_written_map_has_no_formula_and_reads_back(tmp_path):
    write_map(MAP, path := tmp_path / "map.csv")
    assert "\n=" not in path.read_text()
    assert read_map(path) == MAP


def test_a_map_gives_all_its_faults_at_once(read):
    rows = "V,V2\nA.X\nA.X,V3,a\nA.X,,,2-1\nA.X,,,3-4,,maybe\nA.X,I1\nA.X,V5,,,3\n"
    faults = faults_of(read, (MAP_TEXT + rows).encode())
    fields = ["channel", "id", "phase", "branch", "closed_when", "id", "bus"]
    assert [(fault.line, fault.field) for fault in faults] == list(enumerate(fields, start=7))
    assert all(fault.file.endswith("map.csv") for fault in faults)


def test_a_damaged_map_is_read_or_refused(read):
    assert count_refused(read, damaged(MAP_TEXT.encode(), 200, seed=0)) > 100
