"""From readings as the field sends them to per unit, and back."""

import math

import numpy as np
import pytest

from lavgrid import InputError, Meter, Meters, Snapshot
from support.field import matpower_network


def meters_of(*meters):
    return Meters(matpower_network("case9"), meters)  # 345 kV and 100 MVA: 167.348 A is 1 pu.


@pytest.mark.parametrize(
    ("kind", "options", "reading", "rows"),
    [
        ("vm", {"unit": "kV_ll"}, 351.9, [1.02]),
        ("vm", {"unit": "V_ln"}, 199185.84, [1.0]),
        ("va", {}, 90.0, [math.pi / 2]),
        ("va", {"unit": "rad"}, 0.5, [0.5]),
        ("p", {"unit": "kW", "scale": -1}, 50_000.0, [-0.5]),
        ("q", {"unit": "VAr"}, 2e7, [0.2]),
        ("im", {"unit": "A", "to_bus": "4"}, 334.696, [2.0]),
        ("v_phasor", {"unit": "kV_ln", "angle_offset": 30}, (199.18584, 60.0), [0.0, 1.0]),
        ("i_phasor", {"unit": "kA", "scale": -1, "angle_unit": "rad"}, (0.167348, 0.0), [-1, 0]),
    ],
)
def test_units(kind, options, reading, rows):
    meters = meters_of(Meter("m", kind, "1", 0.01, **options))
    found = meters.rows(Snapshot({"m": reading}))
    np.testing.assert_allclose(found, rows, atol=1e-5)
    np.testing.assert_allclose(meters.readings(found)["m"], reading, atol=1e-9)


@pytest.mark.parametrize("reading", [None, math.nan, math.inf, 1e308, -1.0, 345.0])
def test_a_voltage_that_cannot_be_is_missing(reading):
    meters = meters_of(Meter("v", "vm", "1", 0.01), Meter("u", "v_phasor", "1", 0.01))
    assert np.isnan(meters.rows(Snapshot({"v": reading, "u": (reading, 0.0)}))).all()


def test_an_exact_constraint_is_zero_unless_it_is_given():
    meters = meters_of(Meter("z", "p", "4", 0))
    assert [meters.rows(Snapshot(values))[0] for values in ({}, {"z": 5.0})] == [0, 0.05]


def test_a_reading_of_the_wrong_shape_is_named():
    meters = meters_of(Meter("v", "vm", "1", 0.01), Meter("u", "v_phasor", "1", 0.01))
    with pytest.raises(InputError) as caught:
        meters.rows(Snapshot({"v": (1.0, 0.0), "u": 1.0}))
    assert [fault.field for fault in caught.value.faults] == ["values.v", "values.u"]
