"""Thinly metered grids, whose AC problem has optima besides the true state."""

import numpy as np
import pytest

from lavgrid import Snapshot
from support.field import SCADA, field
from support.real_grids import errors, estimator_of, load


def some_meters(kinds, share, seed):
    rng = np.random.default_rng(seed)
    return field(load(), kinds).only(lambda _: rng.random() < share)


@pytest.mark.parametrize("seed", [2, 5, 10])
def test_ammeters_do_not_hold_clean_snapshots_at_a_reversed_flow(seed):
    truth, rng = some_meters((*SCADA, "im"), 0.7, seed), np.random.default_rng(seed)
    estimator = estimator_of(load(), truth, solver="interior")
    for share in (0.3, 0.6) * 6:
        values = {name: value for name, value in truth.values.items() if rng.random() < share}
        estimate = estimator.estimate(Snapshot(values), wait=False).estimate
        assert estimate.status != "not_converged"
        assert not (errors(estimate, truth.voltage) > 1e-4).any()


@pytest.mark.parametrize(
    ("kinds", "seed", "wrong"),
    [(SCADA, 9, "q12"), (SCADA, 11, "q1-2"), ((*SCADA, "im"), 0, "q11-6")],
)
def test_one_gross_error_does_not_drag_the_interior_solver_away(kinds, seed, wrong):
    truth = some_meters(kinds, 0.5, seed)
    estimator = estimator_of(load(), truth, solver="interior")
    estimator.estimate(truth.snapshot())
    result = estimator.estimate(truth.snapshot({wrong: 200}))
    assert [bad.id for bad in result.flags.bad] == [wrong]
    assert np.nanmax(errors(result.estimate, truth.voltage)) < 1e-4
