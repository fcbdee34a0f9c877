"""Tables as historians export them: qualities, units, zones, descriptions and paired columns."""

import io
import random
from datetime import UTC, datetime, timedelta

import openpyxl
import pytest

from lavgrid import Meter, read_meters, read_network, read_snapshots
from lavgrid.formats.snapshots.json_codec import decode_snapshot
from support.commands import run_command
from support.paths import ROOT
from support.saved_files import SAVES, count_refused, damaged, faults_of

CASES = ROOT / "tests" / "cases" / "historian"
METERS = [Meter("V1", "vm", "1", 1), Meter("P12", "p", "1", 1), Meter("Q12", "q", "1", 1)]
METERS += [Meter("NORTH-PM1", "v_phasor", "1", 1)]
NOON, LATER = datetime(2026, 1, 5, 12, tzinfo=UTC), datetime(2026, 1, 15, 12, tzinfo=UTC)
ALL = {"V1": 1.06, "P12": 156.9, "Q12": -20.4}
PHASOR = {"NORTH-PM1": (1.06, 0.0)}
SECOND, FRAME = timedelta(seconds=1), timedelta(milliseconds=33)
EXPORTS = {
    "aveva": [(NOON, ALL, ())],
    "colon-phasor": [(LATER + FRAME, PHASOR, ())],
    "datalink-pairs": [(NOON, {"V1": 1.06, "P12": 156.9}, ()), (NOON + SECOND, {"Q12": -20.4}, ())],
    "datalink-sampled": [
        (NOON, ALL | {"P12": None, "Q12": None}, ()),
        (NOON + 2 * SECOND, ALL, ()),
    ],
    "dotnet-ticks": [(NOON, ALL, ())],
    "openhistorian": [(LATER, ALL, ()), (LATER + FRAME, ALL | {"V1": None}, ())],
    "openhistorian-phasor": [(LATER, PHASOR, ())],
    "pi-good-false": [(NOON, ALL | {"P12": 20}, ("P12",))],
    "utc1-head": [(NOON.replace(hour=11), ALL, ())],
    "wide-status": [(NOON, ALL | {"P12": 20}, ("P12",))],
}
T = "2026-01-05 12:00"


@pytest.fixture
def read(save):
    def snapshots(content, meters=METERS, **options):
        return [
            (s.time, s.values, s.invalid) for s in read_snapshots(save(content), meters, **options)
        ]

    return snapshots


@pytest.mark.parametrize("name", EXPORTS)
def test_each_export_however_it_is_saved(read, name):
    text = (CASES / f"{name}.csv").read_text()
    for way, saved in SAVES.items():
        for delimiter in ",;\t":
            assert read(saved(text.replace(",", delimiter))) == EXPORTS[name], (way, delimiter)


@pytest.mark.parametrize(
    "table",
    [
        (CASES / "pi-unit.csv").read_text(),
        "time,tag,Value (kW)\n1,P12,5",
        "time,tag,value,Eng. Units\n1,P12,5,Kilowatts",
        "time,P12,P12 Unit\n1,5,kW",
        "time,P12[kW]\n1,5",
        "time,P12\n,Line 1-2\n,kW\n1,5",
        f"P12 Time,P12 Value [kW]\n{T},5",
    ],
)
def test_a_clash_of_units_is_named(read, table):
    assert "but meter P12 in MW" in faults_of(read, table)[0].cause


