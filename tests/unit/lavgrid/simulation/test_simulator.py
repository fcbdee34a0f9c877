"""Frames are power flows, and their readings are spoiled exactly as the scenario says."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid.errors import InputError
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.simulation import Scenario, Simulator, place_meters
from lavgrid.simulation.operation import Demand, solve_switching
from support.pypower_cases import branches, network_of, solved

IEEE14 = network_of(pypower.case14())
SCADA, MIXED = place_meters(IEEE14), place_meters(IEEE14, "mixed")


def frames(count, meters=MIXED, seed=0, **scenario):
    return list(islice(Simulator(meters, Scenario(**scenario), seed=seed), count))


def errors_in_sigmas(meters, spoiled, clean):
    rows = [[meters.rows(frame.snapshot) for frame in run] for run in (spoiled, clean)]
    return np.subtract(*rows) / meters.sigma[meters.row_meter]


def test_a_frame_is_pypowers_flow_for_the_injections_that_it_reports():
    frame = frames(40, SCADA, noise=0, load_swing=0.3, outages=("2-4",))[-1]
    values, case = frame.snapshot.values, pypower.case14()
    case["branch"][branches(case, (2, 4)), 10] = 0
    case["gen"][:, 1] = 0
    case["bus"][1:, 2:4] = [[-values[f"Pi{bus}"], -values[f"Qi{bus}"]] for bus in range(2, 15)]
    voltage, flow = solved(case)
    np.testing.assert_allclose(frame.voltage, voltage, atol=1e-9, rtol=0)
    reported = [values[f"Pf{name}"] + 1j * values[f"Qf{name}"] for name in IEEE14.branch_names]
    np.testing.assert_allclose(reported, 100 * flow, atol=1e-7)


def test_load_moves_smoothly_within_its_swing():
    load = np.array([f.snapshot.values["Pi14"] / -14.9 for f in frames(150, noise=0)])
    assert abs(load - 1).max() <= 0.05
    assert np.ptp(load) > 0.01
    assert abs(np.diff(load)).max() < 0.005


def test_load_near_collapse_moves_less():
    def departure(times):
        network = replace(IEEE14, buses=replace(IEEE14.buses, load=IEEE14.buses.load * times))
        stage, demand = solve_switching(network, ()), Demand(network, 1, np.random.default_rng(0))
        voltages = [demand.solve(stage, frame) for frame in range(10, 200, 20)]
        power = [(v * (stage.topology.bus_current @ v).conj())[13].real for v in voltages]
        return np.array(power) / (-0.149 * times) - 1

    assert {1, 0.5} <= set(np.round(departure(3.7) / departure(1), 6)) <= {1, 0.5, 0.25, 0}


def test_noise_is_a_multiple_of_sigma():
    runs = (frames(60, load_swing=0, noise=noise) for noise in (0.5, 0))
    error = errors_in_sigmas(MIXED, *runs)
    on_phasor = MIXED.is_phasor[MIXED.row_meter]
    assert [error[:, on_phasor].std(), error[:, ~on_phasor].std()] == pytest.approx([0.5] * 2, 0.05)
    assert abs(error.mean()) < 0.02


def test_gross_errors_have_their_size_and_share_and_are_listed():
    spoiled = frames(40, gross_share=0.1, gross_sigmas=30)
    error = errors_in_sigmas(MIXED, spoiled, frames(40))
    size = np.sqrt(np.add.reduceat(error**2, MIXED.first_row, axis=1))
    listed = np.array([np.isin(MIXED.ids, frame.gross) for frame in spoiled])
    np.testing.assert_allclose(size, 30 * listed, atol=1e-8)
    assert listed.mean() == pytest.approx(0.1, abs=0.015)
    assert error.min() == pytest.approx(-30)


def test_a_gross_error_leaves_a_magnitude_positive():
    meters = Meters(IEEE14, [Meter("I", "im", "12", 0.01, to_bus="13")])
    runs = (frames(10, meters, noise=0, gross_share=share) for share in (1, 0))
    np.testing.assert_allclose(errors_in_sigmas(meters, *runs), 20)


def test_missing_readings_are_absent_and_exact_constraints_stay_exact():
    meters = Meters(IEEE14, [*SCADA, Meter("Zero7", "p", "7", 0)])
    run = frames(30, meters, missing_share=0.3, gross_share=0.5)
    assert np.mean([len(f.snapshot.values) for f in run]) / len(meters) == pytest.approx(0.7, 0.05)
    for frame in run:
        assert frame.snapshot.values["Zero7"] == pytest.approx(0, abs=1e-9)
        assert set(frame.gross) <= frame.snapshot.values.keys() - {"Zero7"}


def test_named_outages_come_in_turn():
    run = frames(12, open=("1-5",), outages=("2-4", "4-7"), switch_every=2)
    usual, first, second = ("1-5",), ("1-5", "2-4"), ("1-5", "4-7")
    expected = [usual, first, usual, second, usual, first]
    assert [f.snapshot.switching.open for f in run] == [e for e in expected for _ in range(2)]


def test_random_outages_spare_the_only_branch_to_a_bus():
    run = frames(120, load_swing=0, outages=("random",), switch_every=1)
    tripped = {name for frame in run for name in frame.snapshot.switching.open}
    assert len(tripped) > 14
    assert "7-8" not in tripped


def test_a_bus_that_is_cut_off_has_no_true_state():
    (frame,) = frames(1, open=("9-14", "13-14"), gross_share=1)
    assert np.flatnonzero(np.isnan(frame.voltage)).tolist() == [13]
    assert not [name for name in frame.gross if "14" in name]


def test_a_step_takes_chosen_errors_and_switching():
    spoiled = Simulator(SCADA).step(open=("2-4",), errors={"Pi3": -20})
    clean = Simulator(SCADA, Scenario(open=("2-4",))).step()
    expected = -20 * (np.array(SCADA.ids) == "Pi3")
    np.testing.assert_allclose(errors_in_sigmas(SCADA, [spoiled], [clean])[0], expected, atol=1e-9)
    assert (spoiled.gross, spoiled.snapshot.switching.open) == (("Pi3",), ("2-4",))
    with pytest.raises(InputError, match="no meter 'Pi99'"):
        Simulator(SCADA).step(errors={"Pi99": 1})


def test_a_radial_grid_has_no_random_outage():
    loops = ("1-5", "2-5", "3-4", "4-9", "10-11", "12-13", "13-14")
    with pytest.raises(InputError, match="no branch can trip"):
        frames(1, open=loops, outages=("random",))


def test_a_network_with_no_power_flow_is_refused():
    heavy = replace(IEEE14, buses=replace(IEEE14.buses, load=IEEE14.buses.load * 10))
    with pytest.raises(InputError, match="does not converge"):
        Simulator(place_meters(heavy))
