"""Small grids on which an estimate was wrong, absent or too sure of itself."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Configuration, Estimator, Meter, Snapshot, compute_flows
from support.fault_cases import estimator_for, snapshots_of
from support.field import Field, field, reference_case, voltages
from support.real_grids import R, X, altered, errors, estimator_of, load, truth_of

REACTIVE = ("Q1", "Q3", "Q4", "Q5", "Q6")
EVERY_ESTIMATOR = [{}, {"solver": "interior"}, {"estimator": "wls"}, {"estimator": "wls-plain"}]


def bad(result):
    return [reading.id for reading in result.flags.bad]


@pytest.mark.parametrize("options", [{}, {"estimator": "wls"}, {"refine": "off"}])
def test_meters_that_only_check_each_other_are_ambiguous_and_stay_so(options):
    estimator, named = estimator_for("feeder", **options), set()
    for snapshot in snapshots_of("feeder", "one-error")[:15]:
        result = estimator.estimate(snapshot)
        [group] = result.flags.ambiguous
        assert (result.estimate.quality, group[0]) == ("doubtful", "Q1")
        named |= {*group}
        assert "1" in result.flags.doubtful_buses
        assert "Q1" in result.estimate.reasons[0]
    assert named == {*REACTIVE}


def test_after_a_clean_frame_the_meter_that_jumped_is_named():
    estimator, snapshots = estimator_for("feeder"), snapshots_of("feeder", "one-error")
    clean = replace(snapshots[0], values={**snapshots[0].values, "Q1": 298.0})
    assert estimator.estimate(clean).estimate.quality == "good"
    for snapshot in snapshots[1:]:
        result = estimator.estimate(snapshot, flows=True)
        assert (bad(result), result.flags.ambiguous) == (["Q1"], ())
        assert 1000 * result.flows.q_injected_mvar[0] == pytest.approx(298, abs=8)


@pytest.mark.parametrize("options", [{}, {"lookback": 0}, {"refine": "off"}, {"policy": "keep"}])
def test_powers_turned_by_a_clock_fault_still_give_an_estimate(options):
    estimator = estimator_for("feeder", **options)
    results = [estimator.estimate(snapshot) for snapshot in snapshots_of("feeder", "skew")[:55]]
    assert {result.estimate.status for result in results} == {"ok"}
    for result in (results[line - 1] for line in (28, 41, 46, 54)):
        suspects = {*bad(result), *(name for group in result.flags.ambiguous for name in group)}
        assert suspects >= {"P1", "Q1"}
        right = abs(result.estimate.vm_pu[2] - 1.004) < 0.003
        assert right or (options and result.estimate.quality == "doubtful")


def test_lav_follows_a_curved_valley_to_its_end():
    """With these meters dropped, the optimum lies far along the curve of the zero injection."""
    estimator = estimator_for("feeder", policy="drop-all")
    for snapshot in snapshots_of("feeder", "skew")[29:33]:
        assert estimator.estimate(snapshot).estimate.status == "ok"


@pytest.mark.parametrize("options", EVERY_ESTIMATOR[:3])
def test_taps_that_the_file_lacks_never_give_a_good_estimate(options):
    estimator = estimator_for("feeder", **options)
    for snapshot in snapshots_of("feeder", "taps")[:25]:
        assert estimator.estimate(snapshot).estimate.quality == "doubtful"


def test_without_a_voltmeter_the_error_bars_are_wide_and_hold():
    [snapshot] = snapshots_of("no-voltmeter", "snapshot")
    estimate = estimator_for("no-voltmeter").estimate(snapshot).estimate
    assert (estimate.status, estimate.quality) == ("ok", "degraded")
    assert 0.02 < abs(estimate.vm_pu[0] - 1.06) < 1.96 * estimate.vm_sd_pu[0]
    lenient = estimator_for("no-voltmeter", max_sd=0.1).estimate(snapshot).estimate
    assert (lenient.quality, lenient.reasons) == ("good", ())


@pytest.mark.parametrize("options", EVERY_ESTIMATOR)
def test_ammeters_on_unloaded_spurs_stop_no_estimator(options):
    estimator = estimator_for("idle-ammeter", **options)
    for snapshot in snapshots_of("idle-ammeter", "snapshots"):
        result = estimator.estimate(snapshot)
        assert (result.estimate.status, bad(result)) == ("ok", [])


@pytest.mark.parametrize("options", EVERY_ESTIMATOR)
def test_nor_do_small_currents_of_any_size(options):
    estimator, rng = estimator_for("idle-ammeter", **options), np.random.default_rng(0)
    for snapshot in snapshots_of("idle-ammeter", "snapshots")[:25]:
        small = {name: rng.uniform(0, 3.5) for name in ("I34", "I25")}
        estimate = estimator.estimate(Snapshot({**snapshot.values, **small})).estimate
        assert estimate.status == "ok", small


@pytest.mark.parametrize("options", EVERY_ESTIMATOR)
def test_an_ammeter_that_is_stuck_at_zero_is_bad(options):
    snapshot = snapshots_of("idle-ammeter", "snapshots")[0]
    stuck = replace(snapshot, values={**snapshot.values, "I12": 0.0})
    assert bad(estimator_for("idle-ammeter", **options).estimate(stuck)) == ["I12"]


def test_an_island_that_has_lost_the_reference_gets_its_own():
    estimator = estimator_for("reference-lost")
    whole, apart = (
        estimator.estimate(s).estimate for s in snapshots_of("reference-lost", "snapshots")
    )
    assert (apart.status, apart.quality) == ("partial", "degraded")
    np.testing.assert_allclose(apart.vm_pu, [np.nan, 0.9932, 0.9861], atol=5e-5)
    assert (whole.angle_references, apart.angle_references) == ((), ("", "2", "2"))
    assert np.diff(apart.va_deg)[1] == pytest.approx(np.diff(whole.va_deg)[1], abs=1e-3)


@pytest.mark.parametrize("model", ["ac", "dc"])
def test_no_flow_is_given_between_observable_islands(model):
    def side(bus):
        return int(bus) > 5

    whole = truth_of(load(), model)
    truth = whole.only(lambda m: side(m.bus) == side(m.to_bus) if m.to_bus else m.kind == "vm")
    estimator = estimator_of(load(), truth, model)
    result = estimator.estimate(truth.snapshot(), flows=True)
    estimate = result.estimate
    assert (estimate.status, result.flags.unobservable_buses) == ("partial", ())
    assert errors(estimate, truth.voltage, model).max() < 1e-7
    voltage = estimate.vm_pu, estimate.va_deg
    again = compute_flows(estimator.network, *voltage, angle_references=estimate.angle_references)
    for flows in (result.flows, again):
        for name, flow in zip(flows.branches, flows.p_from_mw, strict=True):
            between = len({*map(side, name.split("-"))}) == 2
            expected = np.nan if between else whole.values[f"p{name}"]
            assert flow == pytest.approx(expected, abs=1e-5, nan_ok=True)


def test_a_branch_with_no_reactance_hides_no_bus():
    [snapshot] = snapshots_of("resistive-link", "snapshots")
    estimate = estimator_for("resistive-link").estimate(snapshot).estimate
    assert (estimate.status, estimate.vm_pu[2]) == ("ok", pytest.approx(0.98898, abs=1e-5))


@pytest.mark.parametrize("resistance", [0.3, 1.5, 5.0])
def test_nor_does_any_ratio_of_resistance_to_reactance(resistance):
    case = altered(load(), branch={(7, 8, R): 0.1 * resistance, (7, 8, X): 0.1 / resistance})
    truth = field(case).only(lambda meter: meter.kind != "vm" or meter.bus == "1")
    meters = [replace(m, sigma=0.03) if m.kind == "vm" else m for m in truth.meters]
    estimate = estimator_of(case, replace(truth, meters=meters)).estimate(truth.snapshot()).estimate
    assert errors(estimate, truth.voltage).max() < 1e-7


@pytest.mark.parametrize("spoil", [{"invalid": ("Pi3",)}, {"Pi3": 1e300}])
def test_an_exact_meter_without_a_usable_reading_is_missing(spoil):
    network, meters, [clean, _] = reference_case("ieee14-paper")
    exact = [replace(m, sigma=0.0) if m.id == "Pi3" else m for m in meters]
    spoilt = Snapshot(
        {**clean.values, "Pi3": spoil.get("Pi3", 0.0)}, invalid=spoil.get("invalid", ())
    )
    estimator = Estimator(network, exact)
    result = estimator.estimate(spoilt)
    assert (result.flags.missing, bad(result)) == (("Pi3",), [])
    np.testing.assert_allclose(voltages(result.estimate), field("case14").voltage, atol=1e-7)
    assert estimator.analyse(Configuration(missing=("Pi3",))).topology == result.flags.topology


def test_wls_removes_no_meter_without_which_a_bus_is_barely_determined():
    """Two voltmeters of no worth disagree with the one good one, as a wrong model can make them."""
    truth = field("case14").only(lambda meter: meter.kind != "vm" or meter.bus == "1")
    vague = [Meter(f"far{k}", "vm", "8", 0.12) for k in range(2)]
    flows = [replace(m, sigma=30.0) if m.kind != "vm" else m for m in truth.meters]
    values = truth.values | {meter.id: 0.45 for meter in vague}
    spoilt = Field([*flows, *vague], values, truth.voltage)
    result = estimator_of(load(), spoilt, "ac", "wls").estimate(spoilt.snapshot())
    assert result.estimate.vm_pu[0] == pytest.approx(1.06, abs=0.02)
