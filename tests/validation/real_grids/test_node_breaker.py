"""Estimates on node-breaker models, from noisy readings of pypowsybl's load flow."""

import re
from dataclasses import replace
from itertools import product

import numpy as np
import pypowsybl
import pytest
from pypowsybl.loadflow import ComponentStatus

from lavgrid import Estimator, Meter, Snapshot, Switching, read_network
from support.substations import SIGMA_MW, Model, ieee14, with_substations


@pytest.fixture(scope="module")
def model():
    return ieee14()


@pytest.fixture(scope="module")
def estimator(model):
    return Estimator(model.network, model.meters(), zero_injection="auto", lookback=0)


def estimate(estimator, model, truly, reported=None, uncertain=()):
    assert model.solve(*truly)
    switching = model.switching(*(truly if reported is None else reported))
    snapshot = Snapshot(
        model.readings(np.random.default_rng(0)), replace(switching, uncertain=uncertain)
    )
    return estimator.estimate(snapshot, wait=False, flows=True)


@pytest.mark.parametrize(("case", "switchings", "share"), [("118", 3, 1.0), ("14", 8, 0.6)])
def test_random_switchings_are_estimated_within_their_error_bars(case, switchings, share):
    model = Model(with_substations(getattr(pypowsybl.network, f"create_ieee{case}")()))
    rng, errors = np.random.default_rng(0), []
    places = [
        place for place in dict.fromkeys(m.id[1:] for m in model.meters()) if rng.random() < share
    ]
    estimator = Estimator(
        model.network, [m for m in model.meters() if m.id[1:] in places], lookback=0
    )
    while len(errors) < switchings:
        if model.solve(*(toggled := model.random_toggles(rng, int(case) // 7))):
            snapshot = Snapshot(model.readings(rng), model.switching(*toggled))
            result = estimator.estimate(snapshot, wait=False, flows=True)
            assert (result.flags.bad, result.flags.suspect_branches) == ((), ())
            errors.append(model.errors_in_sigmas(result))
    errors = np.concatenate(errors)
    assert np.isnan(errors).mean() <= (1 - share) / 2
    assert np.nanmax(abs(errors)) < 4.5
    assert 0.7 < np.sqrt(np.nanmean(errors**2)) < 1.3


def test_a_bay_that_changes_busbars_keeps_the_analysis(model, estimator):
    report = estimator.analyse()
    result = estimate(estimator, model, ["L1-2-1_B1_D1", "L1-2-1_B1_D2", "B4_0B_CB"])
    assert (result.flags.topology, result.flags.analysis) == (report.topology, "current")


def test_busbar_meters_read_their_own_devices_while_the_coupler_is_closed(model):
    on_bar = {"B2_BAR1": ["B2-G", "B2-L2"], "B2_BAR2": ["B2-L1"]}
    sums = [Meter(f"{kind} {bar}", kind, bar, SIGMA_MW) for bar in on_bar for kind in "pq"]
    meters = [m for m in model.meters() if not m.id.endswith(("B2-G", "B2-L1"))]
    estimator = Estimator(model.network, meters + sums, lookback=0)
    fingerprints = set()
    for toggled in ([], ["B2-L2_D1", "B2-L2_D2"]):
        assert model.solve(*toggled)
        values = model.readings()
        for meter in sums:
            values[meter.id] = sum(values[f"{meter.kind} {name}"] for name in on_bar[meter.bus])
        result = estimator.estimate(Snapshot(values, model.switching(*toggled)), wait=False)
        assert result.estimate.chi_square == pytest.approx(0, abs=1e-6)
        assert result.flags.bad == ()
        assert abs(result.residuals.sigmas[-4:]).max() < 1e-3
        fingerprints.add(result.flags.topology)
        on_bar["B2_BAR2"].append(on_bar["B2_BAR1"].pop())
    assert len(fingerprints) == 2


def test_a_lines_voltmeter_is_not_blamed_behind_an_open_breaker(model):
    voltmeter = Meter("VT", "vm", "", 0.002, equipment="L2-3-1", side=1)
    estimator = Estimator(model.network, [*model.meters(), voltmeter], lookback=0)
    for toggled, bad in ([], ["VT"]), (["L2-3-1_B2_CB"], []):
        assert model.solve(*toggled)
        snapshot = Snapshot(model.readings() | {"VT": 0.9}, model.switching(*toggled))
        flags = estimator.estimate(snapshot, wait=False).flags
        assert ([each.id for each in flags.bad], flags.suspect_branches) == (bad, ())


WRONG = [
    (["L2-3-1_B2_CB"], []),
    ([], ["L2-3-1_B2_CB"]),
    ([], ["L2-3-1_B2_CB", "L2-3-1_B3_CB"]),
    (["B2_COUPLER_CB"], []),
    ([], ["B2_COUPLER_CB"]),
    ([], ["B3-L1_CB"]),
    (["B9-SH_CB"], []),
    (["B4_0B_CB", "B4_0A_CB"], ["B4_0B_CB"]),
    (["B2_COUPLER_CB", "B2-L1_D1", "B2-L1_D2"], ["B2_COUPLER_CB"]),
]


@pytest.mark.parametrize(("truly", "reported"), WRONG)
def test_a_wrong_switch_is_suspected(model, estimator, truly, reported):
    result = estimate(estimator, model, truly, reported)
    assert {*truly} ^ {*reported} <= {*result.flags.suspect_branches}
    assert result.estimate.quality == "doubtful"


@pytest.mark.parametrize(("truly", "reported"), WRONG)
def test_an_uncertain_switch_is_decided_from_the_readings(model, estimator, truly, reported):
    wrong = sorted({*truly} ^ {*reported})
    result = estimate(estimator, model, truly, reported, (*wrong, "L6-13-1_B6_CB"))
    assert (sorted(result.flags.overruled), result.flags.assumed_branches) == (wrong, ())
    assert result.estimate.quality == "good"
    assert abs(model.errors_in_sigmas(result)).max() < 4.5


def test_a_switch_that_the_readings_cannot_see_is_assumed_only_if_it_matters(model, estimator):
    result = estimate(estimator, model, ["B3-L1_CB"], uncertain=("B3-L1_CB", "B4_0B_CB"))
    assert (result.flags.assumed_branches, result.estimate.quality) == (("B3-L1_CB",), "degraded")
    assert "B3-L1_CB is assumed" in result.estimate.reasons[0]


@pytest.mark.parametrize(("truly", "suspected"), [([], True), (["L2-3-1_B2_CB"], False)])
def test_one_reading_behind_an_open_switch_counts_unless_others_refute_it(model, truly, suspected):
    at_buses = [m for m in model.meters() if m.kind == "vm" or m.side == 1]
    meters = [m for m in at_buses if m.id != "q1 L2-3-1"]
    assert model.solve(*truly)
    values = model.readings(np.random.default_rng(0)) | ({"p1 L2-3-1": 73.2} if truly else {})
    snapshot = Snapshot(values, model.switching("L2-3-1_B2_CB"))
    flags = Estimator(model.network, meters).estimate(snapshot, wait=False).flags
    assert ("L2-3-1_B2_CB" in flags.suspect_branches) == suspected


def test_with_every_switch_of_a_substation_uncertain_the_estimate_is_right(model, estimator):
    uncertain = tuple(name for name in model.filed.index if re.match("B5[_-]|.*_B5_", name))
    result = estimate(estimator, model, ["L2-5-1_B5_CB"], [], uncertain)
    assert result.flags.overruled == ("L2-5-1_B5_CB",)
    assert result.estimate.quality != "doubtful"
    assert abs(model.errors_in_sigmas(result)).max() < 4.5


def test_each_switch_of_a_raw_substation_does_what_it_does_in_pypowsybl(shared_data):
    path = shared_data / "powsybl" / "IEEE_14_bus_nodeBreaker_rev35.raw"
    grid, network = pypowsybl.network.load(path), read_network(path, node_breaker=True)
    ends = list(product(grid.get_branches().index.str.strip(), "pq", (1, 2)))
    meters = [Meter(str(end), end[1], "", 0.01, equipment=end[0], side=end[2]) for end in ends]
    estimator, moved = Estimator(network, meters, lookback=0), set()
    for switch in grid.get_switches().query("not open").index:
        grid.update_switches(id=switch, open=True)
        if pypowsybl.loadflow.run_ac(grid)[0].status == ComponentStatus.CONVERGED:
            flows = grid.get_branches().rename(index=str.strip).fillna(0)
            values = {str(end): flows.at[end[0], f"{end[1]}{end[2]}"] for end in ends}
            result = estimator.estimate(Snapshot(values, Switching((switch.strip(),))), wait=False)
            assert (result.estimate.status, result.flags.bad) == ("ok", ()), switch
            assert result.estimate.chi_square < 1e-3, switch
            moved.add(result.flags.topology)
        grid.update_switches(id=switch, open=False)
    assert len(moved) > 5
