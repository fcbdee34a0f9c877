"""Limit alarms: their error bars, their dead band, and their events."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Estimator, read_meters, read_network
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import METERS
from lavstream.monitor.state.values import loading_sd_percent


@pytest.fixture
def rated(new_desk):
    """Only branch 1-2 has a rating, and no voltage is near a limit."""
    network = read_network("ieee14")
    network.limits.vm_max_pu[:], network.limits.rating_mva[:] = 1.2, np.nan
    network.limits.rating_mva[0] = 150
    return new_desk(Estimator(network, read_meters(METERS, network)))


def send_voltage(desk, solved, vm_pu, every=2.0):
    """Bus 9 has this voltage, known to 0.004 pu. Returns whether it has an alarm."""
    estimate = solved[1].estimate
    vm = np.where(np.arange(14) == 8, vm_pu, estimate.vm_pu)
    estimate = replace(estimate, vm_pu=vm, vm_sd_pu=np.full(14, 0.004))
    desk.send((solved[0], replace(solved[1], estimate=estimate)), every=every)
    return desk.overview.states["g"].summary(desk.now).frame.violations.low == ("9",)


def test_an_alarm_needs_the_whole_interval_and_lasts_until_the_value_is_back(desk):
    solved, limit = desk.solve(), desk.display.limits.vm_min_pu[8]
    below = [0.005, 0.011, 0.013, 0.011, 0.001, -0.001, 0.011]  # The interval is 0.0117 pu.
    alarms = [send_voltage(desk, solved, limit - each) for each in below]
    assert alarms == [False, False, True, True, True, False, False]
    (event,) = desk.state()["events"]
    assert (event["text"], event["subject"]) == ("Voltage low at bus 9", ["buses", "9"])
    assert [desk.state(at=second)["marks"]["low"] for second in (4, 6, 10, 12)] == [
        [],
        [8],
        [8],
        [],
    ]


def test_on_a_fast_feed_one_check_alone_raises_no_alarm(desk):
    solved, limit = desk.solve(), desk.display.limits.vm_min_pu[8]
    below = [0, 0.02, 0, 0.02, 0.005, 0.02, 0.02, 0.005, -0.001]
    alarms = [send_voltage(desk, solved, limit - each, every=1.0) for each in below]
    assert alarms == [False] * 6 + [True, True, False]


@pytest.mark.parametrize("sds_below", [0, 1.5, 3, 5])
def test_noise_does_not_make_an_alarm_come_and_go(desk, sds_below):
    solved, limit = desk.solve(), desk.display.limits.vm_min_pu[8]
    values = limit - 0.004 * (sds_below + np.random.default_rng(0).normal(size=200))
    alarms = np.array([send_voltage(desk, solved, value) for value in values])
    assert np.count_nonzero(np.diff(alarms)) <= (20 if sds_below == 1.5 else 3)
    assert alarms.mean() > 0.95 if sds_below >= 3 else alarms.mean() < 0.7


def test_an_overload_is_an_event_unless_its_error_bar_reaches_the_rating(rated):
    snapshot, _ = rated.solve()
    result = rated.estimator.estimate(snapshot, flows=True)
    assert 102 < result.flows.loading_percent[0] < 112
    unsure = replace(result.flows, p_from_sd_mw=np.full(20, 10.0))
    rated.send((snapshot, replace(result, flows=unsure)), every=2.0)
    assert (rated.state()["marks"]["overloaded"], rated.events()) == ([], [])
    rated.send((snapshot, result), every=2.0)
    assert (rated.state()["marks"]["overloaded"], rated.events()) == (
        [0],
        ["Branch 1-2 overloaded"],
    )


def test_a_loadings_error_bar_matches_its_scatter(rated):
    estimator, errors, bars = rated.estimator, [], []
    simulator = Simulator(estimator.meters, Scenario(load_swing=0))
    for _ in range(60):
        flows = estimator.estimate(simulator.step().snapshot, flows=True).flows
        errors.append(flows.loading_percent[0])
        bars.append(loading_sd_percent(flows)[0])
    assert 0.7 < np.std(errors) / np.mean(bars) < 1.15
