"""A meter that is out of use takes no part in an estimate, and is still compared with it."""

from dataclasses import replace

import numpy as np
import pytest

from lavgrid import Estimator, read_meters, read_network
from lavgrid.formats.meters import write_meters
from support.field import field, voltages
from support.saved_files import faults_of


def test_it_has_a_residual_and_no_say(tmp_path):
    network, truth = read_network("ieee14"), field("case14")
    write_meters([replace(m, in_use=m.id != "p2-4") for m in truth.meters], tmp_path / "meters.csv")
    meters = read_meters(tmp_path / "meters.csv", network)
    snapshot = truth.snapshot({"p2-4": 40}, noise=1, rng=np.random.default_rng(0))
    estimator = Estimator(network, meters)
    result = estimator.estimate(snapshot)
    without = Estimator(network, truth.only(lambda m: m.id != "p2-4").meters).estimate(snapshot)
    assert voltages(result.estimate) == pytest.approx(voltages(without.estimate), abs=1e-7)
    assert (result.flags.bad, result.flags.missing) == ((), ("p2-4",))
    assert result.residuals.sigmas[meters.index["p2-4"]] == pytest.approx(40, abs=4)
    assert estimator.analyse().topology == result.flags.topology


def test_its_column(tmp_path):
    def read(column, *cells):
        rows = "".join(f"V{n},vm,1,0.01,{cell}\n" for n, cell in enumerate(cells))
        (tmp_path / "meters.csv").write_text(f"id,kind,bus,sigma,{column}\n{rows}")
        return read_meters(tmp_path / "meters.csv", read_network("ieee14")).in_use.tolist()

    assert read("In use", "", "TRUE", "1.0", "False", "no", "0") == [True] * 3 + [False] * 3
    assert read("use", "billing") == [True]
    assert [(f.line, f.field) for f in faults_of(lambda c: read("in_use", "no", c), "maybe")] == [
        (3, "in_use")
    ]
