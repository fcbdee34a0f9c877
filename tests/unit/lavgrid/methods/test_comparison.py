import math
from statistics import median_low

import numpy as np
import pytest
from scipy import stats

from lavgrid import Configuration, Estimator, InputError, Meter, read_network
from lavgrid.methods import classical, compare_methods, find_leverage
from lavgrid.methods.dispatch import METHODS
from support.commands import CASES, expected_of

THREE_BUS = np.loadtxt(CASES / "three-bus" / "H.csv", delimiter=",")


def column(report, name):
    return [getattr(row, name) for row in report.rows]


def sparse_integers(rng, count, states):
    return rng.integers(-5, 6, (count, states)) * (rng.random((count, states)) < rng.uniform(0.1))


def test_projection_statistics_are_the_papers():
    report, expected = find_leverage(THREE_BUS, "projection"), expected_of("three-bus")
    assert column(report, "statistic") == pytest.approx(expected["projection_statistics"], abs=1e-3)
    assert [row.id for row in report.rows if row.leverage] == expected["projection_flags"]


def spread(p):
    if len(p) < 2:
        return 0
    return 1.1926 * median_low(
        median_low(abs(a + b) for j, b in enumerate(p) if j != i) for i, a in enumerate(p)
    )


@pytest.mark.parametrize("seed", range(20))
def test_projection_statistics_follow_their_definition(seed):
    matrix = sparse_integers(np.random.default_rng(seed), 12 + seed % 2, 6)
    matrix = matrix[matrix.any(axis=1)]
    expected = np.zeros(len(matrix))
    for p in matrix @ matrix.T:
        if scale := spread(p) or spread(p[p != 0]):
            expected = np.maximum(expected, abs(p) / scale)
    report = find_leverage(matrix * 0.37, "projection")
    assert column(report, "statistic") == pytest.approx(expected)
    cutoffs = stats.chi2.ppf(0.975, (matrix != 0).sum(axis=1))
    assert column(report, "cutoff") == pytest.approx(cutoffs)


@pytest.mark.parametrize("dense_entries", [0, classical.DENSE_ENTRIES])
def test_hat_values_are_the_projections_diagonal(monkeypatch, dense_entries):
    monkeypatch.setattr(classical, "DENSE_ENTRIES", dense_entries)
    matrix = np.random.default_rng(0).standard_normal((20, 5))
    matrix[1:, 0], matrix[:, 4] = 0, matrix[:, 3]
    report = find_leverage(matrix, "hat")
    assert column(report, "statistic") == pytest.approx(np.diag(matrix @ np.linalg.pinv(matrix)))
    assert column(report, "cutoff") == pytest.approx([2 * 4 / 20] * 20)
    assert column(report, "critical") == [True] + [False] * 19


@pytest.mark.parametrize("seed", range(4))
def test_a_partition_never_overstates_a_margin_and_errors_follow_the_lemma(seed):
    found = compare_methods(sparse_integers(np.random.default_rng(seed), 10, 5))
    exact, parts = found.reports["exact"].rows, found.reports["partition"].rows
    for whole, part, trial in zip(exact, parts, found.trials, strict=True):
        assert trial.biased == whole.leverage
        assert trial.tied == math.isclose(whole.margin or 0, 1)
        assert all(margin <= whole.margin + 1e-7 for margin in part.subsystems.values())
        assert part.leverage or not whole.leverage


def test_one_subsystem_that_clears_a_meter_settles_it():
    subsystems = {"few": ["1", "2"], "all": "1234567"}
    first, *_, last = find_leverage(THREE_BUS, "partition", subsystems=subsystems).rows
    assert first.subsystems == pytest.approx({"few": 0, "all": 1.25})
    assert (first.leverage, first.disputed, last.disputed) == (False, True, False)


def test_subsystems_must_hold_every_meter_and_no_other():
    with pytest.raises(InputError, match=r"(?s)no meter has the id '9'.*no subsystem holds 6, 7"):
        find_leverage(THREE_BUS, "partition", subsystems={"a": "123459"})


def test_a_phasor_is_one_meter_in_every_method():
    meters = [Meter(id=f"V{bus}", kind="v_phasor", bus=bus, sigma=0.01) for bus in "125"]
    for a, b in ("12", "15", "25"):
        meters.append(Meter(id=f"I{a}{b}", kind="i_phasor", bus=a, to_bus=b, sigma=0.01))
    estimator = Estimator(read_network("ieee14"), meters)
    found = compare_methods(estimator, configuration=Configuration(missing=("V5",)))
    assert list(found.reports) == list(METHODS)
    for report in found.reports.values():
        assert column(report, "action") == ["use", "use", "unused", "use", "use", "use"]
    flagged = column(found.reports["exact"], "leverage")
    assert [bool(trial.biased) for trial in found.trials] == flagged
    assert any(flagged)


@pytest.mark.parametrize("matrix", [[[0.0]], [[2.0]], [[0, 0], [1, 1]], np.eye(3)])
def test_degenerate_matrices(matrix):
    found = compare_methods(matrix)
    critical = np.any(matrix, axis=1).tolist()
    assert [trial.biased for trial in found.trials] == critical
    for report in found.reports.values():
        assert column(report, "critical") == critical
