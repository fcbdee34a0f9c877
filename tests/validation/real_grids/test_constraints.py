"""Exact constraints, given by sigma 0 or found in the network file."""

import pickle

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import InputError, Meter, Switching
from support.field import SCADA, field, voltages
from support.real_grids import (
    BS,
    GS,
    PD,
    QD,
    altered,
    assert_recovers,
    each_estimator,
    each_model,
    each_plan,
    errors,
    estimator_of,
    load,
    opened,
    truth_of,
    with_meters,
)

INJECTIONS = {"ac": ("p", "q"), "dc": ("p",), "pmu": ("i_phasor",)}


def zero_at(bus, model, name="zero"):
    zero = (0.0, 0.0) if model == "pmu" else 0.0
    return [(Meter(f"{name}-{kind}", kind, bus, 0), zero) for kind in INJECTIONS[model]]


def injections(case, estimate, model):
    """In per unit, by PYPOWER's matrices."""
    inner = pypower.ext2int(case)
    tables = inner["baseMVA"], inner["bus"], inner["branch"]
    if model == "dc":
        shunts = case["bus"][:, GS] / case["baseMVA"]
        return pypower.makeBdc(*tables)[0] @ np.radians(estimate.va_deg) + shunts
    return voltages(estimate) * np.conj(pypower.makeYbus(*tables)[0] @ voltages(estimate))


@each_model
@each_estimator
@pytest.mark.parametrize("copies", [0, 1, 2])
def test_constraints_hold_under_noise_however_often_they_are_given(model, method, copies):
    case = altered(load(), bus={(7, BS): 15, (7, GS): 3})
    given = [pair for copy in range(copies) for pair in zero_at("7", model, f"zero{copy}")]
    truth = truth_of(case, model)
    options = {"zero_injection": "off" if copies == 1 else "auto"}
    estimator = estimator_of(case, with_meters(truth, *given), model, method, **options)
    assert_recovers(estimator, truth, model)
    result = estimator.estimate(truth.snapshot(noise=1, rng=np.random.default_rng(0)), wait=False)
    assert (result.estimate.status, result.flags.missing) == ("ok", ())
    assert abs(injections(case, result.estimate, model)[6]) < 1e-7


@each_model
@each_estimator
def test_constraints_that_contradict_each_other_give_no_estimate(model, method):
    (meter, _), *_ = zero_at("7", model, "other")
    value = (0.1, 0.0) if model == "pmu" else 10.0
    truth = with_meters(truth_of(load(), model), *zero_at("7", model), (meter, value))
    result = estimator_of(load(), truth, model, method).estimate(truth.snapshot(), wait=False)
    assert result.estimate.status == "not_converged"


@each_model
def test_a_meter_that_repeats_a_constraint_cannot_move_the_estimate(model):
    estimator = estimator_of(load(), truth_of(load(), model), model, zero_injection="auto")
    verdict = {row.id: row for row in estimator.analyse().rows}[f"{INJECTIONS[model][0]}7"]
    assert (verdict.leverage, verdict.margin) == (False, None)


@each_estimator
def test_a_current_of_exactly_zero_gives_no_angle(method):
    truth = with_meters(field(load("case9"), SCADA), *zero_at("4", "pmu"))
    assert_recovers(estimator_of(load("case9"), truth, "ac", method), truth)


@each_model
@each_estimator
def test_auto_makes_a_bus_observable_and_is_off_by_default(model, method):
    truth = truth_of(load(), model).only(
        lambda meter: "8" not in (meter.bus, meter.to_bus) and meter.bus != "7"
    )
    result = estimator_of(load(), truth, model, method).estimate(truth.snapshot())
    assert result.flags.unobservable_buses == ("8",)
    estimator = estimator_of(load(), truth, model, method, zero_injection="auto")
    assert_recovers(estimator, truth, model)


@each_plan
def test_auto_gives_the_margins_of_written_constraints_and_lists_only_the_meters(model, policy):
    truth = truth_of(load(), model).only(lambda meter: meter.to_bus or meter.kind[0] == "v")
    truth = truth.only(lambda meter: not meter.to_bus or int(meter.bus) < int(meter.to_bus))
    auto, twin = (
        estimator_of(load(), truth, model, policy=policy, zero_injection="auto") for _ in range(2)
    )
    written = estimator_of(load(), with_meters(truth, *zero_at("7", model)), model, policy=policy)
    report, count = auto.analyse(), len(truth.meters)
    assert report.rows == written.analyse().rows[:count]
    assert report.rows != estimator_of(load(), truth, model, policy=policy).analyse().rows
    assert [row.id for row in report.rows] == [meter.id for meter in auto.meters]

    twin.adopt(pickle.loads(pickle.dumps(report)))
    assert twin.analyse().rows == report.rows
    assert (
        twin.estimate(truth.snapshot(), wait=False).flags == auto.estimate(truth.snapshot()).flags
    )


@each_model
def test_an_adopted_plan_leaves_out_a_constraint_that_looks_at_hidden_buses(model):
    case = load("case30")
    truth = truth_of(case, model).only(
        lambda meter: not {meter.bus, meter.to_bus} & {"25", "26", "27", "29", "30"}
    )
    auto, twin = (estimator_of(case, truth, model, zero_injection="auto") for _ in range(2))
    twin.adopt(auto.analyse())
    result = twin.estimate(truth.snapshot(), wait=False)
    assert (result.estimate.status, result.flags.analysis) == ("partial", "current")
    assert np.nanmax(errors(result.estimate, truth.voltage, model)) < 1e-7


@each_model
@each_estimator
def test_a_load_that_the_file_lacks_and_a_meter_sees_lifts_the_constraint(model, method):
    truth = truth_of(altered(load(), bus={(7, PD): 25, (7, QD): 2}), model)
    estimator, twin = (
        estimator_of(load(), truth, model, method, zero_injection="auto") for _ in range(2)
    )
    assert_recovers(estimator, truth, model)
    twin.adopt(estimator.analyse(twin.estimate(truth.snapshot(), wait=False).configuration))
    flags = twin.estimate(truth.snapshot(), wait=False).flags
    assert (flags.analysis, flags.missing) == ("current", ())


@each_model
@each_estimator
def test_a_passive_bus_may_be_dead_or_a_dead_end(model, method):
    case = load("case30")
    truth = truth_of(opened(case, (6, 28), (8, 28)), model)
    estimator = estimator_of(case, truth, model, method, zero_injection="auto")
    assert_recovers(estimator, truth, model, switching=Switching(open=("6-28", "8-28")))
    snapshot = truth.snapshot(switching=Switching(open=("9-11",)))
    assert estimator.estimate(snapshot, wait=False).flags.dead_buses == ("11",)


def test_an_unknown_choice_is_refused():
    with pytest.raises(InputError, match="off, auto"):
        estimator_of(load(), truth_of(load()), zero_injection="on")


@each_model
def test_added_constraints_leave_compact_snapshots_readable(model):
    truth = truth_of(load(), model)
    estimator = estimator_of(load(), truth, model, zero_injection="auto")
    estimate = estimator.estimate(estimator.meters.pack(truth.snapshot()), wait=False).estimate
    assert errors(estimate, truth.voltage, model).max() < 1e-7
