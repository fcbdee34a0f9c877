"""Statuses, flags, tracking and the cache."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Configuration, Estimator, InputError, Snapshot, Switching
from lavgrid.numerics.cache import Cache
from lavgrid.solvers import lav
from support.field import Field, field, matpower_network, reference_case, voltages


@pytest.fixture
def paper():
    network, meters, snapshots = reference_case("ieee14-paper")
    truth = Field(list(meters), dict(snapshots[0].values), field("case14").voltage)
    return Estimator(network, meters), truth


def test_missing_and_unknown_meters_cost_nothing_else(paper):
    estimator, truth = paper
    values = {**truth.values, "Pf2-3": None, "Qf1-2": 1e300, "other": 1.0}
    del values["Pf12-13"]
    result = estimator.estimate(Snapshot(values, invalid=("Qf13-14",)))
    assert result.flags.missing == ("Pf2-3", "Qf1-2", "Pf12-13", "Qf13-14")
    assert result.flags.unknown == ("other",)
    np.testing.assert_allclose(voltages(result.estimate), truth.voltage, atol=1e-8)


def test_a_dropped_meter_is_still_checked(paper):
    estimator, truth = paper
    flags = estimator.estimate(truth.snapshot({"Pi12": 20})).flags
    assert "Pi12" in flags.dropped
    assert [(bad.id, round(bad.sigmas)) for bad in flags.bad] == [("Pi12", 20)]


def test_tamed_leverage_points_raise_no_alarm_under_noise(paper):
    estimator, truth = paper
    rng = np.random.default_rng(0)
    for _ in range(60):
        result = estimator.estimate(truth.snapshot(noise=1, rng=rng))
        assert (result.estimate.status, result.flags.bad) == ("ok", ())


def test_not_converging_is_a_status_without_numbers(paper, monkeypatch):
    estimator, truth = paper
    monkeypatch.setattr(lav, "MAX_ITERATIONS", 0)
    estimate = estimator.estimate(truth.snapshot()).estimate
    assert (estimate.status, estimate.objective) == ("not_converged", None)
    assert np.isnan([estimate.vm_pu, estimate.va_deg]).all()


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_raises_nothing_and_does_not_spoil_the_next_snapshot(paper, seed):
    estimator, truth = paper
    rng = np.random.default_rng(seed)
    errors = {
        name: rng.normal(0, 10.0 ** (1 + seed % 3)) for name in truth.values if name[0] != "V"
    }
    result = estimator.estimate(truth.snapshot(errors if seed < 3 else {"Pi4": errors["Pi4"]}))
    if seed < 3:
        assert result.estimate.status == "not_converged" or result.flags.bad
    else:
        assert "Pi4" in result.flags.critical
    after = estimator.estimate(truth.snapshot()).estimate
    np.testing.assert_allclose(voltages(after), truth.voltage, atol=1e-8)


def test_tracking_starts_from_the_last_estimate(paper):
    estimator, truth = paper
    first, second = (estimator.estimate(truth.snapshot()).estimate for _ in range(2))
    assert (first.iterations > 2, second.iterations) == (True, 1)


def test_a_configuration_is_analysed_once_however_it_is_spelled(paper):
    estimator, _ = paper
    opened = estimator.analyse(Configuration(Switching(open=("2-5",))))
    closed = estimator.analyse()
    assert (opened.open, closed.open) == (("2-5",), ())
    assert opened.topology != closed.topology
    respelled = Configuration(Switching(open=("5-2-1",), closed=("1-2",)), missing=("Pf2-5",))
    assert estimator.analyse(respelled) is opened


def test_the_cache_of_plans_is_bounded():
    truth = field("case9")
    estimator = Estimator(matpower_network("case9"), truth.meters, policy="keep", cache_size=3)
    reports = [estimator.analyse(Configuration(missing=(m.id,))) for m in truth.meters[:6]]
    assert [estimator.is_analysed(report.topology) for report in reports] == [False] * 3 + [
        True
    ] * 3


def test_passers_by_do_not_push_the_regulars_out_of_a_cache():
    cache = Cache(8)
    for key in ["usual", "usual", "other", "other", *map(str, range(100))]:
        cache.fetch(key, object)
    assert (len(cache), "usual" in cache, "other" in cache) == (8, True, True)


def test_a_snapshot_that_does_not_fit_is_an_input_error(paper):
    estimator, truth = paper
    with pytest.raises(InputError, match="field open: the network has no branch '1-14'"):
        estimator.estimate(replace(truth.snapshot(), switching=Switching(open=("1-14",))))


@pytest.mark.parametrize("option", [{"model": "pmu"}, {"policy": "x"}, {"cache_size": 0}])
def test_an_unusable_option_is_named(option):
    with pytest.raises(InputError, match=f"field {next(iter(option))}"):
        Estimator(*reference_case("ieee14-paper")[:2], **option)


def test_an_earlier_snapshot_does_not_decide_which_meters_report():
    """Meters on an open branch are no part of a configuration, so both snapshots have one."""
    truth, opened = field("case14"), Switching(open=("2-3",))
    meters = [m for m in truth.meters if m.kind == "vm" or m.to_bus]
    on_it = tuple(m.id for m in meters if {m.bus, m.to_bus} == {"2", "3"})
    flowing = Snapshot({m.id: truth.values[m.id] for m in meters}, opened)
    fresh, used = (Estimator(matpower_network("case14"), meters) for _ in range(2))
    assert used.estimate(replace(flowing, invalid=on_it)).configuration.missing == on_it
    for estimator in (fresh, used):
        result = estimator.estimate(flowing)
        assert (result.flags.suspect_branches, result.configuration.missing) == (("2-3",), ())
