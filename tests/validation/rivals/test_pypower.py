"""Estimates against PYPOWER's power flows."""

import json

import numpy as np
import pytest

from lavgrid import Estimator, Snapshot
from lavgrid.grid.topology import Topology
from lavgrid.measurement.linear import PmuModel
from support import textbook
from support.field import (
    CASES,
    PHASORS,
    SCADA,
    SIGMA,
    field,
    matpower_network,
    reference_case,
    voltages,
)


@pytest.mark.parametrize("name", ["ieee14-paper", "ieee14-pmu"])
def test_reference_snapshots(name):
    network, meters, snapshots = reference_case(name)
    expected = json.loads((CASES / name / "expected.json").read_text())["snapshots"]
    estimator = Estimator(network, meters)
    for snapshot, wanted in zip(snapshots, expected, strict=True):
        result = estimator.estimate(snapshot)
        assert result.estimate.status == "ok"
        np.testing.assert_allclose(result.estimate.vm_pu, wanted["vm_pu"], atol=1e-9)
        np.testing.assert_allclose(result.estimate.va_deg, wanted["va_deg"], atol=1e-9)
        assert [bad.id for bad in result.flags.bad] == wanted["bad"]


@pytest.mark.parametrize(
    "name", ["case9", "case24_ieee_rts", "case30", "case39", "case57", "case118", "case300"]
)
def test_a_power_flow_is_recovered_from_flat_start_with_and_without_a_gross_error(name):
    network, truth = matpower_network(name), field(name)
    clean = Estimator(network, truth.meters)
    result = clean.estimate(truth.snapshot())
    assert (result.estimate.status, result.flags.bad) == ("ok", ())
    np.testing.assert_allclose(voltages(result.estimate), truth.voltage, atol=1e-8)

    report, afresh = clean.analyse(), Estimator(network, truth.meters)
    afresh.adopt(report)
    safe = next(row.id for row in report.rows if row.id[0] == "p" and not row.leverage)
    result = afresh.estimate(truth.snapshot({safe: 80}))
    np.testing.assert_allclose(voltages(result.estimate), truth.voltage, atol=1e-8)
    (bad,) = result.flags.bad
    assert (bad.id, bad.sigmas) == (safe, pytest.approx(80))
    assert (bad.measured - 80, bad.estimated) == pytest.approx([truth.values[safe]] * 2, abs=1e-6)


@pytest.mark.parametrize(
    "kinds", [tuple(SIGMA), PHASORS, (*SCADA, "im"), (*SCADA, "va"), (*SCADA, "i_phasor")]
)
@pytest.mark.parametrize("turn", [0, 170, -95])
def test_any_mix_of_kinds_at_any_absolute_angle(kinds, turn):
    truth = field("case14", kinds)
    values = dict(truth.values)
    for meter in truth.meters:
        if meter.kind in PHASORS:
            values[meter.id] = values[meter.id][0], values[meter.id][1] + turn
        elif meter.kind == "va":
            values[meter.id] = (values[meter.id] + turn + 180) % 360 - 180
    estimator = Estimator(matpower_network("case14"), truth.meters)
    estimator.estimate(truth.snapshot(), wait=False)
    result = estimator.estimate(Snapshot(values), wait=False)
    turned = np.exp(1j * np.radians(0 if kinds == (*SCADA, "im") else turn))
    np.testing.assert_allclose(voltages(result.estimate), truth.voltage * turned, atol=1e-8)


def test_the_dc_model_keeps_the_files_reference_angle_and_claims_no_magnitude():
    truth = field("case118", SCADA, dc=True)
    result = Estimator(matpower_network("case118"), truth.meters, model="dc").estimate(
        truth.snapshot({"p1-2": 50})
    )
    assert (result.estimate.status, [bad.id for bad in result.flags.bad]) == ("ok", ["p1-2"])
    np.testing.assert_allclose(result.estimate.va_deg, np.angle(truth.voltage, True), atol=1e-8)
    assert np.isnan(result.estimate.vm_pu).all()


@pytest.mark.parametrize("seed", range(3))
def test_the_dual_reaches_the_textbook_primals_objective(seed):
    network, truth = matpower_network("case14"), field("case14", PHASORS)
    estimator = Estimator(network, truth.meters, policy="keep")
    snapshot = truth.snapshot({"v_phasor3": 30j}, noise=1, rng=np.random.default_rng(seed))
    model = PmuModel(Topology(network), estimator.meters)
    matrix, rows = model.jacobian(model.flat_start()).toarray(), estimator.meters.rows(snapshot)
    _, objective = textbook.least_absolute(matrix / 0.002, rows / 0.002)
    assert estimator.estimate(snapshot).estimate.objective == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize(("name", "frames"), [("case14", 40), ("case57", 12), ("case300", 4)])
def test_noisy_snapshots_converge_and_raise_no_alarm(name, frames):
    rng = np.random.default_rng(1)
    truth = field(name).only(lambda meter: rng.random() < 0.75)
    estimator = Estimator(matpower_network(name), truth.meters)
    for _ in range(frames):
        result = estimator.estimate(truth.snapshot(noise=1, rng=rng))
        assert (result.estimate.status, result.flags.bad) == ("ok", ())
        assert abs(voltages(result.estimate) - truth.voltage).max() < 0.1
