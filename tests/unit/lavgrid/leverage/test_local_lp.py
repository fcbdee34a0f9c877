"""Local bounds and inherited certificates against one whole program a row."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from lavgrid import Configuration, Estimator, Switching
from lavgrid.leverage import analysis
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.margins import Margins
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.methods import check_certificate, prove
from lavgrid.simulation import place_meters
from support import textbook
from support.field import matpower_network


@pytest.fixture(autouse=True)
def bounds_only(monkeypatch):
    monkeypatch.setattr(analysis, "EXACT_MARGIN_ROWS", 0)


def ring_matrix(rng):
    """Rows on neighbouring columns of a ring, so that some verdicts depend on the whole of it."""
    columns = 14
    matrix = np.zeros((26, columns))
    for row in matrix:
        near = (rng.integers(columns) + np.arange(rng.integers(1, 4))) % columns
        row[near] = textbook.random_matrix(rng, 1, len(near), density=1)
    return matrix


@pytest.mark.parametrize("seed", range(10))
def test_verdicts_and_certificates_on_random_matrices_with_exact_rows(seed):
    rng = np.random.default_rng(seed)
    matrix, exact = ring_matrix(rng), list(range(seed % 3))
    rows = replace(
        WeightedJacobian.plain(sparse.csr_array(matrix)), exact=np.arange(26) < len(exact)
    )
    margins = Margins(rows)
    for weights in (np.ones(26), rng.choice([0, 0.3, 1, 1], 26)):
        grades, kept = margins.grade(weights), [row for row in exact if weights[row]]
        for row in np.flatnonzero((weights > 0) & ~rows.exact):
            margin = textbook.margin(matrix * weights[:, None], row, kept)
            assert grades.grade[row] == np.searchsorted([1e-7, 1 + 1e-7], margin)
            assert grades.lower[row] - 1e-7 <= margin <= grades.upper[row] + 1e-7
    assert all(check_certificate(matrix, c) for c in prove(matrix).certificates.values())


@pytest.mark.parametrize(
    ("name", "placement", "model"),
    [
        ("case89pegase", "scada", "ac"),
        ("case118", "scada", "dc"),
        ("case57", "pmu", "pmu"),
        ("case30", "mixed", "ac"),
    ],
)
def test_the_set_is_that_of_one_whole_program_a_row(name, placement, model):
    network = matpower_network(name)
    meters = place_meters(network, placement, share=0.4, seed=1)
    estimator = Estimator(network, meters, model=model, policy="keep")
    report, proof = estimator.analyse(), prove(estimator)
    whole = whole_margins(
        WeightedJacobian(proof.matrix, meters.row_meter, meters.sigma == 0),
        np.ones(len(meters)),
        np.arange(len(meters)),
    )
    assert [row.leverage for row in report.rows] == list(whole <= 1 + 1e-7)
    assert [row.critical for row in report.rows] == list(whole == 0)
    assert 0 < sum(row.leverage for row in report.rows) < len(meters)
    for row, margin in zip(report.rows, whole, strict=True):
        if row.action != "unused":
            assert margin <= row.margin + 1e-7 if row.leverage else margin >= row.margin - 1e-7
            assert not row.margin_exact or row.margin == pytest.approx(margin, abs=1e-7)
            certificate = proof.certificates[row.id]
            assert (certificate.leverage, certificate.critical) == (row.leverage, row.critical)
            assert check_certificate(proof.matrix, certificate)


def test_a_false_certificate_is_refused():
    matrix = np.array([[1.0, 0], [1, 0], [1, 0], [0, 1], [0, 3]])
    proved = prove(matrix).certificates
    safe, flagged = proved["1"], proved["5"]
    assert (check_certificate(matrix, safe), check_certificate(matrix, flagged)) == (True, True)
    for forged in (
        replace(safe, supports=({1: 1.0},)),
        replace(safe, supports=({0: 0.5, 1: 0.5},)),
        replace(safe, supports=({1: 0.5, 2: 0.4},)),
        replace(safe, supports=({1: 0.5, 9: 0.5},)),
        replace(safe, supports=({1: np.nan},)),
        replace(safe, supports=()),
        replace(safe, leverage=True, direction={0: 1.0}),
        replace(flagged, critical=True),
        replace(flagged, direction={}),
        replace(flagged, rows=(3,)),
    ):
        assert not check_certificate(matrix, forged)
    assert not check_certificate(matrix, flagged, exact_rows=[3])


def test_a_switching_is_decided_again_only_where_it_touches():
    network = matpower_network("case118")
    estimator = Estimator(network, place_meters(network, share=0.7, seed=1))

    def work(configuration):
        seen = [(0, 0)]
        estimator.analyse(configuration, progress=lambda done, known: seen.append((done, known)))
        assert seen == sorted(seen)
        assert seen[-1][0] == seen[-1][1]
        return seen[-1][0]

    afresh = work(Configuration())
    again = [work(Configuration(Switching(open=(name,)))) for name in network.branch_names[::30]]
    assert afresh >= len(estimator.meters)
    assert 0 < np.median(again) < afresh / 20
