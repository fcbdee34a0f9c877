"""Faults planted in PYPOWER's power flows of IEEE 14, under a full sigma of noise."""

import json
import pickle
from dataclasses import replace
from datetime import timedelta
from itertools import islice

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import Estimator, InputError, Meters, Switching, Tap, read_network
from lavgrid.health import Health
from lavgrid.simulation import Scenario, Simulator, place_meters
from support.planted import FOUR_FAULTS, MIDNIGHT, Day, changed, day_of_four_faults, true_readings

NETWORK = read_network("ieee14")
SCADA, PMUS = place_meters(NETWORK), place_meters(NETWORK, "pmu")
FRAMES = 48


def day_of(meters=SCADA, *changes, seed=0):
    """Each change is a parameter, a branch's name or a bus's id, and the true value."""
    case = pypower.case14()
    for parameter, name, value in changes:
        place = NETWORK.find_bus(name) if parameter == "shunt" else NETWORK.find_branch(name)
        case = changed(case, parameter, place, value)
    return Day(meters, true_readings(case, meters, FRAMES, seed), seed)


def summed(meters, snapshots, window=np.inf, **options):
    estimator = Estimator(meters.network, meters, solver="interior", **options)
    options.pop("estimator", None)
    health = Health(meters, window=window, **options)
    for snapshot in snapshots:
        health.add(estimator.estimate(snapshot, wait=False))
    return health


def report_of(day, **options):
    return summed(day.meters, day.snapshots(), **options).report()


def kinds(report):
    return {fault.name: getattr(fault, "finding", "model") for fault in report.faults}


def test_drift_bias_a_frozen_value_and_noise_are_each_named_dated_and_sized():
    report = report_of(day_of_four_faults())
    found = {fault.id: fault for fault in report.faults}
    assert {name: found[name].finding for name in found} == {
        n: f[0] for n, f in FOUR_FAULTS.items()
    }
    for name, (_, size, start) in FOUR_FAULTS.items():
        assert size is None or found[name].sigmas == pytest.approx(size, rel=0.2)
        assert abs(found[name].since - MIDNIGHT - timedelta(minutes=15 * start)) < timedelta(
            hours=3
        )
        assert found[name].advice
    assert found["V9"].changes == {"sigma": pytest.approx(0.016, rel=0.2)}
    sigmas = [
        meter.suggested_sigma for meter in report.meters if meter.unit == "MW" and not meter.rank
    ]
    assert np.median(sigmas) == pytest.approx(1, abs=0.06)
    assert json.loads(json.dumps(report.as_json(), allow_nan=False))["start"].startswith(
        "2026-01-05T"
    )


def test_sign_scale_and_passing_errors_are_told_apart_and_a_repair_is_seen():
    day = day_of()
    day.plant("Pf1-2", "reversed")
    day.plant("Pi3", "scale", 1.2)
    day.plant("Qi9", "intermittent", 20)
    day.plant("Pf6-12", "bias", 8, 8, 24)
    found = {fault.id: fault for fault in report_of(day).faults}
    assert {name: (fault.finding, fault.changes) for name, fault in found.items()} == {
        "Pf1-2": ("reversed", {"scale": -1}),
        "Pi3": ("scale", {"scale": pytest.approx(1 / 1.2, rel=0.01)}),
        "Qi9": ("intermittent", {"in_use": False}),
        "Pf6-12": ("bias", {}),
    }
    assert abs(found["Pf6-12"].until - MIDNIGHT - timedelta(hours=12)) < timedelta(hours=2)


@pytest.mark.parametrize("options", [{}, {"estimator": "wls-plain", "zero_injection": "auto"}])
def test_wrong_parameters_get_their_true_values_whatever_the_estimator(options):
    truth = ("ratio", "5-6", 0.932 * 1.0125), ("x", "2-3", 0.19797 * 1.5), ("shunt", "9", 9.0)
    without_q9 = Meters(NETWORK, [meter for meter in SCADA if meter.id != "Qi9"])
    meters = Meters(NETWORK, [*without_q9, replace(SCADA[SCADA.index["Qi9"]], sigma=0.5)])
    report = report_of(day_of(meters, *truth), **options)
    found = {(f.parameter, f.branch or f.bus): f for f in report.network}
    assert found.keys() == {(parameter, name) for parameter, name, _ in truth}
    for parameter, name, value in truth:
        assert abs(found[parameter, name].suggested - value) < 4 * found[parameter, name].sd
    # A shunt and a bias of the Q meter at its bus look the same.
    shunt = found["shunt", "9"]
    assert (shunt.ties, shunt.advice) == (("meter Qi9",), None)
    assert [(meter.id, meter.changes) for meter in report.meters if meter.rank] == [("Qi9", {})]


def test_a_tap_that_the_snapshots_give_is_no_fault():
    day, moved = day_of(), day_of(SCADA, ("ratio", "4-7", 1.0))
    day.readings[21:] = moved.readings[21:]
    [fault] = report_of(day).faults
    assert (fault.name, fault.suggested) == ("ratio of branch 4-7", pytest.approx(1.0, abs=0.003))
    day.switching = dict.fromkeys(range(21, FRAMES), Switching(taps={"4-7": Tap(1.0)}))
    assert report_of(day).faults == ()


def test_a_breaker_that_is_open_unannounced_puts_no_blame_on_meters():
    report = report_of(day_of(SCADA, ("status", "9-14", 0)))
    assert "status of branch 9-14" in kinds(report)
    assert {fault.rank for fault in report.faults} == {1}
    assert not any(meter.rank for meter in report.meters)