@pytest.mark.parametrize(
    ("heading", "good", "bad", "options"),
    [
        ("Quality", "Good: non-specific", "Uncertain", {}),
        ("OPCQuality", "192.0", "0", {}),
        ("Quality", "0xC0", "0x18", {}),
        ("StatusCode", "0x00000000", "0x80000000", {"good_quality": "0"}),
        ("Status", "1", "0", {"good_quality": "1"}),
        ("Status", "133", "1", {"good_quality": "0,133"}),
        ("Status", "OK.", "Stale", {}),
        ("IsGood", "1", "0", {}),
        ("Valid", "yes", "no", {}),
        ("Questionable", "FALSE", "TRUE", {}),
        ("Substituted", "0", "1", {}),
    ],
)
@pytest.mark.parametrize(
    "table",
    [
        "time,tag,value,{0}\n{T},V1,1,{1}\n{T},P12,2,{2}",
        "time,V1,V1.{0},P12,P12 ({0})\n{T},1,{1},2,{2}",
        "time,V1,{0},P12,{0}\n{T},1,{1},2,{2}",
        "time,V1 Value,P12 Value,P12_{0},V1_{0}\n{T},1,2,{2},{1}",
        "Time,V1,{0},Time,P12,{0}\n{T},1,{1},{T},2,{2}",
    ],
    ids=["long", "named", "following", "apart", "pairs"],
)
def test_a_reading_marked_bad_is_invalid(read, table, heading, good, bad, options):
    text = table.format(heading, good, bad, T=T)
    for meters in (METERS, ()):
        assert read(text, meters, **options) == [(NOON, {"V1": 1, "P12": 2}, ("P12",))]


def test_one_status_speaks_of_its_whole_row_and_a_meter_keeps_its_name(read):
    assert read("time,V1,P12,Status\n1,1,2,Bad")[0][2] == ("V1", "P12")
    meters = [*METERS, Meter("V1 Status", "vm", "1", 1)]
    assert read("time,V1,V1 Status\n1,1,0", meters)[0][1:] == ({"V1": 1, "V1 Status": 0}, ())


def test_an_option_says_what_0_means(capsys, save):
    table = save("time,V1,V1 Status,P12,P12 Status,Q12\n1,1.06,0,156.9,1,-20.4")
    command = "estimate", "ieee14", CASES / "meters.csv", table
    assert "--good-quality 0" in run_command(capsys, *command).out
    for code, missing in (("0", ["P12"]), ("1", ["V1"])):
        (line,) = run_command(capsys, *command, "--good-quality", code).lines
        assert line["flags"]["missing"] == missing


@pytest.mark.parametrize(
    ("header", "hour"),
    [
        ("Time UTC+1,V1", 11),
        ("Timestamp [GMT-05:00],V1", 17),
        ("time (Europe/Athens),V1", 10),
        ("Time (+02:00),V1", 10),
        ("time_utc,V1", 12),
        ("time,V1\nUTC+3,pu", 9),
        ("Time zone:,Asia/Tokyo\ntime,V1", 3),
    ],
)
def test_a_zone_that_the_table_states_holds(read, header, hour):
    for options in ({}, {"time_zone": "America/Lima"}):
        assert read(f"{header}\n{T},1", **options)[0][0] == NOON.replace(hour=hour)


@pytest.mark.parametrize("zone", ["(CET)", "EST", "(Pacific Standard Time)", "(UTC+01:00) Paris"])
def test_a_zone_that_may_have_summer_time_needs_the_option(read, zone):
    table = f"Time {zone},V1\n{T},1"
    assert "give --time-zone" in faults_of(read, table)[0].cause
    assert read(table, time_zone="Europe/Paris")[0][0] == NOON.replace(hour=11)


def test_ticks_of_dotnet_and_windows_and_counts_since_1970_are_told_apart(read):
    rng, tick = random.Random(1), timedelta(microseconds=1)
    times = [NOON + timedelta(days=rng.randint(-9000, 9000), microseconds=k) for k in range(50)]
    for year, per_microsecond in ((1, 10), (1601, 10), (1970, 1000), (1970, 1)):
        start = datetime(year, 1, 1, tzinfo=UTC)
        rows = "".join(f"{(time - start) // tick * per_microsecond},1\n" for time in times)
        assert [time for time, _, _ in read("time,V1\n" + rows)] == times


@pytest.mark.parametrize(
    "header",
    [
        "V1,,P12,",
        "Timestamp,V1,Timestamp,P12",
        ",V1,,P12",
        "V1 Time,V1 ValueY,P12 Time,P12 ValueY",
        "V1,Value,P12,Value",
    ],
)
def test_a_time_column_for_each_tag(read, header):
    table = f"{header}\n{T},1,{T}:01,2\n{T}:01,3,,\n"
    assert read(table) == [(NOON, {"V1": 1}, ()), (NOON + SECOND, {"P12": 2, "V1": 3}, ())]


