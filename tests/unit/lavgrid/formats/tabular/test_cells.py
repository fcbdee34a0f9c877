import csv

import pytest

from lavgrid.formats.matrix import read_matrix
from lavgrid.formats.meters import read_meters, write_meters
from lavgrid.formats.networks.reader import read_network
from lavgrid.measurement.meter import Meter
from support.saved_files import SAVES, count_refused, damaged, faults_of

NETWORK = read_network("ieee14")
TEXT = """id,kind,bus,to_bus,circuit,sigma,unit,scale
Süd,vm,1,,,0.01,,
P45,p,4,5,1,1.5,kW,-1
"""
METERS = [Meter("Süd", "vm", "1", 0.01), Meter("P45", "p", "4", 1.5, "5", "1", unit="kW", scale=-1)]
MATRIX = "10,-10.5\n1e-3,0\n"


def meters_in(path):
    return list(read_meters(path, NETWORK))


@pytest.mark.parametrize("how", SAVES)
def test_however_a_table_is_saved(save, how):
    assert meters_in(save(SAVES[how](TEXT))) == METERS
    assert read_matrix(save(SAVES[how](MATRIX))).tolist() == [[10, -10.5], [0.001, 0]]


@pytest.mark.parametrize(
    "text",
    [
        TEXT.replace(",", ";").replace(".", ","),
        "sep=;\n" + TEXT.replace(",", ";"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", " ,\xa0"),
        TEXT.replace("1.5", '"1,5"').replace("-1", "\u22121"),
        TEXT.replace("id,kind,bus,to_bus", "ID,Kind,BUS,To Bus").replace("vm", "VM"),
        TEXT.replace("4,5,1", "4.0,5.0,1.0"),
        TEXT.replace("0.01,,", "0.01"),
        TEXT.replace("\n", ",,\n") + ",,,\n# the end, at last\n",
        "Meters; by bus, 2026\n\n" + TEXT,
        TEXT.replace("scale", "scale,Station,#offset").replace("-1", "-1,North,7"),
    ],
    ids=lambda _: "",
)
def test_other_ways_to_write_the_same_meters(save, text):
    assert meters_in(save(text)) == METERS


def test_a_guessed_code_page_is_told_and_spoils_no_utf8(save, caplog):
    content = TEXT.encode().replace(b"P45", b"P\xe9")
    assert [meter.id for meter in meters_in(save(content))] == ["Süd", "Pé"]
    assert "Windows-1252" in caplog.text


def test_a_unit_in_any_letter_case(save):
    assert read_meters(save(TEXT.replace("kW", "KW")), NETWORK).sigma[1] == pytest.approx(1.5e-5)


@pytest.mark.parametrize(
    ("column", "typed"),
    [("to_bus", "to"), ("to_bus", "to_bsu"), ("unit", "units"), ("scale", "Multiplier")],
)
def test_a_misspelt_column_is_refused(save, column, typed):
    [fault] = faults_of(meters_in, save(TEXT.replace(column, typed)))
    assert fault.line == 1
    assert f"name it {column}" in fault.cause


@pytest.mark.parametrize(
    ("sigmas", "expected"),
    [(("1,250", "0,5"), 1.25), (("1.250", "0.5"), 1.25), (("0,250", "1"), 0.25)],
)
def test_other_cells_settle_what_a_mark_means(save, sigmas, expected):
    text = "id;kind;bus;sigma\nA;p;1;{}\nB;p;2;{}\n".format(*sigmas)
    assert meters_in(save(text))[0].sigma == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id;kind;bus;sigma\nA;p;1;1,250\n", "line 2, field sigma: 1,250 is ambiguous"),
        ("id;kind;bus;sigma\nA;p;1;1.250\nB;p;2;0,5", "line 2, field sigma: 1.250 is ambiguous"),
        ('id,kind,bus,sigma\nA,p,1,"1,250"\n', "1,250 is ambiguous"),
        ("id,kind,bus,sigma\nA,p,1,0,5\n", "line 2: the row has more cells"),
        ("id,kind,bus,sigma,note\nA,p,1,0,5,\n", "line 2: the row has more cells"),
        ("id,kind,bus,sigma\nA,p,1,1e999\n", "too large"),
        ("id,kind,bus,sigma\nA,p,1.000,1\n", "no bus '1.000'"),
        ('id,kind,bus,sigma,note\nA,p,1,1,"6 inch\nB,p,2,1,\n', "line 2: a quotation mark"),
        ("id,kind,bus,bus,sigma\n", "field bus: the column is there twice"),
        ("id,kind,bus\n", "field sigma: the column is missing"),
        ("id,kind,bus,sigma\n", "there are no meters"),
        ("A,p,1,1\n", "there is no header"),
        ("", "the file is empty"),
        (b"PK\x03\x04", "workbook"),
    ],
    ids=lambda _: "",
)
def test_a_fault_in_meters_names_its_cause(save, text, message):
    assert message in str(faults_of(meters_in, save(text))[0])


