"""A wrong breaker status is named, and bad meters are not taken for one."""

import numpy as np
import pytest

from lavgrid import Switching
from lavgrid.bad_data import misfits, topology_errors
from support.real_grids import (
    each_estimator,
    each_model,
    estimator_of,
    load,
    opened,
    reading,
    truth_of,
    without_bus,
)


@each_model
@each_estimator
@pytest.mark.parametrize(("ends", "metered"), [((2, 4), True), ((5, 6), False)])
def test_both_kinds_of_wrong_status_are_named(model, method, metered, ends):
    def kept(meter):
        return metered or {meter.bus, meter.to_bus} != set(map(str, ends))

    name, rng = "{}-{}".format(*ends), np.random.default_rng(0)
    closed, is_open = (truth_of(c, model).only(kept) for c in (load(), opened(load(), ends)))
    estimator = estimator_of(load(), closed, model, method)
    for truth, reported in ((is_open, Switching()), (closed, Switching(open=(name,)))):
        snapshot = truth.snapshot(noise=1, rng=rng, switching=reported)
        assert estimator.estimate(snapshot, wait=False).flags.suspect_branches == (name,)


@each_estimator
@pytest.mark.parametrize("model", ["ac", "pmu"])
def test_a_dead_end_that_has_tripped_unreported_is_named(model, method):
    truth = without_bus(8, [(7, 8)], model)
    result = estimator_of(load(), truth, model, method).estimate(truth.snapshot(), wait=False)
    assert result.flags.suspect_branches == ("7-8",)


def test_two_wrong_statuses_and_a_bad_meter_at_once():
    case = load("case57")
    truth = truth_of(opened(case, (1, 15)))
    snapshot = truth.snapshot(
        {"q30": 40}, 1, np.random.default_rng(0), switching=Switching(("6-8",))
    )
    flags = estimator_of(case, truth).estimate(snapshot, wait=False).flags
    assert sorted(flags.suspect_branches) == ["1-15", "6-8"]


@each_model
def test_stale_readings_on_an_open_branch_do_not_make_it_suspect(model):
    truth, before = truth_of(opened(load(), (2, 4)), model), truth_of(load(), model)
    stale = {m.id: before.values[m.id] for m in truth.meters if {m.bus, m.to_bus} == {"2", "4"}}
    snapshot = reading(truth, **stale).snapshot(switching=Switching(open=("2-4",)))
    flags = estimator_of(load(), truth, model).estimate(snapshot, wait=False).flags
    assert (flags.bad, flags.suspect_branches) == ((), ())


def test_scattered_bad_data_names_no_branch_and_costs_no_fit(monkeypatch):
    monkeypatch.setattr(misfits, "fit_lav", lambda *_: pytest.fail("a branch was tried"))
    case, rng = load("case57"), np.random.default_rng(0)
    truth = truth_of(case)
    estimator = estimator_of(case, truth)
    for _ in range(4):
        errors = dict.fromkeys(rng.choice(list(truth.values), 4), 30)
        flags = estimator.estimate(truth.snapshot(errors, 1, rng), wait=False).flags
        assert flags.bad
        assert flags.suspect_branches == ()


def test_the_search_leaves_no_trace_in_later_estimates(monkeypatch):
    wrong, right = truth_of(opened(load(), (2, 4))), truth_of(load())
    snapshots = [wrong.snapshot(), right.snapshot(noise=1, rng=np.random.default_rng(0))]

    def run():
        estimator = estimator_of(load(), right, cache_size=1)
        first, second = map(estimator.estimate, snapshots)
        assert estimator.is_analysed(first.estimate.topology)
        return first.flags.suspect_branches, second.estimate.va_deg.tolist()

    searched = run()
    monkeypatch.setattr(topology_errors, "MOST_FITS", 0)
    assert searched[0] == ("2-4",)
    assert run() == ((), searched[1])
