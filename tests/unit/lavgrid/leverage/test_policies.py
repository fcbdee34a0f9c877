"""What the policies promise, checked by dense algebra and by injecting errors."""

import numpy as np
import pytest

from lavgrid import Estimator, analyse_matrix
from lavgrid.simulation import place_meters
from support import textbook
from support.field import Field, field, matpower_network, reference_case, voltages


@pytest.mark.parametrize("policy", ["drop", "drop-all", "reweight", "keep"])
@pytest.mark.parametrize("seed", range(5))
def test_promises_on_random_matrices(policy, seed):
    matrix = textbook.random_matrix(np.random.default_rng(seed), 20, 6, density=0.5)
    rows = analyse_matrix(matrix, policy=policy).rows
    weights = np.array([row.weight for row in rows])
    planned = matrix * weights[:, None]
    assert np.linalg.matrix_rank(planned) == np.linalg.matrix_rank(matrix)
    for place, row in enumerate(rows):
        margin = textbook.margin(planned, place)
        assert row.exposed == (margin <= 1 + 1e-7)
        assert row.action == {0: "drop", 1: "use"}.get(row.weight, "downweight")
        assert row.reason
        assert row.leverage or row.weight > 0
        if policy in ("drop", "reweight"):
            assert row.leverage or not row.exposed
            assert row.critical == (margin <= 1e-7)
    if policy == "drop":
        full, left = (np.diag(np.linalg.pinv(h.T @ h)) for h in (matrix, matrix[weights > 0]))
        assert (left <= 1.25**2 * full + 1e-12).all()
    if policy == "keep":
        assert (weights == 1).all()


def test_the_default_drops_what_the_papers_grid_can_spare():
    network, meters, snapshots = reference_case("ieee14-paper")
    assert Estimator(network, meters).estimate(snapshots[0]).flags.dropped == ("Pi12",)


def paper_field():
    network, meters, snapshots = reference_case("ieee14-paper")
    return network, Field(list(meters), dict(snapshots[0].values), field("case14").voltage)


def placed_field(name, share, seed):
    """Our placement, with PYPOWER's readings."""
    network = matpower_network(name)

    def site(meter):
        return meter.kind, meter.bus, meter.to_bus, meter.circuit or "1"

    sites = set(map(site, place_meters(network, share=share, seed=seed)))
    return network, field(name).only(lambda meter: site(meter) in sites)


def measures(network, truth, policy):
    """The meters, critical ones aside, whose 20-sigma error biases the estimate; noise's error."""
    estimator, rng = Estimator(network, truth.meters, policy=policy), np.random.default_rng(0)

    def error(**changes):
        estimate = estimator.estimate(truth.snapshot(**changes)).estimate
        return np.nan_to_num(abs(voltages(estimate) - truth.voltage).max(), nan=np.inf)

    biasing = set()
    assert error() < 1e-6
    for row in estimator.analyse().rows:
        if not row.critical and error(errors={row.id: 20}) > 1e-4:
            biasing.add(row.id)
            error()  # Each error strikes a clean stream.
    return biasing, np.mean([error(noise=0.1, rng=rng) for _ in range(30)])


@pytest.mark.parametrize(
    "make",
    [paper_field, lambda: placed_field("case30", 0.6, 2), lambda: placed_field("case57", 0.55, 1)],
    ids=["paper", "ieee30", "ieee57"],
)
def test_the_default_stops_most_of_what_plain_lav_lets_through(make):
    network, truth = make()
    plain, plain_noise = measures(network, truth, "keep")
    guarded, guarded_noise = measures(network, truth, "drop")
    assert len(plain) >= 5
    assert len(guarded) <= 0.45 * len(plain)
    assert guarded_noise <= 1.3 * plain_noise
    assert guarded <= set(Estimator(network, truth.meters).estimate(truth.snapshot()).flags.exposed)
