"""The quick proof that everything is observable never says more than the whole analysis does."""

from functools import partial

import numpy as np
import pytest

from lavgrid import Configuration, Estimator
from lavgrid.estimator import system_of
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.simulation import place_meters
from lavgrid.solvers.compiled.equations import CompiledEquations
from lavgrid.solvers.least_squares import flat_variances
from lavgrid.solvers.normal_equations import PortableEquations
from support.field import matpower_network


@pytest.mark.parametrize("equations", [PortableEquations, CompiledEquations])
@pytest.mark.parametrize(
    ("case", "placement", "name"),
    [
        ("case30", "scada", "ac"),
        ("case33bw", "scada", "ac"),
        ("case30", "scada", "dc"),
        ("case30", "pmu", "pmu"),
    ],
)
def test_it_agrees_with_the_whole_analysis_as_meters_go_missing(case, placement, name, equations):
    meters, rng = place_meters(matpower_network(case), placement), np.random.default_rng(0)
    model = system_of(Estimator(meters.network, meters, model=name), Configuration()).model
    proven, blind = 0, 0
    for kept in np.linspace(0.2, 1, 30):
        reporting = rng.random(len(meters)) < kept
        whole = ObservedSystem.of(model, reporting)
        blind += not whole.observable_buses.all()
        if plain := ObservedSystem.plain(model, reporting, partial(flat_variances, equations)):
            proven += 1
            for field in ("fingerprint", "active", "free", "island", "observable_buses"):
                assert np.array_equal(getattr(plain, field), getattr(whole, field)), field
    assert proven
    assert blind
