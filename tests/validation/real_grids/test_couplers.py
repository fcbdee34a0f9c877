"""Couplers, very unequal impedances, and several meters on one quantity."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Meter, Switching
from support.field import SIGMA, Field
from support.real_grids import (
    PD,
    QD,
    R,
    X,
    altered,
    assert_recovers,
    each_estimator,
    each_model,
    each_plan,
    errors,
    estimator_of,
    load,
    truth_of,
    with_branch,
    with_bus,
    with_meters,
)

MOVED_LOAD = 20 - 2j


def split_case():
    """IEEE 14 with bus 4 in two sections. Section 15 has two transformers and some load."""
    case = with_bus(load(), 15, 4, [(4, 7), (4, 9)])
    rest = complex(*case["bus"][3, [PD, QD]]) - MOVED_LOAD
    loads = {(4, PD): rest.real, (4, QD): rest.imag}
    return altered(case, bus=loads | {(15, PD): MOVED_LOAD.real, (15, QD): MOVED_LOAD.imag})


def coupled(model, shares):
    """The readings with the sections joined, from the flow of the unsplit grid and Kirchhoff.

    `shares` gives the part of the through flow that each metered coupler carries.
    """
    whole = truth_of(load(), model)
    voltage = np.append(whole.voltage, whole.voltage[3])
    powers = truth_of(load(), "dc" if model == "dc" else "ac").values
    through = MOVED_LOAD + sum(
        complex(powers[f"p4-{bus}"], powers.get(f"q4-{bus}", 0)) for bus in (7, 9)
    )

    def read(place, power):
        current = np.conj(power / 100 / voltage[3])
        phasor = abs(current), np.angle(current, True)
        return {f"p{place}": power.real, f"q{place}": power.imag, f"i_phasor{place}": phasor}

    meters = truth_of(split_case(), model).meters
    values = {m.id: whole.values[m.id.replace("15", "4")] for m in meters}
    values |= read("15", -MOVED_LOAD) | read("4", MOVED_LOAD - (47.8 - 3.9j))
    for circuit, share in enumerate(shares, start=1):
        values |= read(f"c{circuit}", share * through)
        meters = meters + coupler_meters(model, circuit)
    return Field(meters, {meter.id: values[meter.id] for meter in meters}, voltage)


def coupler_meters(model, circuit):
    kinds = {"ac": ("p", "q"), "dc": ("p",), "pmu": ("i_phasor",)}[model]
    return [Meter(f"{k}c{circuit}", k, "4", SIGMA[k], "15", str(circuit)) for k in kinds]


def with_couplers(count):
    case = split_case()
    for _ in range(count):
        case = with_branch(case, 4, 15)
    return case


@each_model
@each_estimator
@pytest.mark.parametrize(("count", "shares"), [(2, ()), (3, (0.3,))])
def test_couplers_alone_or_in_rings_metered_or_not(model, method, count, shares):
    truth = coupled(model, shares)
    assert_recovers(estimator_of(with_couplers(count), truth, model, method), truth, model)


@each_model
@each_estimator
@pytest.mark.parametrize("unmetered", [("4",), ("15",)])
def test_injections_may_be_measured_on_either_side(model, method, unmetered):
    truth = coupled(model, ()).only(
        lambda meter: meter.to_bus or meter.kind[0] == "v" or meter.bus not in unmetered
    )
    assert_recovers(estimator_of(with_couplers(1), truth, model, method), truth, model)


@each_model
@each_estimator
def test_a_coupler_opens_and_closes_and_a_wrong_status_is_named(model, method):
    joined, zero = coupled(model, (1,)), (0.0, 0.0) if model == "pmu" else 0.0
    idle = [(meter, zero) for meter in coupler_meters(model, 1)]
    apart, is_open = with_meters(truth_of(split_case(), model), *idle), Switching(open=("4-15",))
    estimator = estimator_of(with_couplers(1), joined, model, method)
    assert_recovers(estimator, joined, model)
    assert_recovers(estimator, apart, model, switching=is_open)
    assert_recovers(estimator, joined, model)
    for snapshot in (apart.snapshot(), joined.snapshot(switching=is_open)):
        assert estimator.estimate(snapshot, wait=False).flags.suspect_branches == ("4-15",)


@each_plan
def test_every_policy_plans_for_a_coupler(model, policy):
    truth = coupled(model, (1,))
    estimator = estimator_of(with_couplers(1), truth, model, policy=policy)
    result = estimator.estimate(truth.snapshot())
    assert errors(result.estimate, truth.voltage, model).max() < 1e-7
    for meter in [m.id for m in truth.meters if (m.to_bus or m.bus) == "15"][::2]:
        result = estimator.estimate(truth.snapshot({meter: 30}))
        if meter not in result.flags.exposed:
            assert errors(result.estimate, truth.voltage, model).max() < 1e-7
            assert [bad.id for bad in result.flags.bad] == [meter]


@each_model
@each_estimator
@pytest.mark.parametrize("zero_injection", ["off", "auto"])
def test_impedances_that_differ_by_a_million(model, method, zero_injection):
    case = altered(load(), branch={(7, 9, X): 2e-5, (4, 5, R): 0, (4, 5, X): 2e-5, (4, 9, X): 20})
    case["bus"][[4, 8], 7:9] = case["bus"][[3, 6], 7:9]  # PYPOWER must start near the answer.
    truth = truth_of(case, model)
    estimator = estimator_of(case, truth, model, method, zero_injection=zero_injection)
    if method == "lav":
        estimator.analyse()
    assert_recovers(estimator, truth, model)


@each_model
@each_estimator
def test_three_meters_on_one_quantity_outvote_one(model, method):
    whole = truth_of(load(), model)
    copies = [
        (replace(meter, id=f"{meter.id}{copy}"), whole.values[meter.id])
        for meter in whole.meters
        for copy in "ab"
        if (meter.bus, meter.to_bus) == ("7", "8")
    ]
    rest = whole.only(lambda meter: meter.bus != "8" and (meter.to_bus or meter.bus != "7"))
    truth, wrong = with_meters(rest, *copies), copies[0][0].id
    result = estimator_of(load(), truth, model, method).estimate(truth.snapshot({wrong: 40}))
    assert [bad.id for bad in result.flags.bad] == [wrong]
    assert errors(result.estimate, truth.voltage, model).max() < 1e-7
