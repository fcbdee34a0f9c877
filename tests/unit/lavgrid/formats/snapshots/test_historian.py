import io
import re
from datetime import UTC, datetime

import openpyxl
import pandas as pd
import pytest

from lavgrid import Meter, Snapshot, Switching, read_snapshots
from lavgrid.formats.snapshots.reader import scan_snapshot_file
from support.paths import ROOT
from support.saved_files import SAVES, count_refused, damaged, faults_of

WIDE = """time,Pé,V9.mag,V9.ang,open
2026-01-05T12:00:00Z,-94.2,1.056,-14.9,
2026-01-05T12:00:00.02Z,1250,1.05,-15,2-4 4-5
"""
LONG = """Tag,Timestamp,Value
Pé,2026-01-05T12:00:00.02Z,1250
Pé,2026-01-05T12:00:00Z,-94.2
V9.mag,2026-01-05T12:00:00Z,1.056
V9.mag,2026-01-05T12:00:00.02Z,1.05
V9.ang,2026-01-05T12:00:00Z,-14.9
V9.ang,2026-01-05T13:00:00.02+01:00,-15
open,2026-01-05T12:00:00.02Z,2-4 4-5
"""
LONG_WITH_COLUMNS = """date,time,id,value,angle,quality,open
2026-01-05,12:00:00,Pé,-94.2,,Good,
2026-01-05,12:00:00,V9,1.056,-14.9,192,
2026-01-05,12:00:00.02,Pé,1250,,,2-4 4-5
2026-01-05,12:00:00.02,V9,1.05,-15,OK,2-4 4-5
"""
NOON = datetime(2026, 1, 5, 12, tzinfo=UTC)
EXPECTED = [
    Snapshot({"Pé": -94.2, "V9": (1.056, -14.9)}, time=NOON),
    Snapshot(
        {"Pé": 1250, "V9": (1.05, -15)},
        Switching(open=("2-4", "4-5")),
        time=NOON.replace(microsecond=20_000),
    ),
]
METERS = [Meter("Pé", "p", "3", 1), Meter("V9", "v_phasor", "9", 0.01)]
FORMS = {
    "plain": lambda text: text,
    "semicolons": lambda text: (
        text.replace(",", ";").replace(".0", ",0").replace(".2", ",2").replace(".9", ",9")
    ),
    "tabs": lambda text: text.replace(",", "\t"),
    "spaces": lambda text: text.replace(",", " , "),
    "titled": lambda text: "Export, north\nDate:,2026-01-06\n\n" + text,
    "twice": lambda text: text.replace("\n", "\n" + text.partition("\n")[0] + "\n,,\n", 2),
    "capitals": str.upper,
}


@pytest.fixture
def read(save):
    return lambda content, *meters, **options: list(
        read_snapshots(save(content), meters, **options)
    )


@pytest.mark.parametrize("table", [WIDE, LONG, LONG_WITH_COLUMNS], ids=["wide", "long", "columns"])
def test_a_table_reads_alike_however_it_is_saved(read, table):
    for name, form in FORMS.items():
        for way, saved in SAVES.items():
            assert read(saved(form(table)), *METERS) == EXPECTED, (name, way)
    assert read(table) == EXPECTED


def test_units_may_stand_in_a_row_of_their_own(read):
    assert read(WIDE.replace("open\n", "open\nUTC,MW,[p.u.],deg,\n"), *METERS) == EXPECTED


def test_a_workbook_with_real_dates(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Time (UTC)", "Pé", "V9.mag", "V9.ang", "open"])
    for each in EXPECTED:
        time, opened = each.time.replace(tzinfo=None), " ".join(each.switching.open)
        book.active.append([time, each.values["Pé"], *each.values["V9"], opened])
    book.save(content)
    assert read(content.getvalue()) == EXPECTED


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        *[(f"1767614400{zeros}", {}) for zeros in ("", ".0", "000", "000000", "000000001")],
        ("1.7676144e+09", {}),
        ("20260105120000", {}),
        ("2026/01/05 12:00", {}),
        ("2026-01-05 07:00:00-0500", {}),
        ("2026-01-05 12:00:00 UTC", {}),
        ("05-Jan-26 12:00:00", {}),
        ("Jan 5, 2026 12:00 PM", {}),
        ("Mon, 05 Jan 2026 12:00:00 GMT", {}),
        ("05.01.2026 13:00:00", {"time_zone": "Europe/Berlin"}),
        ("1/5/2026 12:00:00 AM", {"date_order": "mdy", "time_zone": "-12:00"}),
        ("5/1/26 12:00", {"date_order": "dmy"}),
        ("2026-01-05T12:00:00Z", {"date_order": "dmy", "time_zone": "Asia/Tokyo"}),
    ],
)
def test_times(read, cell, options):
    assert read(f"time;P\n{cell};1", **options)[0].time == NOON


def test_another_row_can_tell_the_order_of_a_date(read, caplog):
    assert read("time,P\n05/01/2026 12:00,1\n13/01/2026 12:00,1")[0].time == NOON
    assert read("time,P\n01/05/2026 12:00,1\n01/13/2026 12:00,1")[0].time == NOON
    assert caplog.text.count("read as UTC") == 2


