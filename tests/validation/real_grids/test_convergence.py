"""Full noise and gross errors on grids that are hard to solve."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Estimator
from support.field import field, matpower_network
from support.real_grids import case_of, each_estimator, errors


@each_estimator
@pytest.mark.parametrize(("name", "power_sigma"), [("case89pegase", 1), ("case69", 0.005)])
def test_one_per_cent_of_gross_errors_and_zero_injections(name, power_sigma, method):
    network, rng = matpower_network(name), np.random.default_rng(1)
    truth = field(case_of(network))
    meters = [m if m.kind == "vm" else replace(m, sigma=power_sigma) for m in truth.meters]
    truth = replace(truth, meters=meters)
    estimator = Estimator(network, meters, estimator=method, zero_injection="auto")
    for size in (30, 1e4) if method == "lav" else (30,):
        gross = {meter.id: size for meter in meters if rng.random() < 0.01}
        result = estimator.estimate(truth.snapshot(gross, 1, rng), wait=False)
        assert (result.estimate.status, result.flags.suspect_branches) == ("ok", ())
        assert errors(result.estimate, truth.voltage).max() < 0.01
