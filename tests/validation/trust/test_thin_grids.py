"""Every metered quantity against PYPOWER's, on thin and radial grids with a full sigma of noise."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import Estimator
from lavgrid.simulation import place_meters
from support.field import field, matpower_network, voltages
from support.real_grids import case_of

each_grid = pytest.mark.parametrize("name", ["case30", "case57", "case33bw"])


class Thin:
    """Our thin placement, with PYPOWER's readings, and its admittances to judge estimates by."""

    def __init__(self, name):
        self.network = network = matpower_network(name)
        case = case_of(network)
        case["branch"] = case["branch"][network.branches.in_service]
        sites = {self.site(meter) for meter in place_meters(network, "thin", seed=0)}
        whole = field(case)
        self.kept = np.array([self.site(meter) in sites for meter in whole.meters])
        self.truth = whole.only(lambda meter: self.site(meter) in sites)
        if name == "case33bw":  # Its loads are of about 0.1 MW.
            finer = [m if m.kind == "vm" else replace(m, sigma=0.005) for m in self.truth.meters]
            self.truth = replace(self.truth, meters=finer)
        inner = pypower.ext2int(case)
        self.base, self.ends = inner["baseMVA"], inner["branch"][:, :2].astype(int).T
        self.admittances = pypower.makeYbus(self.base, inner["bus"], inner["branch"])
        self.report = Estimator(network, self.truth.meters).analyse()

    @staticmethod
    def site(meter):
        return meter.kind, meter.bus, meter.to_bus, meter.circuit or "1"

    def estimator(self, **options):
        estimator = Estimator(self.network, self.truth.meters, solver="interior", **options)
        estimator.adopt(self.report)
        return estimator

    def errors(self, estimate):
        """Of each metered quantity, in its meter's sigmas."""
        v, places = voltages(estimate), (slice(None), *self.ends)
        powers = zip(places, self.admittances, strict=True)
        injected, *flows = (self.base * v[at] * (y @ v).conj() for at, y in powers)
        at_buses = np.c_[abs(v), injected.real, injected.imag]
        found = np.append(at_buses, np.stack(flows, axis=1).view(float))[self.kept]
        true = [(self.truth.values[meter.id], meter.sigma) for meter in self.truth.meters]
        return (found - np.array(true)[:, 0]) / np.array(true)[:, 1]


thin = cache(Thin)


@each_grid
@pytest.mark.parametrize(("refine", "worst"), [("on", 1.4), ("off", 5.0)])
def test_on_clean_data_no_metered_quantity_is_far_off(name, refine, worst):
    grid, rng = thin(name), np.random.default_rng(0)
    estimator = grid.estimator(refine=refine)
    results = [estimator.estimate(grid.truth.snapshot(noise=1, rng=rng)) for _ in range(40)]
    errors = np.array([grid.errors(result.estimate) for result in results])
    assert np.sqrt((errors**2).mean(axis=0)).max() < worst
    assert not any(result.flags.bad for result in results)


@each_grid
@pytest.mark.parametrize("refine", ["on", "off"])
def test_an_error_on_a_meter_that_is_not_exposed_never_misleads_in_silence(name, refine):
    grid, rng = thin(name), np.random.default_rng(1)
    estimator = grid.estimator(refine=refine, lookback=0)
    for row in [row for row in grid.report.rows if not row.exposed][::3]:
        error = {row.id: rng.choice([-1, 1]) * rng.uniform(20, 60)}
        estimate = estimator.estimate(grid.truth.snapshot(error, noise=1, rng=rng)).estimate
        assert abs(grid.errors(estimate)).max() < 8 or estimate.quality == "doubtful", error


@each_grid
def test_in_a_stream_no_error_on_any_meter_misleads_in_silence(name):
    grid, rng = thin(name), np.random.default_rng(2)
    estimator, named = grid.estimator(), []
    for row in grid.report.rows[::3]:
        estimator.estimate(grid.truth.snapshot(noise=1, rng=rng))
        result = estimator.estimate(grid.truth.snapshot({row.id: 40}, noise=1, rng=rng), flows=True)
        suspects = {*(bad.id for bad in result.flags.bad), *result.flags.jumped}
        assert row.id in suspects
        named += [result.estimate.quality == "good"] * (not row.exposed)
    assert np.mean(named) > 0.9
