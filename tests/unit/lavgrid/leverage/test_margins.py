"""Margins against the reference cases and the textbook program, and the lemma at work."""

import json

import numpy as np
import pytest

from lavgrid import Estimator, InputError, analyse_matrix
from support import textbook
from support.field import CASES, reference_case


def test_the_three_bus_case_has_no_leverage_point():
    expected = json.loads((CASES / "three-bus/expected.json").read_text())
    rows = analyse_matrix(np.loadtxt(CASES / "three-bus/H.csv", delimiter=",")).rows
    assert [row.margin for row in rows] == pytest.approx(expected["margins"], abs=1e-6)
    assert not any(row.leverage for row in rows)


def test_the_papers_ieee_14_meters():
    expected = json.loads((CASES / "ieee14-paper/expected.json").read_text())
    network, meters, _ = reference_case("ieee14-paper")
    rows = Estimator(network, meters).analyse().rows
    assert {row.id: row.margin for row in rows} == pytest.approx(expected["margins"], abs=1e-6)
    assert [row.id for row in rows if row.leverage] == expected["leverage"]
    assert [row.id for row in rows if row.critical] == expected["critical"]
    assert all(row.margin_exact for row in rows)


@pytest.mark.parametrize("seed", range(12))
def test_margins_are_the_textbook_programs(seed):
    rng = np.random.default_rng(seed)
    matrix = textbook.random_matrix(rng, 16, 7, density=0.35)
    for place, row in enumerate(analyse_matrix(matrix, policy="keep").rows):
        margin = textbook.margin(matrix, place)
        assert (np.inf if row.margin is None else row.margin) == pytest.approx(margin, abs=1e-7)
        assert (row.leverage, row.critical) == (margin <= 1 + 1e-7, margin <= 1e-7)


def test_one_gross_error_moves_the_estimate_if_and_only_if_the_margin_is_below_one():
    rng, outcomes = np.random.default_rng(0), []
    for _ in range(25):
        matrix = rng.standard_normal((9, 3)) * np.exp(rng.standard_normal((9, 1)))
        state = rng.standard_normal(3)
        for place, row in enumerate(analyse_matrix(matrix, policy="keep").rows):
            readings = matrix @ state
            readings[place] += rng.choice([-1, 1]) * rng.uniform(10, 1000)
            moved = abs(textbook.least_absolute(matrix, readings)[0] - state).max() > 1e-6
            assert moved == (row.margin < 1)
            outcomes.append(moved)
    assert 20 < sum(outcomes) < len(outcomes) - 20


@pytest.mark.parametrize("matrix", [[], [1, 2], [[1, 2], [3]], [[np.nan]], [["a"]]])
def test_what_is_no_matrix_is_refused(matrix):
    with pytest.raises(InputError, match="H must"):
        analyse_matrix(matrix)
