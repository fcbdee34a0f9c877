"""Late, repeated and out-of-order snapshots are estimated as if each came alone."""

from itertools import islice

import numpy as np
import pytest

from lavgrid import Estimator, read_network
from lavgrid.simulation import Scenario, Simulator, place_meters


@pytest.mark.parametrize("solver", ["linprog", "interior"])
def test_the_order_of_snapshots_does_not_spoil_tracking(solver):
    meters = place_meters(read_network("ieee14"))
    scenario = Scenario(load_swing=0.4, noise=0, outages=("random",), switch_every=2)
    frames = list(islice(Simulator(meters, scenario, rate=0.01), 10))
    estimator = Estimator(meters.network, meters, solver=solver)
    for number in np.random.default_rng(0).integers(len(frames), size=30):
        estimate = estimator.estimate(frames[number].snapshot, wait=False).estimate
        voltage = estimate.vm_pu * np.exp(1j * np.radians(estimate.va_deg))
        assert estimate.status == "ok"
        np.testing.assert_allclose(voltage, frames[number].voltage, rtol=0, atol=1e-6)
