"""What is estimated when meters are lost at random, against a dense SVD and the power flow."""

import numpy as np
import pytest
from pypower import api as pypower
from scipy.linalg import null_space

from support.field import SCADA, SIGMA, field
from support.real_grids import (
    KINDS,
    each_estimator,
    errors,
    estimator_of,
    load,
    truth_of,
)


def linear_rows(case, model):
    """Each meter's row of H from PYPOWER's matrices, in the order in which `field` has them."""
    inner = pypower.ext2int(case)
    tables = inner["baseMVA"], inner["bus"], inner["branch"]
    if model == "dc":
        injected, at_from = (matrix.toarray() for matrix in pypower.makeBdc(*tables)[:2])
        at_bus, at_ends = [injected], [at_from, -at_from]
    else:
        injected, *at_ends = (matrix.toarray() for matrix in pypower.makeYbus(*tables))
        at_bus = [np.eye(len(injected)), injected]
    return np.vstack([np.stack(rows, 1).reshape(-1, len(injected)) for rows in (at_bus, at_ends)])


@pytest.mark.parametrize("model", ["dc", "pmu"])
def test_the_unobservable_buses_are_those_in_the_null_space(model):
    case, statuses = load("case30"), set()
    truth, matrix = truth_of(case, model), linear_rows(case, model)
    estimator, ids = estimator_of(case, truth, model), np.array(list(truth.values))
    for seed in range(25):
        rng = np.random.default_rng(seed)
        kept = rng.random(len(ids)) < rng.uniform(0.2, 0.7)
        reference = np.eye(1, 30) * (model == "dc")
        unseen = abs(null_space(np.vstack([matrix[kept], reference]))).sum(axis=1) > 1e-8
        snapshot = truth.only(lambda meter, names=set(ids[kept]): meter.id in names).snapshot()
        result = estimator.estimate(snapshot, wait=False)
        wrong = errors(result.estimate, truth.voltage, model)
        statuses.add(result.estimate.status)
        estimate, apart = result.estimate, np.array(result.estimate.angle_references or [""] * 30)
        assert (np.isnan(wrong) | (apart != ""))[unseen].all()
        assert not (wrong > 1e-7).any()
        if estimate.status != "unobservable":
            assert ((np.isnan(wrong) | (apart != "")) == unseen).all(), seed
            lacking = np.flatnonzero(np.isnan(wrong))
            assert result.flags.unobservable_buses == tuple(map(str, lacking + 1))
            assert estimate.status == ("partial" if unseen.any() else "ok")
        else:
            assert unseen[1:].all()
        if model == "dc":  # A flow meter makes an observable island of its two ends, at least.
            flows = (m for m in truth.meters if m.to_bus and m.id in snapshot.values)
            for ends in ([int(m.bus) - 1, int(m.to_bus) - 1] for m in flows):
                assert not np.isnan(wrong[ends]).any()
                assert apart[ends[0]] == apart[ends[1]]
    assert statuses >= {"ok", "partial"}


@each_estimator
@pytest.mark.parametrize("kinds", [SCADA, (*SCADA, "i_phasor", "im"), tuple(SIGMA)])
def test_no_bus_with_a_number_is_wrong_from_a_cold_start(kinds, method):
    case, statuses = load(), set()
    truth = field(case, kinds)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        share, zero_injection = rng.uniform(0.1, 0.5), ("off", "auto")[seed % 2]
        estimator = estimator_of(case, truth, "ac", method, zero_injection=zero_injection)
        kept = truth.only(lambda _, rng=rng, share=share: rng.random() < share)
        result = estimator.estimate(kept.snapshot(), wait=False)
        wrong = errors(result.estimate, truth.voltage)
        statuses.add(result.estimate.status)
        assert not (wrong > 1e-6).any(), seed
        assert np.isnan(wrong).sum() == len(result.flags.unobservable_buses)
    assert {"ok", "partial"} <= statuses <= {"ok", "partial", "unobservable"}


@each_estimator
def test_an_angle_that_only_reactive_power_sees_has_two_solutions_and_gets_no_number(method):
    def kept(meter):
        near = "11" in (meter.bus, meter.to_bus) or (meter.bus in ("6", "10") and not meter.to_bus)
        return not near or meter.id in ("q10", "q11")

    truth = truth_of(load()).only(kept)
    for noise in (0, 1):
        snapshot = truth.snapshot(noise=noise, rng=np.random.default_rng(0))
        result = estimator_of(load(), truth, "ac", method).estimate(snapshot, wait=False)
        assert (result.estimate.status, result.flags.unobservable_buses) == ("partial", ("11",))
        assert np.nanmax(errors(result.estimate, truth.voltage)) < (1e-7, 0.02)[noise]


@each_estimator
def test_currents_alone_do_not_turn_the_grid_half_way_round(method):
    rng = np.random.default_rng(2)
    share = rng.uniform(0.12, 0.35)
    truth = field(load(), (*SCADA, "i_phasor", "im")).only(lambda _: rng.random() < share)
    result = estimator_of(load(), truth, "ac", method).estimate(truth.snapshot(), wait=False)
    assert np.nanmax(errors(result.estimate, truth.voltage)) < 1e-7


@pytest.mark.parametrize("model", KINDS)
def test_many_meters_do_not_make_up_for_a_bus_that_none_sees(model):
    truth = truth_of(load(), model).only(
        lambda meter: "8" not in (meter.bus, meter.to_bus) and meter.bus != "7"
    )
    result = estimator_of(load(), truth, model).estimate(truth.snapshot())
    assert len(truth.meters) > 3 * 14
    assert (result.estimate.status, result.flags.unobservable_buses) == ("partial", ("8",))
    assert np.nanmax(errors(result.estimate, truth.voltage, model)) < 1e-7