@pytest.mark.parametrize(
    ("table", "line", "cause"),
    [
        ("time,P\n05/01/2026 12:00,1", 2, "ambiguous: write the date as YYYY-MM-DD"),
        ("time,P\n13/01/26 12:00,1", 2, "ambiguous"),
        ("time,P\n2026-10-25 02:30,1", 2, "ambiguous: the clocks of Europe/Paris change"),
        ("time,P\n46027.5,1", 2, "ambiguous: seconds since 1970, or a spreadsheet's days"),
        ("time,P\n1.76761E+18,1", 2, "lost its last digits"),
        ("time,P\n2026-02-30 12:00,1", 2, "is not a time: day"),
        ("time,P\n12:00:00,1", 2, "give a date"),
        ("time;Pé\n1;1,250", 2, "1,250 is ambiguous"),
        ('time,Pé\n1,"1,250.5"', 2, "thousands separators"),
        ("time,Pé\n1,1,5", 2, "a decimal comma needs quotation marks"),
        ("time,Pé,Q\n1,5", 2, "fewer cells"),
        ("time,Pé,pé\n1,5,6", 1, "twice"),
        ("time,V9,V9.mag\n1,5,6", 1, "twice"),
        ("time,Pé [kW]\n1,5", 1, "it is in kW, but meter Pé in MW"),
        ("time,V9.mag,V9.ang (rad)\n1,1,0", 1, "angle_unit"),
        ("time,P,Open branches\n1,5,2-4", 1, "is not read"),
        ("time,Pé,opne\n1,5,2-4", 2, "belong under the name open"),
        ("time,Pé\n,kW\n1,5", 1, "it is in kW"),
        ("time,what,value\n1,P,5", 1, "name that one tag"),
        ("time,P,open,Open\n1,5,2-4,", 1, "say the same"),
        ("time,tag,value\n1,P,5\n1,P,6", 3, "another value at the same time"),
        ("time,tag,value,status\n1,P,5,0", 2, "0 is ambiguous"),
        ("time,tag,value,unit\n1,Pé,5,kW", 2, "it is in kW"),
        ("when,P\n1,5", None, "needs a column named time"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(read, table, line, cause):
    [fault] = faults_of(lambda: read(table, *METERS, time_zone="Europe/Paris"))
    assert (fault.line, bool(fault.file)) == (line, True)
    assert cause in fault.cause


def test_a_gap_costs_a_reading_and_a_bad_row_only_itself(save, read):
    path = save(
        "time,P,Q,R,V.mag,V.ang,invalid\n1,,I/O Timeout,#N/A,1,NaN,R\nx,1,1,1,1,1\n3,1,1,1,1,1"
    )
    first, bad, last = scan_snapshot_file(path)
    assert first.snapshot.values == {"Q": None, "R": None, "V": (1, None)}
    assert first.snapshot.invalid == ("R",)
    assert (bad.line, bad.snapshot.faults[0].field, last.snapshot.values["P"]) == (3, "time", 1)
    assert read("time,tag,value,quality\n1,P,5,192\n1,Q,6,0\n1,R,7,Bad")[0].invalid == ("Q", "R")


def test_a_list_of_open_branches_counts_for_its_own_time_only(read, caplog):
    table = "time,tag,value\n1,open,2-4\n1,P,1\n2,P,1\n"
    assert read(table + "2,open,")[1].switching == Switching()
    assert not caplog.text
    assert read(table)[1].switching == Switching()
    assert "no row for open" in caplog.text


def test_a_meters_own_id_is_never_taken_apart(read):
    table = "time,V_mag,V_ang,W.mag,P (1),note\n1,1,2,3,4,3 trips"
    meters = [Meter(name, "vm", "1", 1) for name in ("W.mag", "P (1)")]
    values = {"V_mag": 1, "V_ang": 2, "W.mag": 3, "P (1)": 4, "note": None}
    assert read(table, *meters)[0].values == values


def test_a_damaged_first_line_does_not_make_a_table_of_json(save):
    path = save('time": 1, "values": {}}\n{"grid": "a", "time": 2, "values": {"P": 1}}')
    assert list(scan_snapshot_file(path))[1].snapshot.values == {"P": 1}


@pytest.mark.parametrize("table", [WIDE, LONG, LONG_WITH_COLUMNS], ids=["wide", "long", "columns"])
def test_damaged_tables_are_refused_or_read(read, table):
    contents = damaged(table.encode(), 250, 1)
    assert 80 < count_refused(lambda content: read(content, *METERS), contents) < 250


def test_the_exports_of_real_pmus_read_as_pandas_reads_them(shared_data):
    paths = sorted(shared_data.glob("lbnl-pmu-events/*/*/*_raw_data.csv"))
    assert len(paths) == 6
    for path in paths:
        frame = pd.read_csv(path, index_col=0, float_precision="round_trip")
        snapshots = list(read_snapshots(path))
        times = pd.to_datetime(frame.index, utc=True).round("us")
        assert [snapshot.time for snapshot in snapshots] == list(times)
        for name, unit in (("L1", "Vrms"), ("C3", "Arms")):
            pairs = zip(frame[f"{name}-Mag [{unit}]"], frame[f"{name}-Ang [Deg]"], strict=True)
            assert [snapshot.values[name] for snapshot in snapshots] == list(pairs)
        assert [s.values["Active-Power-2"] for s in snapshots] == list(frame["Active-Power-2 [W]"])
        summary = path.with_name(path.name.replace("raw_data", "parameter"))
        assert "column named time" in faults_of(list, read_snapshots(summary))[0].cause


def test_the_manuals_tables_end_in_the_same_snapshot(read):
    page = (ROOT / "docs/data/snapshots.md").read_text()
    wide, long = (read(table)[-1] for table in re.findall(r"```csv\n(.*?)```", page, re.DOTALL))
    assert (wide, wide.switching.open) == (long, ("2-4", "4-5"))
