"""Pseudo-measurements, under pandapower's power flow at loads that the file does not have."""

import copy
from datetime import timedelta

import numpy as np
import pandapower as pp
import pandapower.networks
import pytest
from numpy.testing import assert_allclose

from lavgrid import Estimator, InputError, Meter, Snapshot, from_pandapower

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


@pytest.fixture(scope="module")
def feeder():
    return pandapower.networks.case33bw()


def loaded(net, rng, common, own=0.25):
    net = copy.deepcopy(net)
    net.load.scaling = common * (1 + own * rng.standard_normal(len(net.load))).clip(0.1)
    pp.runpp(net, numba=False)
    return net


def read(net, rng, buses, lines, sigma):
    truth = {Meter(f"V{bus}", "vm", str(bus), 0.002): net.res_bus.vm_pu[bus] for bus in buses}
    for line, row in net.res_line.loc[lines].iterrows():
        for kind, value in (("p", row.p_from_mw), ("q", row.q_from_mvar)):
            truth[Meter(f"{kind}{line}", kind, "", sigma, equipment=f"line:{line}", side=1)] = value
    return list(truth), {m.id: value + m.sigma * rng.normal() for m, value in truth.items()}


def test_a_feeder_metered_at_its_head_and_end_gets_honest_error_bars(feeder):
    rng, errors, estimator = np.random.default_rng(0), [], None
    for common in (0.6, 0.8, 1.0, 1.2, 1.3):
        net = loaded(feeder, rng, common)
        meters, values = read(net, rng, [0, 17], [0], 0.02)
        estimator = estimator or Estimator(
            from_pandapower(feeder), meters, pseudo="file", lookback=0
        )
        result = estimator.estimate(Snapshot(values), wait=False, flows=True)
        estimate, flows = result.estimate, result.flows
        assert (estimate.status, estimate.quality) == ("ok", "degraded")
        assert result.flags.pseudo_buses == tuple(map(str, range(2, 33)))
        assert "rests on pseudo-measurements" in estimate.reasons[0]
        errors += [*(estimate.vm_pu - net.res_bus.vm_pu) / estimate.vm_sd_pu]
        errors += [*(flows.p_from_mw - net.res_line.p_from_mw)[:32] / flows.p_from_sd_mw[:32]]
    assert np.abs(errors).max() < 4
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.2


def test_they_move_nothing_that_real_meters_determine_and_are_never_listed():
    filed, rng = pandapower.networks.case14(), np.random.default_rng(0)
    network = from_pandapower(filed)
    for _ in range(4):
        buses, lines = (
            [0, *rng.choice(range(1, 14), 4, False)],
            [0, *rng.choice(range(1, 15), 6, False)],
        )
        meters, values = read(loaded(filed, rng, 1.3), rng, buses, lines, 0.5)
        plain, filled = (
            Estimator(network, meters, pseudo=rule).estimate(Snapshot(values))
            for rule in ("off", "file")
        )
        seen, flags = np.isfinite(plain.estimate.vm_pu), filled.flags
        tied = seen & (np.array(plain.estimate.angle_references or [""] * 14) == "")
        assert (plain.estimate.status, filled.estimate.status) == ("partial", "ok")
        assert_allclose(filled.estimate.vm_pu[seen], plain.estimate.vm_pu[seen], atol=1e-6)
        assert_allclose(filled.estimate.va_deg[tied], plain.estimate.va_deg[tied], atol=1e-4)
        assert filled.estimate.degrees_of_freedom == plain.estimate.degrees_of_freedom
        assert flags.pseudo_buses == tuple(map(str, np.flatnonzero(~tied)))
        assert {*flags.critical, *flags.exposed, *flags.leverage, *flags.missing} <= {*values}


def test_last_takes_the_injections_from_before_the_meters_were_lost(feeder):
    rng = np.random.default_rng(0)
    net = loaded(feeder, rng, 1.4)
    meters, values = read(net, rng, [0], list(range(32)), 0.001)
    whole = Snapshot(values)
    lost = Snapshot(
        values,
        invalid=tuple(f"{k}{n}" for k in "pq" for n in range(25, 32)),
        time=whole.time + timedelta(minutes=5),
    )
    worst = {}
    for rule in ("file", "last"):
        estimator = Estimator(from_pandapower(feeder), meters, pseudo=rule)
        assert estimator.estimate(whole, wait=False).flags.pseudo_buses == ()
        result = estimator.estimate(lost, wait=False, flows=True)
        assert result.flags.pseudo_buses == tuple(map(str, range(26, 33)))
        worst[rule] = abs(result.flows.p_from_mw - net.res_line.p_from_mw).max()
    assert worst["last"] < 0.01 < 0.1 < worst["file"]


def test_nothing_is_made_up_without_a_reading(feeder):
    estimator = Estimator(from_pandapower(feeder), [Meter("V", "vm", "0", 0.002)], pseudo="file")
    assert estimator.estimate(Snapshot({})).estimate.status == "unobservable"


def test_the_dc_model_takes_them_and_the_pmu_model_refuses_them(feeder):
    network, meters = from_pandapower(feeder), [Meter("P", "p", "0", 0.01, "1")]
    estimator = Estimator(network, meters, model="dc", pseudo="file")
    result = estimator.estimate(Snapshot({"P": 3.715}), wait=False, flows=True)
    assert result.flows.p_from_mw[16] == pytest.approx(0.09)
    with pytest.raises(InputError, match="use the ac model"):
        Estimator(network, [Meter("V", "v_phasor", "0", 0.01)], model="pmu", pseudo="file")


def test_guesses_that_no_state_fits_do_not_cost_the_measured_part(feeder):
    rng, absurd = np.random.default_rng(0), copy.deepcopy(feeder)
    meters, values = read(loaded(feeder, rng, 1.0), rng, [0], [0, 1], 0.02)
    absurd.load.p_mw *= 1000
    result = Estimator(from_pandapower(absurd), meters, pseudo="file").estimate(
        Snapshot(values), wait=False
    )
    assert (result.estimate.status, result.flags.pseudo_buses) == ("partial", ())
    assert result.estimate.vm_pu[:3] == pytest.approx([1, 0.997, 0.983], abs=0.008)