def test_descriptions_wherever_the_time_stands(read):
    assert read(f"V1,time\nBus 1,\n1,{T}") == [(NOON, {"V1": 1}, ())]


def test_a_gap_in_the_first_row_does_not_make_pairs(read):
    assert read(f"time,V1,P12\n{T},1,\n")[0][1] == {"V1": 1}


@pytest.mark.parametrize(
    "halves",
    [("NORTH-PM1 Magnitude", "NORTH-PM1 Phase Angle"), ("NORTH-PM1", "north-pm1/Angle [deg]")],
)
def test_the_halves_of_a_phasor(read, halves):
    assert read("time,{},{}\n1,1.06,0".format(*halves))[0][1] == PHASOR
    assert read("time,tag,value\n1,{},1.06\n1,{},0".format(*halves))[0][1] == PHASOR


@pytest.mark.parametrize(
    "text", ["[-10722] Timeout", "0x80000000 Bad", "-1: failed", "5 is too old"]
)
def test_an_error_text_is_one_missing_reading(read, caplog, text):
    assert read(f"time,V1,P12\n1,1,{text}")[0][1] == {"V1": 1, "P12": None}
    assert f"missing readings: {text}" in caplog.text


@pytest.mark.parametrize(
    ("table", "named"),
    [
        ("time,tag,value,Gain\n1,V1,1,2", ": Gain."),
        ("time,V1,,P12\n1,1,7,2", ": column 3."),
        ("time,V1 [%]\n1,100", "the meters' own are taken: %."),
        ("time,tag,value,Status\n1,V1,1,A", "invalid where: Status is A."),
    ],
)
def test_nothing_is_left_out_in_silence(read, caplog, table, named):
    read(table)
    assert named in caplog.text


def test_a_meters_file_names_the_columns_that_it_leaves_out(save, caplog):
    read_meters(save("id,kind,bus,sigma,owner,# note\nV,vm,1,1,me,x"), read_network("ieee14"))
    assert caplog.text.endswith(": owner.\n")


def test_a_no_break_space_does_not_make_another_id(read, save):
    text = "id,kind,bus,sigma\nV\xa01\xa0,vm,1\xa0,0.01\n"
    meters = read_meters(save(text), read_network("ieee14"))
    assert meters.ids == ("V 1",)
    for known in (meters, ()):
        assert read("time,\xa0V\u202f1\n1,1", known)[0][1] == {"V 1": 1}
    for name in ("V\xa01\xa0", "V 1\\u00a0"):
        line = f'{{"grid": "g", "time": 1, "values": {{"{name}": 1}}, "invalid": ["{name}"]}}'
        snapshot = decode_snapshot(line.encode())
        assert (snapshot.values, snapshot.invalid) == ({"V 1": 1}, ("V 1",))


def test_each_table_is_found_on_its_own_sheet(read, save, caplog):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Date", "Author", "id"])
    book.active.append(["today", "A. N. Other", "cover"])
    for title, rows in {
        "Readings": [["time", "V1"], [NOON.replace(tzinfo=None), 1.06]],
        "Meters": [["id", "kind", "bus", "sigma"], ["V1", "vm", 1, 0.004]],
    }.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(content)
    meters = read_meters(save(content.getvalue()), read_network("ieee14"))
    assert read(content.getvalue(), meters) == [(NOON, {"V1": 1.06}, ())]
    assert "Only 'Meters' is read, and not: Sheet, Readings" in caplog.text


@pytest.mark.parametrize("name", ["aveva", "datalink-pairs", "openhistorian", "wide-status"])
def test_damaged_exports_are_refused_or_read(read, name):
    assert 20 < count_refused(read, damaged((CASES / f"{name}.csv").read_bytes(), 150, 3)) < 150
