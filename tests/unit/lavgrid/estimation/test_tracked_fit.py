"""`fast` gives what `interior` does, and runs LAV when the previous frame is of no help."""

import sys
from dataclasses import replace
from datetime import timedelta
from itertools import islice

import numpy as np
import pytest

from lavgrid import Configuration, Estimator, Meters, Snapshot, read_meters, read_network
from lavgrid.estimator import system_of
from lavgrid.robustness import study_robustness
from lavgrid.robustness.streams import stream
from lavgrid.simulation import Scenario, Simulator, place_meters
from support.field import CASES, matpower_network


def placed(case="case30", placement="scada"):
    return place_meters(matpower_network(case), placement)


def estimator(meters, solver="fast", **options):
    made = Estimator(meters.network, meters, solver=solver, **options)
    return lambda snapshot: made.estimate(snapshot, wait=False)


def assert_same(ours, reference):
    assert {bad.id for bad in ours.flags.bad} == {bad.id for bad in reference.flags.bad}
    assert ours.estimate.quality == reference.estimate.quality
    for values, bars in (("vm_pu", "vm_sd_pu"), ("va_deg", "va_sd_deg")):
        (own, other), sd = (
            (getattr(r.estimate, values) for r in (ours, reference)),
            getattr(reference.estimate, bars),
        )
        assert not (abs(own - other) > 0.02 * sd + 1e-9).any()
    # Each takes its bars where it last linearised, which matters a little at barely metered buses.
    known = reference.estimate.va_sd_deg > 0
    ratios = ours.estimate.va_sd_deg[known] / reference.estimate.va_sd_deg[known]
    assert np.median(abs(ratios - 1)) < 0.02


def with_angle_sigmas(meters):
    return Meters(meters.network, [replace(meter, sigma_angle=0.004) for meter in meters])


@pytest.mark.parametrize(
    ("meters", "options"),
    [
        (placed, {}),
        (lambda: placed("case57", "thin"), {}),
        (placed, {"zero_injection": "auto"}),
        (placed, {"model": "dc"}),
        (lambda: placed(placement="pmu"), {}),
        (lambda: with_angle_sigmas(placed(placement="pmu")), {}),
    ],
    ids=["scada", "thin", "exact", "dc", "pmu", "sigma_angle"],
)
def test_it_gives_what_interior_does_and_seldom_needs_lav(meters, options):
    meters = meters()
    fast, interior = (estimator(meters, solver, **options) for solver in ("fast", "interior"))
    system = system_of(
        Estimator(meters.network, meters, model=options.get("model", "auto")), Configuration()
    )
    made = stream(
        "3%-lasting", system.model, np.flatnonzero(system.active), np.random.default_rng(3)
    )
    results = []
    for frame in islice(made, 24):
        snapshot = Snapshot(meters.readings(frame.z), time=frame.time)
        results.append(fast(snapshot))
        assert_same(results[-1], interior(snapshot))
    assert any(result.flags.bad for result in results)
    assert results[0].estimate.iterations
    assert sum(result.estimate.iterations > 0 for result in results) <= len(results) / 4


def test_phasors_that_turn_together_need_no_lav():
    meters = placed(placement="pmu")
    fast, simulator = estimator(meters), Simulator(meters)
    for number in range(6):
        frame = simulator.step(errors={meters.ids[7]: 30.0} if number > 1 else {})
        values = {
            name: (size, angle + 50 * number)
            for name, (size, angle) in frame.snapshot.values.items()
        }
        result = fast(replace(frame.snapshot, values=values))
        found = result.estimate.vm_pu * np.exp(
            1j * np.radians(result.estimate.va_deg - 50 * number)
        )
        assert (abs(found - frame.voltage) < 6 * result.estimate.vm_sd_pu).all()
        assert (result.estimate.iterations == 0) == (number > 0)
        assert tuple(bad.id for bad in result.flags.bad) == frame.gross


def test_meters_that_drop_out_need_no_lav():
    meters = placed()
    fast, interior = estimator(meters), estimator(meters, "interior")
    frames = Simulator(meters, Scenario(missing_share=0.05, gross_share=0.01))
    for number, frame in enumerate(islice(frames, 12)):
        assert_same(result := fast(frame.snapshot), interior(frame.snapshot))
        assert (result.estimate.iterations == 0) == (number > 0)


def test_lav_runs_after_a_switching_a_gap_or_a_frame_that_did_not_fit():
    meters = placed()
    fast, simulator, branch = estimator(meters), Simulator(meters), meters.network.branch_names[4]

    def ran(snapshot):
        return fast(snapshot).estimate.iterations > 0

    assert [ran(simulator.step().snapshot) for _ in range(2)] == [True, False]
    assert [ran(simulator.step(open=(branch,)).snapshot) for _ in range(2)] == [True, False]
    late = simulator.step(open=(branch,)).snapshot
    assert ran(replace(late, time=late.time + timedelta(hours=1)))
    noisy = Simulator(meters, Scenario(noise=2.0), grid="noisy")
    assert all(ran(frame.snapshot) for frame in islice(noisy, 3))


@pytest.mark.parametrize("options", [{"refine": "off"}, {"policy": "keep"}, {"lookback": 0}])
def test_without_refinement_or_lookback_it_is_interior(options):
    meters = placed()
    fast, interior = (estimator(meters, solver, **options) for solver in ("fast", "interior"))
    for frame in islice(Simulator(meters), 3):
        ours, reference = fast(frame.snapshot).estimate, interior(frame.snapshot).estimate
        assert (ours.iterations, ours.objective) == (reference.iterations, reference.objective)


def test_it_works_without_numba(monkeypatch):
    meters = placed()
    compiled = estimator(meters)
    monkeypatch.setitem(sys.modules, "numba", None)
    portable = estimator(meters)
    for frame in islice(Simulator(meters, Scenario(gross_share=0.02)), 5):
        assert_same(result := portable(frame.snapshot), compiled(frame.snapshot))
    assert result.estimate.iterations == 0


def test_a_real_step_at_a_barely_checked_meter_is_not_taken_for_a_fault():
    """Without that meter the AC fit wanders far off, and from there the meter looks bad."""
    meters = read_meters(CASES / "ieee14-paper/meters.csv", read_network("ieee14"))
    options = {"methods": ["default"], "streams": ["load-steps"], "noise_free": False}
    (score,) = study_robustness(meters, seed=10, trials=80, solver="fast", **options).streams
    assert score.misled == 0
