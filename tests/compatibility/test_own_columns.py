"""Version 1 left out any column that it did not know, so stored files may have any name."""

import pytest

from lavgrid import InputError, read_meters, read_network
from lavgrid.formats.account import collected
from lavstream.feeds.scada.iec104 import read_iec104_points
from lavstream.feeds.scada.links import parse_links


def meters_with(tmp_path, column, *cells):
    rows = (f"V{bus},v_phasor,{bus},0.01,{cell}\n" for bus, cell in enumerate(cells, start=1))
    (path := tmp_path / "meters.csv").write_text(f"id,kind,bus,sigma,{column}\n{''.join(rows)}")
    return read_meters(path, read_network("ieee14"))


@pytest.mark.parametrize(
    ("column", "cell"),
    [("in use", "since 2019"), ("in_use", "x"), ("sigma_angle", "n/a"), ("angle sigma", "0.1")],
)
def test_a_meters_file_opens_with_its_own_column_left_out_and_named(tmp_path, column, cell):
    with collected() as accounts:
        meters = meters_with(tmp_path, column, cell, "")
    assert [(meter.in_use, meter.sigma_angle) for meter in meters] == [(True, 0.0)] * 2
    assert accounts[-1].remarks()[0].endswith(f": {column}")


def test_a_slip_in_a_column_that_is_ours_is_still_a_fault(tmp_path):
    with pytest.raises(InputError, match="line 3, field in_use: 'flase' is not true or false"):
        meters_with(tmp_path, "in_use", "true", "flase")


@pytest.mark.parametrize(
    ("cell", "argument", "key"),
    [
        ("fibre", "127.0.0.1:2404", "1.7"),
        ("fibre", "fibre=127.0.0.1:2404", "fibre/1.7"),
        ("127.0.0.1:2404", "127.0.0.1:2404", "127.0.0.1:2404/1.7"),
    ],
)
def test_a_point_maps_link_column_is_read_only_if_it_can_name_a_link(tmp_path, cell, argument, key):
    (path := tmp_path / "map.csv").write_text(f"station,point,kind,name,link\n1,7,meter,V1,{cell}")
    assert list(read_iec104_points(path, parse_links([argument]))) == [key]
