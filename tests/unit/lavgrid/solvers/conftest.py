import numpy as np
import pytest

from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.solvers.problem import Problem
from support.field import SIGMA, field
from support.pypower_cases import network_of
from support.real_grids import load


@pytest.fixture(scope="module")
def problem():
    """Every kind of meter, with noise and a few rows missing."""
    truth, network, rng = field(load(), tuple(SIGMA)), network_of(load()), np.random.default_rng(0)
    meters = Meters(network, truth.meters)
    model = AcModel(Topology(network), meters)
    rows = meters.rows(truth.snapshot(noise=1, rng=rng))
    weights = meters.weight[meters.row_meter] * (rng.random(len(rows)) < 0.8)
    return Problem(model, rows, weights, np.arange(28) != 0)