def test_all_faults_come_at_once_with_their_places(save):
    path = save("Title\n\nid,kind,bus,sigma\nA,p,99,1\nB,p,1,high\n\nA,p,2,1\nC,amps,1,1\n")
    faults = faults_of(meters_in, path)
    assert [(f.line, f.field) for f in faults] == [(4, "bus"), (5, "sigma"), (7, "id"), (8, "kind")]
    assert {fault.file for fault in faults} == {str(path)}


def test_written_meters_come_back_and_hold_no_formula(tmp_path):
    ids = ["=1+1", "+A", "-A", "@A", "'=A", "'A", "# A", "\t=A", 'a,"b";c', "é\nx"]
    meters = [Meter(name, "p", "1", 1.234) for name in ids]
    meters.append(Meter("I", "i_phasor", "4", 1e-5, branch="4-5", scale=-1, angle_offset=-30.125))
    path = tmp_path / "meters.csv"
    write_meters(meters, path)
    assert meters_in(path) == meters
    with path.open(encoding="utf-8", newline="") as file:
        assert not [row for row in csv.reader(file) if row[0][0] in "=+-@\t"]


@pytest.mark.parametrize(
    "text",
    [
        "1;-2,5\n3;4\n",
        "1\t-2,5\n3\t4\n",
        "  1   -2.5\n  3    4  \n",
        "\t1,\t-2.5\n\t3\t,4\n",
        "H of 3 buses; DC\nx1,x2\n1,-2.5,\n\n3,4,\n",
        "# 1; 2\n,1,-2.5\n,3,4\n",
    ],
)
def test_other_ways_to_write_the_same_matrix(save, text):
    assert read_matrix(save(text)).tolist() == [[1, -2.5], [3, 4]]


@pytest.mark.parametrize(
    ("text", "places"),
    [
        ("1,2\n3\n4,x\n,5\n", [(2, None), (3, "2"), (4, "1")]),
        ("nan,inf\n1,2\n", [(1, "1"), (1, "2")]),
        (",a,b\n0,1,2\n1,3,4\n", [(1, None)]),
        ("a,b\n", [(None, None)]),
        ("a,b,c\n1,2,\n3,4,\n", [(1, "3")]),
        ("H\na;b;c\n;1;2\n;3;4\n", [(2, "1")]),
    ],
)
def test_faults_in_a_matrix(save, text, places):
    assert [(fault.line, fault.field) for fault in faults_of(read_matrix, save(text))] == places


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("read", "text"), [(meters_in, TEXT), (read_matrix, MATRIX * 3)], ids="mh")
def test_damage_raises_nothing_but_input_errors(save, read, text):
    copies = damaged(text.encode(), 400, seed=2)
    assert 100 < count_refused(lambda content: read(save(content)), copies) < 400
