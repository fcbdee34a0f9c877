"""Mistakes in the field that could pass for a good estimate."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Estimator, Meters, read_meters, read_network
from lavgrid.advice import advise, explain
from lavgrid.methods import compare_methods, find_leverage
from lavgrid.simulation import Scenario, Simulator, place_meters
from support.commands import CASES
from support.field import voltages

NETWORK = read_network("ieee14")
PAPER = read_meters(CASES / "ieee14-paper" / "meters.csv", NETWORK)


def with_ammeters(sigma):
    flows = (meter for meter in PAPER if meter.kind == "p" and meter.to_bus)
    added = (replace(meter, id=f"I{meter.id}", kind="im", sigma=sigma) for meter in flows)
    return Meters(NETWORK, [*PAPER, *added])


def clean_frame(meters):
    return Simulator(meters, Scenario(noise=0, load_swing=0)).step()


@pytest.mark.parametrize("sigma", [0.005, 0.0005])
def test_an_ammeter_does_not_vouch_for_a_reversed_meter_and_is_itself_outvoted(sigma):
    meters = with_ammeters(sigma)
    frame, report = clean_frame(meters), Estimator(NETWORK, meters).analyse()
    protected = [meter for meter, row in zip(meters, report.rows, strict=True) if not row.exposed]
    # Powers of 1 MW cannot outvote an ammeter twenty times as precise. Refinement still finds it.
    assert {meter.kind for meter in protected} - {"vm"} == {"p", "q", *["im"] * (sigma == 0.005)}
    for meter in (meter for meter in protected if meter.kind != "vm"):
        assert error_with(meters, report, frame, meter, "off")[0] < 1e-4, meter.id
    for meter in (meter for meter in meters if meter.kind == "im"):
        if frame.snapshot.values[meter.id] > 0.3:
            error, flags = error_with(meters, report, frame, meter, "on")
            assert error < 1e-4 or any(meter.id in group for group in flags.ambiguous), meter.id


def error_with(meters, report, frame, meter, refine):
    """Of a first snapshot, with nothing to track from, in which one meter is reversed or high."""
    values = dict(frame.snapshot.values)
    values[meter.id] *= 1.5 if meter.kind == "im" else -1
    estimator = Estimator(NETWORK, meters, refine=refine)
    estimator.adopt(report)
    result = estimator.estimate(replace(frame.snapshot, values=values))
    return abs(voltages(result.estimate) - frame.voltage).max(), result.flags


def test_ammeters_change_no_other_meters_margin_in_any_method():
    without, estimator = Estimator(NETWORK, PAPER), Estimator(NETWORK, with_ammeters(0.005))
    margins = [row.margin for row in without.analyse().rows]
    assert [row.margin for row in estimator.analyse().rows][:44] == pytest.approx(margins)
    hats = [[row.statistic for row in find_leverage(e, "hat").rows] for e in (without, estimator)]
    assert hats[1][:44] == pytest.approx(hats[0])
    assert explain(estimator, "Pf5-4").margin == pytest.approx(margins[PAPER.index["Pf5-4"]])
    assert advise(estimator.meters).after.exposed == ()


@pytest.mark.parametrize("placement", ["scada", "pmu"])
@pytest.mark.parametrize("factor", [3**0.5, 3**-0.5])
def test_voltages_that_are_all_off_by_root_three_give_no_estimate(placement, factor, caplog):
    meters = place_meters(NETWORK, placement)
    snapshot = clean_frame(meters).snapshot
    voltages = [replace(m, scale=factor, sigma=m.sigma / 10) for m in meters if m.kind[0] == "v"]
    wrong = [*voltages, *(meter for meter in meters if meter.kind[0] != "v")]
    estimate = Estimator(NETWORK, wrong).estimate(snapshot, wait=False).estimate
    assert estimate.status == "not_converged"
    assert np.isnan(estimate.vm_pu).all()
    assert "units" in caplog.text


def test_methods_and_advice_see_added_zero_injections_as_they_see_given_ones():
    zeros = [replace(PAPER[0], id=kind, kind=kind, bus="7", sigma=0) for kind in "pq"]
    star = replace(NETWORK, buses=replace(NETWORK.buses, internal=(6,)))
    given, added = Estimator(NETWORK, [*PAPER, *zeros]), Estimator(star, PAPER)
    for method in ("exact", "hat", "partition"):
        expected = [row.leverage for row in find_leverage(given, method).rows[:44]]
        assert [row.leverage for row in find_leverage(added, method).rows] == expected
    assert explain(added, "Pi4").margin == pytest.approx(explain(given, "Pi4").margin)
    assert explain(added, "Pi4").margin > 0
    few = Estimator(star, list(PAPER)[:2])
    assert [trial.id for trial in compare_methods(few).trials] == list(PAPER.ids[:2])
    advice = advise(added.meters)
    assert advice.after.exposed == ()
    assert all(meter.bus != "7" for proposal in advice.proposals for meter in proposal.meters)