@pytest.mark.parametrize("sigma_angle", [0, 0.2])
def test_a_phasors_ratio_and_angle_errors_while_all_angles_turn(sigma_angle):
    meters = Meters(NETWORK, [replace(meter, sigma_angle=sigma_angle) for meter in PMUS])
    day = Day(meters, day_of(meters).truth, turn=40)
    day.plant("Ip2-3", "scale", 1.03 * np.exp(1j * np.radians(-2)))
    [fault] = report_of(day).faults
    assert (fault.id, fault.finding) == ("Ip2-3", "scale")
    assert (fault.ratio, fault.angle_deg) == (
        pytest.approx(1.03, abs=0.003),
        pytest.approx(-2, abs=0.2),
    )
    assert fault.changes["angle_offset"] == pytest.approx(2, abs=0.2)


def test_a_reactance_ties_with_the_only_phasor_that_shows_it():
    meters = Meters(NETWORK, [meter for meter in PMUS if meter.id != "Ip3-2"])
    report = report_of(day_of(meters, ("x", "2-3", 0.19797 * 1.5)))
    assert "x of branch 2-3" in kinds(report)
    assert not any(meter.advice for meter in report.meters)


def test_switching_dropouts_and_passing_errors_hide_no_fault_and_make_none():
    scenario = Scenario(
        0.3, gross_share=0.005, missing_share=0.03, outages=("random",), switch_every=6
    )
    simulator = Simulator(SCADA, scenario)
    snapshots = (simulator.step(errors={"Pi13": -4}).snapshot for _ in range(100))
    assert kinds(summed(SCADA, snapshots).report()) == {"meter Pi13": "bias"}


def test_rare_spikes_are_counted_beside_another_fault():
    day = day_of()
    day.plant("Pf2-3", "bias", 6)
    day.readings[10::8, SCADA.index["Pi3"]] += 30
    assert kinds(report_of(day)) == {"meter Pf2-3": "bias", "meter Pi3": "intermittent"}


def test_a_meter_that_nothing_checks_is_unchecked_and_one_out_of_use_is_judged():
    lost = "Pi7", "Pi8", "Pf8-7"
    kept = [replace(m, in_use=m.id != "Pi2") for m in SCADA if m.id not in lost]
    day = day_of(Meters(NETWORK, kept))
    day.plant("Pf7-8", "bias", 10)
    day.plant("Pi2", "bias", 10)
    report = report_of(day)
    assert [meter.id for meter in report.meters if meter.finding == "unchecked"] == ["Pf7-8"]
    assert [(fault.id, fault.in_use, fault.changes) for fault in report.faults] == [
        ("Pi2", False, {})
    ]


def test_values_that_a_feed_holds_between_scans_are_neither_frozen_nor_biased():
    day = day_of()
    day.readings = day.readings[np.arange(FRAMES) // 12 * 12]
    assert report_of(day).faults == ()


def test_sigmas_that_are_all_too_small_are_said_once():
    day = day_of()
    day.readings = day.truth + day.noise * np.where(SCADA.kind == "vm", 3, 1)
    report = report_of(day)
    assert (report.faults, report.noise_factors) == ((), {"vm": pytest.approx(3, rel=0.2)})


def test_another_networks_readings_blame_no_meter():
    day = day_of()
    day.readings += 20 * day.sigma * day.rng.standard_normal(len(SCADA))
    report = summed(SCADA, islice(day.snapshots(), 6)).report()
    assert report.wholesale
    assert {meter.finding for meter in report.meters} == {"unchecked"}


def test_the_dc_model():
    meters = Meters(NETWORK, [meter for meter in SCADA if meter.kind == "p"])
    solved, _ = pypower.rundcpf(
        changed(pypower.case14(), "x", 2, 0.25), pypower.ppoption(VERBOSE=0, OUT_ALL=0)
    )
    flows = np.append(solved["branch"][:, 13], solved["branch"][:, 15])
    injected = np.bincount(NETWORK.branches.ends.ravel(), flows)
    truth = np.where(meters.branch >= 0, flows[meters.end], injected[meters.bus])
    report = report_of(Day(meters, np.tile(truth + 0j, (FRAMES, 1))), model="dc")
    fitted = {fault.name: fault.suggested for fault in report.faults}
    # At one load, the other branch of bus 3 can close the same loops.
    assert fitted.keys() <= {"x of branch 2-3", "x of branch 3-4"}
    assert fitted["x of branch 2-3"] == pytest.approx(0.25, rel=0.02)


def test_memory_is_bounded_and_a_window_forgets():
    estimator = Estimator(NETWORK, SCADA, solver="interior")
    result = estimator.estimate(next(day_of().snapshots()), wait=False)
    health, sizes = Health(SCADA, window=1500), []
    assert health.report().frames == 0
    for frame in range(3000):
        # Ever new switching states, and a usual one to which it returns.
        opened = NETWORK.branch_names[frame // 50 % 20 :][: frame // 50 % 2 * (1 + frame // 1000)]
        configuration = replace(result.configuration, switching=Switching(opened))
        health.add(
            replace(result, time=MIDNIGHT + timedelta(seconds=frame), configuration=configuration)
        )
        if frame % 1000 == 999:
            sizes.append(len(pickle.dumps(health._periods.copies())))
    assert max(sizes) < 1.1 * sizes[0]
    for time in (MIDNIGHT + timedelta(days=999), MIDNIGHT + timedelta(seconds=3000)):
        health.add(replace(result, time=time))  # One wrong time loses nothing.
    periods = health._periods.copies()
    assert 1100 < sum(period.frames for period in periods) < 1900


def test_wrong_arguments_are_refused():
    with pytest.raises(InputError, match="window"):
        Health(SCADA, window=0)
    with pytest.raises(ValueError, match="not of these meters"):
        Health(PMUS).add(Estimator(NETWORK, SCADA).estimate(next(day_of().snapshots()), wait=False))
