"""Enumeration shares no arithmetic with the linear programs, so each checks the other."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lavgrid import Estimator, InputError, Meter, analyse_matrix, read_meters, read_network
from lavgrid.methods import find_leverage
from support.commands import CASES, expected_of

NETWORK = read_network("ieee14")


def margins(report):
    return [math.inf if row.margin is None else row.margin for row in report.rows]


def assert_agree(found, exact):
    assert margins(found) == pytest.approx(margins(exact), rel=1e-6, abs=1e-7)
    for verdict in ("leverage", "critical"):
        ours, theirs = ([getattr(row, verdict) for row in each.rows] for each in (found, exact))
        assert ours == theirs


def random_matrix(rng):
    """Small integers make ties and dependent subsets; the rest adds zeros, twins and scales."""
    count, states = rng.integers(1, 10), rng.integers(1, 5)
    matrix = rng.integers(-2, 3, (count, states)).astype(float)
    if rng.random() < 0.3:
        matrix *= rng.standard_normal(matrix.shape)
    if rng.random() < 0.4:
        matrix = np.vstack([matrix, -matrix[:2]])
    if rng.random() < 0.3:
        matrix = np.column_stack([matrix, matrix @ rng.integers(-1, 2, states)])
    return matrix * 10.0 ** rng.integers(-2, 3, matrix.shape[1])


def test_enumerate_and_exact_agree_on_random_matrices():
    rng, seen, deficient = np.random.default_rng(3), [], 0
    for _ in range(100):
        matrix = random_matrix(rng)
        exact = analyse_matrix(matrix, policy="keep")
        assert_agree(find_leverage(matrix, "enumerate"), exact)
        seen += margins(exact)
        deficient += np.linalg.matrix_rank(matrix) < matrix.shape[1]
    ties, critical = np.isclose(seen, 1).sum(), seen.count(0)
    assert min(ties, critical, seen.count(math.inf), deficient) >= 15


def test_the_three_bus_margins():
    matrix = np.loadtxt(CASES / "three-bus" / "H.csv", delimiter=",")
    expected = expected_of("three-bus")["margins"]
    assert margins(find_leverage(matrix, "enumerate")) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_phasors_exact_constraints_and_unused_meters(seed):
    rng = np.random.default_rng(seed)
    meters = [Meter(id=f"V{bus}", kind="v_phasor", bus=bus, sigma=0.002) for bus in "125"]
    for a, b in ("12", "21", "15", "25", "34"):
        sigma = rng.uniform(0.005, 0.05)
        meters.append(Meter(id=f"I{a}{b}", kind="i_phasor", bus=a, to_bus=b, sigma=sigma))
    if seed % 2:
        meters[3] = replace(meters[3], sigma=0.0)
    estimator = Estimator(NETWORK, meters, policy="keep")
    found = find_leverage(estimator, "enumerate")
    assert_agree(found, estimator.analyse())
    assert [row.id for row in found.rows if row.action == "unused"] == ["I34"]


def test_a_hopeless_job_is_refused_with_its_count():
    meters = read_meters(CASES / "ieee14-paper" / "meters.csv", NETWORK)
    with pytest.raises(InputError, match=f"{math.comb(44, 26):,} bases"):
        find_leverage(Estimator(NETWORK, meters), "enumerate")


def test_a_huge_job_is_refused_before_it_is_made_dense():
    matrix = sparse.vstack([sparse.eye_array(20_000)] * 3)
    with pytest.raises(InputError, match=r"e\+16583 bases \(19999 of 60000 rows"):
        find_leverage(matrix, "enumerate")
