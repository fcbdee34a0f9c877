"""A wrong tap or reactance in the network file, with PYPOWER's readings of the real grid."""

import numpy as np
import pytest

from support.real_grids import TAP, X, estimator_of, load, truth_of


def results(column, factor, branches, share):
    case, rng = load("case118"), np.random.default_rng(0)
    meters = truth_of(case).only(lambda _: rng.random() < share)
    estimator = estimator_of(case, meters, solver="interior", lookback=0)
    kept = {meter.id for meter in meters.meters}
    for branch in branches:
        table = case["branch"].copy()
        table[branch, column] *= factor
        truth = truth_of({**case, "branch": table}).only(lambda meter: meter.id in kept)
        result = estimator.estimate(truth.snapshot(noise=1, rng=rng), wait=False)
        yield estimator.network.branch_names[branch], result


def bad_places(result):
    """P and Q of one place are taken for one failed device."""
    return {bad.id.lstrip("pq") for bad in result.flags.bad}


TRANSFORMERS = np.flatnonzero(load("case118")["branch"][:, TAP])


@pytest.mark.parametrize("share", [1.0, 0.6])
@pytest.mark.parametrize(
    ("column", "factor", "branches"),
    [(TAP, 1.025, TRANSFORMERS), (TAP, 0.95, TRANSFORMERS), (X, 1.5, range(0, 186, 5))],
    ids=["tap up", "tap down", "reactance"],
)
def test_sound_meters_are_not_blamed_by_an_estimate_that_calls_itself_good(
    column, factor, branches, share
):
    blaming = [
        (name, r) for name, r in results(column, factor, branches, share) if len(bad_places(r)) > 1
    ]
    assert len(blaming) >= 3
    assert {result.estimate.quality for _, result in blaming} == {"doubtful"}
    named = [
        set(name.split("#")[0].split("-")[:2]) <= set(result.flags.doubtful_buses)
        and any(f"of branch {name} would" in reason for reason in result.estimate.reasons)
        for name, result in blaming
    ]
    assert np.mean(named) >= 0.7


def test_unrelated_bad_meters_cast_no_doubt_on_a_branch():
    case, rng = load("case118"), np.random.default_rng(1)
    truth = truth_of(case)
    estimator = estimator_of(case, truth, solver="interior", lookback=0)
    for _ in range(15):
        wrong = rng.choice([meter.id for meter in truth.meters], 30, replace=False)
        errors = {name: rng.choice([-1, 1]) * rng.uniform(20, 60) for name in wrong}
        estimate = estimator.estimate(truth.snapshot(errors, 1, rng), wait=False).estimate
        assert not any("wrong tap" in reason for reason in estimate.reasons)
