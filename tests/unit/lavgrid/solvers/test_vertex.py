"""The default solver ends at the optimum that linear programs alone reach, in fewer of them."""

from itertools import islice

import numpy as np
import pytest

from lavgrid import Estimator
from lavgrid.simulation import Scenario, Simulator, place_meters
from lavgrid.solvers import lav
from support.field import matpower_network


@pytest.mark.parametrize(("case", "placement"), [("case30", "scada"), ("case57", "thin")])
def test_it_needs_fewer_programs_for_the_same_fit(case, placement, monkeypatch):
    meters = place_meters(matpower_network(case), placement)
    frames = list(islice(Simulator(meters, Scenario(gross_share=0.01)), 12))

    def fits():
        estimator = Estimator(meters.network, meters, policy="keep")
        return [estimator.estimate(frame.snapshot, wait=False).estimate for frame in frames]

    ours = fits()
    monkeypatch.setattr(lav, "optimum_near", lambda *_: None)
    plain = fits()
    for one, other in zip(ours, plain, strict=True):
        assert one.objective == pytest.approx(other.objective, rel=2e-6)
        assert np.allclose(one.vm_pu, other.vm_pu, rtol=0, atol=1e-4)
    assert sum(one.iterations for one in ours) < 0.75 * sum(one.iterations for one in plain)
