"""The measurement functions against PYPOWER, and their Jacobians against finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import Meters
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.linear import DcModel, PmuModel
from support.field import PHASORS, SIGMA, field
from support.pypower_cases import network_of


def awkward_case():
    """IEEE 14 with phase shifters, a conductance, a parallel branch and one out of service."""
    case = pypower.case14()
    case["branch"] = np.vstack([case["branch"], case["branch"][[2, 5]]])
    case["branch"][-1, 10] = 0
    case["branch"][[7, 3], 9] = 4, -2
    case["branch"][7, 4] = 0.03
    case["bus"][9, 4] = 3
    return case


@pytest.mark.parametrize(
    ("model_type", "kinds", "state_of"),
    [
        (AcModel, tuple(SIGMA), lambda v: np.c_[np.angle(v), abs(v)].ravel()),
        (PmuModel, PHASORS, lambda v: v.view(float)),
        (DcModel, ("p", "va"), np.angle),
    ],
)
def test_every_kind_reads_what_pypower_computes(model_type, kinds, state_of):
    truth = field(awkward_case(), kinds, dc=model_type is DcModel)
    network = network_of(awkward_case())
    meters = Meters(network, truth.meters)
    predicted = model_type(Topology(network), meters).predict(state_of(truth.voltage))
    assert set(meters.kind) == set(kinds)
    np.testing.assert_allclose(predicted, meters.rows(truth.snapshot()), atol=1e-9)


@pytest.mark.parametrize("model_type", [AcModel, PmuModel, DcModel])
@pytest.mark.parametrize("seed", range(3))
def test_jacobians_match_finite_differences(model_type, seed):
    network = network_of(awkward_case())
    impedance = network.branches.impedance.copy()
    impedance[[11, 16][: seed % 3]] = 0
    network = replace(network, branches=replace(network.branches, impedance=impedance))
    model = model_type(Topology(network), Meters(network, field(awkward_case(), SIGMA).meters))
    flat = model.flat_start()
    state = flat + 0.2 * np.random.default_rng(seed).standard_normal(len(flat))
    nudges = 1e-6 * np.eye(len(state))
    slopes = [(model.predict(state + d) - model.predict(state - d)) / 2e-6 for d in nudges]
    np.testing.assert_allclose(model.jacobian(state).toarray(), np.transpose(slopes), atol=1e-6)
