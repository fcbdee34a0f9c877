"""A reanalysis gives the plan of a fresh analysis, and decides again only near the change."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lavgrid import Configuration, Estimator, Switching, Tap
from lavgrid.leverage import analysis, certificate_cache, downweighting
from lavgrid.leverage.margins import Margins
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.numerics.gain import Gain
from lavgrid.simulation import place_meters
from support import textbook
from support.field import matpower_network


@pytest.fixture(autouse=True)
def bounds_only(monkeypatch):
    monkeypatch.setattr(analysis, "EXACT_MARGIN_ROWS", 0)


class Seasoned:
    """Analyses one matrix after another, with all that it has learnt."""

    def __init__(self, rows):
        self.pool, self.reuse = None, analysis.Reuse(rows)

    def analyse(self, matrix, active, exact):
        jacobian = replace(WeightedJacobian.plain(sparse.csr_array(matrix)), exact=exact)
        gain = Gain(jacobian.matrix, active * 1.0, abs(matrix[active]).sum(axis=0) > 0, 1e-12)
        margins = Margins(jacobian, self.pool)
        self.pool = margins.pool
        return analysis.analyse(margins, active, active & False, gain, "drop", False, self.reuse)


def ring_row(rng, column, columns):
    row, near = np.zeros(columns), (column + np.arange(rng.integers(1, 4))) % columns
    row[near] = rng.choice([-1, 1], len(near)) * rng.choice([0.5, 1, 1, 1.3, 2], len(near))
    return row * rng.choice([1, 1, 3])


def ring(rng, columns):
    """Entries repeat, so that there are exact ties as in a real grid."""
    return np.array([ring_row(rng, row // 3, columns) for row in range(3 * columns)])


@pytest.mark.parametrize("seed", range(4))
def test_any_history_of_changes_ends_at_the_fresh_plan(seed, monkeypatch):
    monkeypatch.setattr(certificate_cache, "GROWTH", 1.2)
    rng, columns = np.random.default_rng(seed), 14
    matrix, seasoned, lowered = ring(rng, columns), Seasoned(3 * columns), 0
    exact = np.arange(len(matrix)) < seed % 2
    for _ in range(6):
        for row in rng.choice(len(matrix), 2):
            matrix[row] = ring_row(rng, rng.integers(columns), columns)
        active = rng.random(len(matrix)) > 0.05
        again = seasoned.analyse(matrix, active, exact)
        fresh = Seasoned(len(matrix)).analyse(matrix, active, exact)
        for name in ("verdict", "weights", "kept", "exposed", "barely_checked"):
            np.testing.assert_array_equal(getattr(again, name), getattr(fresh, name), name)

        outvoted, checks = active & (again.weights < 1), matrix[again.weights == 1]
        multiples, lowered = matrix[outvoted] @ np.linalg.pinv(checks), lowered + outvoted.sum()
        np.testing.assert_allclose(multiples @ checks, matrix[outvoted], atol=1e-8)
        assert (np.linalg.norm(multiples, axis=1) <= 3.5 + 1e-6).all()
    assert lowered > 0
    planned, kept = matrix * again.weights[:, None], np.flatnonzero(exact & active).tolist()
    for row in np.flatnonzero((again.weights > 0) & ~exact & ~again.barely_checked):
        assert again.exposed[row] == (textbook.margin(planned, row, kept) <= 1 + 1e-7)
        assert again.verdict[row] < 2 or not again.exposed[row]


def outcome(report):
    return [replace(row, margin=None, margin_exact=False) for row in report.rows]


@pytest.mark.parametrize(
    ("name", "placement", "options"),
    [("case30", "scada", {"zero_injection": "auto"}), ("case39", "pmu", {})],
)
def test_the_plan_does_not_depend_on_what_came_before(name, placement, options):
    network, rng = matpower_network(name), np.random.default_rng(0)
    meters = place_meters(network, placement, share=0.55, seed=2)
    branches = rng.choice(network.branch_names, 4, replace=False).tolist()
    configurations = [
        Configuration(),
        Configuration(Switching(open=(branches[0],))),
        Configuration(Switching(open=tuple(branches[:3]))),
        Configuration(Switching(taps={branches[3]: Tap(ratio=1.1)}), meters.ids[::17]),
        Configuration(missing=meters.ids[5::11]),
    ]
    seasoned = Estimator(network, meters, **options)
    for configuration in configurations[::-1]:
        fresh = Estimator(network, meters, **options).analyse(configuration)
        assert outcome(seasoned.analyse(configuration)) == outcome(fresh)


def test_a_change_is_planned_again_only_near_it(monkeypatch):
    attempts, attempt = [], downweighting._attempt

    def counted(draft, level, drop, meter, reads):
        attempts.append(meter)
        return attempt(draft, level, drop, meter, reads)

    monkeypatch.setattr(downweighting, "_attempt", counted)
    matrix = ring(np.random.default_rng(0), 80)
    seasoned, every = Seasoned(len(matrix)), np.ones(len(matrix), bool)
    seasoned.analyse(matrix, every, ~every)
    afresh, lost = len(attempts), sorted(attempts)[len(attempts) // 2] + 1
    attempts.clear()
    seasoned.analyse(matrix, np.arange(len(matrix)) != lost, ~every)
    assert 0 < len(attempts) < afresh / 5
    assert all(abs(meter - lost) < 40 for meter in attempts)
    attempts.clear()
    seasoned.analyse(matrix, every, ~every)
    assert attempts == []


def test_a_direction_whose_row_is_gone_proves_nothing():
    """What is left of its moves is round-off, which must not pass for a critical meter."""
    matrix = np.array([[0.3, -0.1], [0.9, -0.3], [0.9, -0.3], [0.9, -0.3], [1.0, 1.0]])
    margins = Margins(WeightedJacobian.plain(sparse.csr_array(matrix)))
    margins.pool.add({4: (np.arange(2), np.array([0.1, 0.3]))}, {})
    matrix[4] = 0.0
    margins = Margins(WeightedJacobian.plain(sparse.csr_array(matrix)), margins.pool)
    assert margins.grade(np.ones(5)).grade.tolist() == [2] * 5
