import io
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest

from lavgrid.formats.matrix import read_matrix
from lavgrid.formats.meters import read_meters
from lavgrid.formats.networks.reader import read_network
from lavgrid.formats.tabular import workbook
from lavgrid.formats.tabular.text import read_text
from lavgrid.measurement.meter import Meter
from support.saved_files import count_refused, damaged, faults_of

NETWORK = read_network("ieee14")
SHEET = "xl/worksheets/sheet1.xml"
ROWS = [
    ["Meters, by bus"],
    [],
    ["ID", "Kind", "Bus", "To bus", "Sigma"],
    ["Süd", "vm", 1, None, 0.01],
    [45, "p", 4.0, "5", 1.234],
]
METERS = [Meter("Süd", "vm", "1", 0.01), Meter("45", "p", "4", 1.234, "5")]


def saved(*sheets, hidden=()):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for place, rows in enumerate(sheets):
        sheet = book.create_sheet() if place else book.active
        sheet.sheet_state = "hidden" if place in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(content)
    return content.getvalue()


def with_sheet(content, change, method=zipfile.ZIP_DEFLATED):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed, "w", method) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == SHEET else old.read(name))
    return changed.getvalue()


def replaced(content, old, new):
    def change(xml):
        assert xml.count(old) == 1
        return xml.replace(old, new)

    return with_sheet(content, change)


def meters_in(path):
    return list(read_meters(path, NETWORK))


BOOK = saved(ROWS)


def test_a_workbook_reads_like_its_csv(save):
    assert meters_in(save(BOOK)) == METERS
    assert read_matrix(save(saved([[1, -2.5], [1e-7, 0]]))).tolist() == [[1, -2.5], [1e-7, 0]]
    assert read_text(save(saved([[datetime(2026, 1, 2, 3), 1]]))) == "2026-01-02T03:00:00,1\n"


def test_a_fault_has_the_number_of_its_row(save):
    [fault] = faults_of(meters_in, save(saved([*ROWS, [], ["two\nlines", "p", 99, None, 1]])))
    assert (fault.line, fault.field) == (7, "bus")


def test_the_first_visible_sheet_with_content_is_read(save, caplog):
    assert meters_in(save(saved([], [["old"]], ROWS, [["notes"]], hidden=[1]))) == METERS
    assert "several sheets" in caplog.text


def test_a_wrong_stated_size_cuts_nothing_off(save):
    assert meters_in(save(replaced(BOOK, b'ref="A1:E5"', b'ref="A1:B2"'))) == METERS


def test_a_formula_gives_its_saved_result_and_is_never_computed(save):
    book = replaced(BOOK, b"<v>1.234</v>", b"<f>1+1</f><v>1.234</v>")
    assert meters_in(save(book)) == METERS
    [fault] = faults_of(meters_in, save(replaced(book, b"<v>1.234</v>", b"")))
    assert (fault.line, fault.field) == (5, "E5")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda xml: xml + b" " * 2_000_000, "would grow beyond 1 MB"),
        (lambda xml: xml.replace(b'<row r="5"', b'<row r="999999999"'), "sheet is larger"),
        (lambda xml: xml.replace(b'r="E5"', b'r="XFD5"'), "sheet is larger"),
        (lambda xml: b'<!DOCTYPE w [<!ENTITY a "b">]>' + xml, "DOCTYPE"),
    ],
    ids=["bomb", "tall", "wide", "entities"],
)
def test_a_small_file_cannot_grow_without_bound(save, monkeypatch, change, cause):
    monkeypatch.setattr(workbook, "MOST_BYTES", 1_000_000)
    monkeypatch.setattr(workbook, "MOST_CELLS", 20_000)
    assert cause in faults_of(meters_in, save(with_sheet(BOOK, change)))[0].cause


def test_a_compression_that_cannot_be_bounded_is_refused(save):
    content = with_sheet(BOOK, bytes, zipfile.ZIP_BZIP2)
    assert "deflate" in faults_of(meters_in, save(content))[0].cause


def test_without_the_extra_the_message_says_what_to_install(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "'.[formats]'" in faults_of(meters_in, save(BOOK))[0].cause


def test_damage_raises_nothing_but_input_errors(save):
    xml = zipfile.ZipFile(io.BytesIO(BOOK)).read(SHEET)
    inside = [with_sheet(BOOK, lambda _, new=new: new) for new in damaged(xml, 60, seed=1)]
    copies = [*inside, *damaged(BOOK, 100, seed=1)]
    assert count_refused(lambda content: meters_in(save(content)), copies) > 80
