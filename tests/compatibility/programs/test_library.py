"""Programs written against the released library. They are never edited to follow a change.

A guarded estimate may move towards the truth, so it is held to the truth within noise. Margins and
plain fits have one right answer, and are held to their digits.
"""

import random

import numpy as np
import pytest

import lavgrid
from lavgrid import advice, methods, simulation
from lavgrid.formats.matrix import read_matrix
from support.commands import CASES, expected_of
from support.surface.shell import MATRIX, METERS, readings

EXPECTED = expected_of("ieee14-paper")
TRUTH = EXPECTED["snapshots"][0]


def estimator(meters=METERS, **choices):
    network = lavgrid.read_network("ieee14")
    return lavgrid.Estimator(network, lavgrid.read_meters(meters, network), **choices)


@pytest.fixture(scope="module")
def default():
    return estimator()


def noisy(values):
    """With a full sigma of noise."""
    noise = random.Random(1)
    return lavgrid.Snapshot(
        {id: value + noise.gauss(0, 0.01 if id[0] == "V" else 1) for id, value in values.items()}
    )


def assert_near_the_truth(estimate):
    assert estimate.status == "ok"
    np.testing.assert_allclose(estimate.vm_pu, TRUTH["vm_pu"], atol=0.03)
    np.testing.assert_allclose(estimate.va_deg, TRUTH["va_deg"], atol=1.0)


def test_estimate_name_the_bad_meter_and_compute_flows(default):
    good, bad = (default.estimate(noisy(values)) for values in readings())
    assert ([r.id for r in good.flags.bad], [r.id for r in bad.flags.bad]) == ([], ["Pf2-3"])
    assert_near_the_truth(good.estimate)
    assert_near_the_truth(bad.estimate)
    network = default.network
    assert bad.estimate.buses == tuple(network.buses.ids) == tuple(map(str, range(1, 15)))
    flows = lavgrid.compute_flows(network, bad.estimate.vm_pu, bad.estimate.va_deg)
    assert flows.p_from_mw[flows.branches.index("2-3")] == pytest.approx(73.24, abs=4)


@pytest.mark.parametrize(
    "choices",
    [
        {"policy": "reweight"},
        {"estimator": "wls", "model": "ac"},
        {"solver": "linprog", "zero_injection": "auto", "policy": "keep"},
    ],
    ids=str,
)
def test_choose_another_estimator(choices):
    result = estimator(**choices).estimate(noisy(readings()[1]))
    assert [reading.id for reading in result.flags.bad] == ["Pf2-3"]
    assert_near_the_truth(result.estimate)


@pytest.mark.parametrize(
    ("choices", "vm_pu", "va_deg", "objective"),
    [
        ({"policy": "keep"}, 1.024586, -12.33688, 63.3588),
        ({"estimator": "wls-plain"}, 1.021296, -13.31663, 92.00099),
    ],
    ids=["keep", "wls-plain"],
)
def test_a_plain_fit_gives_its_released_numbers(choices, vm_pu, va_deg, objective):
    estimate = estimator(**choices).estimate(noisy(readings()[1])).estimate
    found = (estimate.vm_pu[2], estimate.va_deg[2], estimate.objective)
    assert found == pytest.approx((vm_pu, va_deg, objective), rel=1e-5)


def test_plan_to_drop_leverage_points():
    rows = estimator(model="dc", policy="drop-all", solver="interior").analyse().rows
    assert "drop" in {row.action for row in rows if row.leverage}


def test_estimate_from_packed_phasors():
    case = CASES / "ieee14-pmu"
    phasors = estimator(case / "meters.csv", model="pmu", policy="keep")
    snapshot = phasors.meters.pack(next(lavgrid.read_snapshots(case / "snapshots.jsonl")))
    assert snapshot.packed.meter_order == phasors.meters.order
    np.testing.assert_allclose(phasors.estimate(snapshot).estimate.vm_pu, TRUTH["vm_pu"], atol=1e-6)


def test_read_margins_and_check_their_proofs(default):
    rows = default.analyse().rows
    assert {row.id: row.margin for row in rows} == pytest.approx(EXPECTED["margins"], abs=1e-5)
    assert [row.id for row in rows if row.critical] == EXPECTED["critical"]
    assert advice.explain(default, "Pi3").margin == pytest.approx(0.708114, abs=1e-5)
    proof = methods.prove(default)
    assert methods.check_certificate(proof.matrix, proof.certificates["Pi4"], proof.exact_rows)


def test_judge_a_matrix():
    matrix, expected = read_matrix(MATRIX), expected_of("three-bus")
    margins = [row.margin for row in lavgrid.analyse_matrix(matrix).rows]
    assert margins == pytest.approx(expected["margins"], abs=1e-5)
    rows = methods.find_leverage(matrix, "projection").rows
    assert [row.id for row in rows if row.leverage] == expected["projection_flags"]


def test_simulate_an_outage_and_estimate_it():
    network = lavgrid.read_network("ieee14")
    meters = simulation.place_meters(network, "pmu")
    frame = next(iter(simulation.Simulator(meters, simulation.Scenario(open=("2-4",)), seed=3)))
    result = lavgrid.Estimator(network, meters, estimator="wls").estimate(frame.snapshot)
    assert result.configuration.switching.open == ("2-4",)
    np.testing.assert_allclose(result.estimate.vm_pu, abs(frame.voltage), atol=0.003)


def test_catch_faulty_input(tmp_path):
    path = tmp_path / "meters.csv"
    path.write_text("id,kind,bus,sigma\nV1,vm,1,0.01\nV99,vm,99,0.01\n")
    with pytest.raises(lavgrid.InputError) as caught:
        estimator(path)
    assert [(f.file, f.line, f.field) for f in caught.value.faults] == [(str(path), 3, "bus")]
