"""The sweeps of the joint test against dense refits, and its answer against trying every set."""

from itertools import combinations

import numpy as np
import pytest

from lavgrid.bad_data import explanation as module
from lavgrid.bad_data.explanation import Explanation
from lavgrid.bad_data.joint_test import best_explanation

PRICE = 22.0


def case(seed, parts, meters=14, states=5):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((parts * meters, parts * states))
    z = rng.standard_normal(len(a))
    z.reshape(meters, parts)[rng.choice(meters, 2, replace=False)] += rng.uniform(
        20, 60, (2, parts)
    )
    s = np.eye(len(a)) - a @ np.linalg.pinv(a)
    nobody = np.zeros(meters, bool)
    start = Explanation(
        np.arange(meters), parts, s, s @ z, nobody, np.full(meters, PRICE), np.full(meters, -1)
    )

    def cost(bad):
        kept = ~np.repeat(np.isin(np.arange(meters), bad), parts)
        return np.linalg.lstsq(a[kept], z[kept])[1][0] + PRICE * len(bad)

    return start, cost, rng


@pytest.mark.parametrize("whole_sweeps", [True, False])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("seed", range(4))
def test_each_move_costs_what_a_refit_says(seed, parts, whole_sweeps, monkeypatch):
    monkeypatch.setattr(module, "WHOLE_SWEEP_ROWS", 1000 * whole_sweeps)
    explanation, cost, rng = case(seed, parts)
    for meter in rng.integers(5, size=12).tolist():
        explanation.move(meter, explanation.changes()[meter])
        expected = cost(np.flatnonzero(explanation.bad)) - cost([])
        assert explanation.cost == pytest.approx(expected, abs=1e-6 if whole_sweeps else 1)


@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.parametrize("seed", range(10))
def test_the_search_finds_the_cheapest_of_all_small_sets(seed, parts):
    explanation, cost, _ = case(seed, parts)
    explanation.descend()
    best_explanation(explanation, np.zeros(14, bool))
    cheapest = min((s for size in range(4) for s in combinations(range(14), size)), key=cost)
    assert tuple(np.flatnonzero(explanation.bad)) == cheapest


def test_a_pivot_that_round_off_has_made_negative_counts_as_no_redundancy():
    k, r = np.array([[-1e-3, 0.01], [0.01, 0.5]]), np.array([1.0, 0.0])
    believed, price = np.zeros(2, bool), np.full(2, PRICE)
    explanation = Explanation(np.arange(2), 1, k.copy(), r, believed, price, np.full(2, -1))
    explanation.descend()
    assert not explanation.bad.any()
    assert (explanation.k == k).all()


def test_partial_sweeps_stay_accurate_while_suspects_that_were_all_needed_come_back(monkeypatch):
    """After a step of the load, many neighbouring meters are suspects at once."""
    rng, states = np.random.default_rng(0), 60
    a = np.zeros((3 * states, states))
    for row in range(len(a)):
        a[row, [row // 3, min(row // 3 + 1, states - 1)]] = rng.uniform(0.5, 2, 2) * [1, -1]
    a[::15] = np.eye(states)[::5]
    bad = (np.arange(len(a)) // 18) % 2 == 0
    weights = np.where(bad, module.TRACE_VARIANCE, 1.0)
    k = np.diag(1.0 - 2 * bad) - a @ np.linalg.solve(a.T @ (weights[:, None] * a), a.T)

    def swept():
        every, ones = np.arange(len(a)), np.ones(len(a))
        made = Explanation(every, 1, k.copy(), ones.copy(), bad.copy(), ones, np.full(len(a), -1))
        for candidate in np.flatnonzero(bad).tolist():
            made.move(candidate, 0.0)
        return made.k

    partly = swept()
    monkeypatch.setattr(module, "WHOLE_SWEEP_ROWS", len(a))
    assert partly == pytest.approx(swept(), abs=2e-3)
