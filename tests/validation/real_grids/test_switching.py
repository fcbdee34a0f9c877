"""Taps, shunts, open ends, islands and dead buses, against PYPOWER's flows of the altered grid."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Snapshot, Switching, Tap
from support.field import Field
from support.real_grids import (
    BS,
    GS,
    KINDS,
    SHIFT,
    TAP,
    TYPE,
    VA,
    altered,
    assert_recovers,
    each_estimator,
    each_model,
    each_plan,
    errors,
    estimator_of,
    load,
    opened,
    reading,
    truth_of,
    with_bus,
    without_bus,
)

BEHIND_TRANSFORMERS = range(6, 15)
TRANSFORMERS = ((4, 7), (4, 9), (5, 6))


@each_model
@each_estimator
def test_taps_shifts_and_shunts_come_from_the_snapshot(model, method):
    case = altered(load(), bus={(5, GS): 4})
    now = altered(
        case,
        bus={(9, BS): 0, (14, BS): 12},
        branch={(4, 7, TAP): 1.03, (4, 9, SHIFT): -6, (5, 6, TAP): 0.9, (5, 6, SHIFT): 3},
    )
    switching = Switching(
        taps={"7-4": Tap(1.03), "4-9": Tap(shift_deg=-6), "5-6": Tap(0.9, 3)},
        shunts={"9": 0, "14": 12},
    )
    before, after = truth_of(case, model), truth_of(now, model)
    estimator = estimator_of(case, before, model, method)
    assert_recovers(estimator, before, model)
    assert_recovers(estimator, after, model, switching=switching)
    assert_recovers(estimator, before, model)


@each_model
@each_estimator
@pytest.mark.parametrize("shift", [-30, 150])
def test_vector_groups_in_the_file_or_in_the_snapshot(model, method, shift):
    case = load()
    turned = altered(
        case,
        bus={(bus, VA): case["bus"][bus - 1, VA] - shift for bus in BEHIND_TRANSFORMERS},
        branch={(*ends, SHIFT): shift for ends in TRANSFORMERS},
    )
    truth = truth_of(turned, model)
    flat_file = altered(turned, bus={(bus, VA): 0 for bus in range(1, 15)})
    assert_recovers(estimator_of(flat_file, truth, model, method), truth, model)

    estimator = estimator_of(case, truth, model, method)
    estimator.estimate(truth_of(case, model).snapshot(), wait=False)
    taps = {f"{start}-{end}": Tap(shift_deg=shift) for start, end in TRANSFORMERS}
    assert_recovers(estimator, truth, model, switching=Switching(taps=taps))


@each_model
@each_estimator
@pytest.mark.parametrize(("start", "end", "at"), [(1, 5, 5), (2, 3, 2)])
def test_a_branch_open_at_one_end_is_one_that_ends_at_a_bus_of_its_own(
    model, method, start, end, at
):
    case, other = load(), start + end - at
    stub = truth_of(with_bus(case, 99, at, [(start, end)]), model)
    values = {name.replace("-99", f"-{at}"): value for name, value in stub.values.items()}
    meters = [m for m in truth_of(case, model).meters if m.id in values]
    assert any(meter.id.endswith(f"{other}-{at}") for meter in meters)
    truth, switching = Field(meters, values, stub.voltage), {f"{start}-{end}": str(at)}
    estimator = estimator_of(case, truth, model, method)
    assert_recovers(estimator, truth, model, switching=Switching(open_ends=switching))


@each_model
@each_estimator
def test_a_branch_that_the_file_has_out_of_service_can_be_closed(model, method):
    case = opened(load(), (2, 4))
    estimator = estimator_of(case, truth_of(case, model), model, method)
    assert_recovers(estimator, truth_of(case, model), model)
    assert_recovers(estimator, truth_of(load(), model), model, switching=Switching(closed=("2-4",)))


@each_plan
def test_each_island_has_its_own_reference_under_every_policy(model, policy):
    case = load()
    case["gen"][3, 1] = 60  # The largest generator of the second island, at bus 6.
    truth = truth_of(altered(opened(case, *TRANSFORMERS), bus={(6, TYPE): 3}), model)
    switching = Switching(open=tuple(f"{start}-{end}" for start, end in TRANSFORMERS))
    for method in ("lav", "wls") if policy == "keep" else ("lav",):
        estimator = estimator_of(case, truth, model, method, policy=policy)
        result = estimator.estimate(truth.snapshot(switching=switching))
        assert (result.estimate.status, result.flags.dead_buses) == ("ok", ())
        assert errors(result.estimate, truth.voltage, model).max() < 1e-7


@each_model
@each_estimator
def test_a_bus_with_no_path_to_a_generator_is_dead(model, method):
    truth = without_bus(14, [(9, 14), (13, 14)], model)
    estimator = estimator_of(load(), truth, model, method)
    result = estimator.estimate(truth.snapshot(switching=Switching(open=("9-14", "13-14"))))
    flags, wrong = result.flags, errors(result.estimate, truth.voltage, model)
    assert (result.estimate.status, flags.dead_buses) == ("ok", ("14",))
    assert flags.unobservable_buses == flags.bad == flags.missing == flags.suspect_branches == ()
    assert wrong[:13].max() < 1e-7
    assert np.isnan(wrong[13])


@each_estimator
@pytest.mark.parametrize("model", ["ac", "pmu"])
def test_an_island_whose_generator_has_tripped_is_dead_and_costs_the_rest_nothing(model, method):
    truth = without_bus(8, [(7, 8)], model)
    estimator, twin = (estimator_of(load(), truth, model, method) for _ in range(2))
    snapshot = truth.snapshot(switching=Switching(open=("7-8",)))
    twin_result = twin.estimate(snapshot, wait=False)
    twin.adopt(estimator.analyse(twin_result.configuration))
    result = twin.estimate(snapshot, wait=False)
    flags, wrong = result.flags, errors(result.estimate, truth.voltage, model)
    assert (result.estimate.status, flags.dead_buses, flags.analysis) == ("ok", ("8",), "current")
    assert flags.unobservable_buses == flags.bad == flags.missing == ()
    assert np.flatnonzero(~(wrong < 1e-7)).tolist() == [7]
    assert np.isnan(wrong[7])


@each_estimator
def test_one_voltage_meter_at_zero_is_only_a_bad_meter(method):
    truth = reading(truth_of(load()), vm8=0.0)
    result = estimator_of(load(), truth, "ac", method).estimate(truth.snapshot())
    assert (result.estimate.status, result.flags.dead_buses) == ("ok", ())
    assert [bad.id for bad in result.flags.bad] == ["vm8"]


@each_model
@each_estimator
def test_meters_that_show_a_dead_bus_to_be_live_are_bad_and_point_to_the_breaker(model, method):
    truth = truth_of(opened(load(), (13, 14)), model)
    snapshot = truth.snapshot(switching=Switching(open=("9-14", "13-14")))
    flags = estimator_of(load(), truth, model, method).estimate(snapshot, wait=False).flags
    assert (flags.dead_buses, flags.suspect_branches) == (("14",), ("9-14",))
    bad = {bad.id: bad for bad in flags.bad}[f"{KINDS[model][0]}14"]
    assert bad.measured == pytest.approx(truth.values[bad.id])
    assert np.ravel(bad.estimated)[0] == 0


@each_model
@each_estimator
def test_an_empty_snapshot_is_unobservable_and_the_next_is_unharmed(model, method):
    truth = truth_of(load(), model)
    estimator = estimator_of(load(), truth, model, method, zero_injection="auto")
    for _ in range(2):
        result = estimator.estimate(Snapshot({}))
        assert result.estimate.status == "unobservable"
        assert np.isnan(result.estimate.va_deg).all()
        assert result.flags.unobservable_buses == result.estimate.buses
        assert result.flags.missing == tuple(meter.id for meter in truth.meters)
        assert_recovers(estimator, truth, model)


@each_estimator
def test_tracking_across_switching_gives_what_a_fresh_start_gives(method):
    case, rng = load("case30"), np.random.default_rng(2)
    meters = truth_of(case).only(lambda meter: rng.random() < 0.8).meters
    tracking = estimator_of(case, Field(meters, {}, None), "ac", method)
    for ends in [(1, 2), (4, 12), (28, 27)]:
        truth = replace(truth_of(opened(case, ends)), meters=meters)
        switching = Switching(open=("{}-{}".format(*ends),))
        snapshot = truth.snapshot(noise=1, rng=rng, switching=switching)
        fresh = estimator_of(case, truth, "ac", method).estimate(snapshot, wait=False).estimate
        tracked = tracking.estimate(snapshot, wait=False).estimate
        assert tracked.status == fresh.status == "ok"
        assert tracked.objective == pytest.approx(fresh.objective, rel=1e-4)
        assert errors(tracked, truth.voltage).max() < 0.02
