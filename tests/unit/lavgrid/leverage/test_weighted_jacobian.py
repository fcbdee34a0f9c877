"""A phasor's verdict holds for a gross error at any angle, by what the estimate really does."""

import numpy as np
import pytest
from pypower import api as pypower
from scipy.optimize import linprog

from lavgrid import Estimator, Meter, Meters, Snapshot
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.simulation import place_meters
from support.pypower_cases import network_of, solved

QUADRANTS = np.pi / 4 + np.pi / 2 * np.arange(4)
UNMOVED_PU = 1e-6


class Bench:
    def __init__(self, meters, voltage, policy):
        self.meters, self.voltage = meters, voltage
        self.estimator = Estimator(meters.network, meters, policy=policy)
        self.rows = AcModel(Topology(meters.network), meters).measure(voltage)
        verdicts = self.estimator.analyse().rows
        self.phasors = [verdicts[meter] for meter in np.flatnonzero(meters.is_phasor)]

    def bias(self, name, angle):
        """How far an error of 20 sigmas at this angle moves the estimate."""
        meter, rows = self.meters.index[name], self.rows.copy()
        error = 20 * self.meters.sigma[meter] * np.array([np.cos(angle), np.sin(angle)])
        rows[self.meters.row_meter == meter] += error
        estimate = self.estimator.estimate(Snapshot(self.meters.readings(rows))).estimate
        return abs(estimate.vm_pu * np.exp(1j * np.radians(estimate.va_deg)) - self.voltage).max()


def ieee14(placement, share, seed, policy):
    case = pypower.case14()
    meters = place_meters(network_of(case), placement, share=share, seed=seed)
    return Bench(meters, solved(case)[0], policy)


@pytest.mark.parametrize(
    ("placement", "share", "seed", "policy"),
    [("pmu", 0.5, 0, "keep"), ("pmu", 0.5, 1, "drop"), ("mixed", 0.4, 2, "reweight")],
)
def test_a_phasor_that_is_not_exposed_survives_any_angle(placement, share, seed, policy):
    bench, rng = ieee14(placement, share, seed, policy), np.random.default_rng(seed)
    protected = [row.id for row in bench.phasors if not row.exposed]
    assert len(protected) >= 5
    for name in rng.permutation(protected)[:12].tolist():
        for angle in QUADRANTS + rng.uniform(-np.pi / 4, np.pi / 4, 4):
            assert bench.bias(name, angle) < UNMOVED_PU, (name, angle)


@pytest.mark.parametrize(("placement", "share", "seed"), [("pmu", 0.5, 0), ("mixed", 0.4, 2)])
def test_a_phasor_with_a_margin_below_one_fails_at_some_angle(placement, share, seed):
    bench = ieee14(placement, share, seed, "keep")
    # The AC model's margins are those of flat start, and move a little under load.
    below = 1 - 1e-6 if placement == "pmu" else 0.9
    weak = [row.id for row in bench.phasors if row.margin < below]
    assert len(weak) >= 3
    for name in weak:
        assert any(bench.bias(name, angle) > 100 * UNMOVED_PU for angle in QUADRANTS), name


def row_margin(matrix, row):
    """The lemma for one row: the least sum of |h_i v| with h_row v = 1."""
    others = np.delete(matrix, row, axis=0)
    count, width = others.shape
    return linprog(
        np.r_[np.zeros(width), np.ones(count)],
        A_ub=np.block([[others, -np.eye(count)], [-others, -np.eye(count)]]),
        b_ub=np.zeros(2 * count),
        A_eq=[np.r_[matrix[row], np.zeros(count)]],
        b_eq=[1],
        bounds=(None, None),
    ).fun


def test_two_safe_rows_can_make_an_unsafe_phasor():
    """Bus 2 is held, so V1 and the current, turned 45 degrees by the line, check each other."""
    case, impedance = pypower.case14(), 0.1 + 0.1j
    case.update(bus=case["bus"][:2], gen=case["gen"][:1], branch=case["branch"][:1])
    case["branch"][0, 2:5] = impedance.real, impedance.imag, 0
    sigma = 0.002
    meters = [
        Meter("V1", "v_phasor", "1", sigma),
        Meter("I", "i_phasor", "1", sigma / abs(impedance), "2"),
        Meter("V2", "v_phasor", "2", 0.0),
    ]
    bench = Bench(Meters(network_of(case), meters), np.array([1.02, 1 - 0.05j]), "keep")

    turn = abs(impedance) / impedance
    matrix = np.array([[1, 0], [0, 1], [turn.real, -turn.imag], [turn.imag, turn.real]])
    assert [row_margin(matrix, row) for row in (0, 1)] == pytest.approx([2**0.5] * 2)
    assert all(bench.bias("V1", angle) < UNMOVED_PU for angle in QUADRANTS - np.pi / 4)

    assert bench.phasors[0].margin == pytest.approx(2**-0.5)
    assert bench.phasors[0].exposed
    assert all(bench.bias("V1", angle) > 10 * sigma for angle in QUADRANTS)
