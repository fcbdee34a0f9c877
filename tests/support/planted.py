"""A day of readings from PYPOWER's power flows, with faults planted by none of our equations."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta

import numpy as np
from pypower import api as pypower
from scipy.interpolate import CubicSpline

from lavgrid import Snapshot, Switching, read_network
from lavgrid.simulation import place_meters

MIDNIGHT = datetime(2026, 1, 5, tzinfo=UTC)
POWER_FLOWS = 9
"""Voltages between them are interpolated, and each frame's readings follow exactly from those."""

COLUMNS = {"r": 2, "x": 3, "b": 4, "ratio": 8, "status": 10}


def changed(case, parameter, place, value):
    """A copy of a PYPOWER case with one value of a branch, or a bus's shunt in MVAr, replaced."""
    table, column = ("bus", 5) if parameter == "shunt" else ("branch", COLUMNS[parameter])
    case = {**case, table: case[table].copy()}
    case[table][place, column] = value
    return case


def true_readings(case, meters, frames, seed=0, swing=0.25):
    """Shape (frames, meters), complex for a phasor, in MW, MVAr and pu.

    All loads follow one daily wave, and each has a wave of its own that is a third as large.
    """
    rng, base = np.random.default_rng(seed), case["baseMVA"]
    case = pypower.ext2int({**case, "gen": case["gen"].astype(float)})
    phase, knots, voltages = rng.random(len(case["bus"])), np.linspace(0, 1, POWER_FLOWS), []
    for time in knots[:-1]:
        bus, gen = case["bus"].copy(), case["gen"].copy()
        common = 1 - swing * np.cos(2 * np.pi * time)
        bus[:, 2:4] *= (common + swing / 3 * np.sin(2 * np.pi * (2 * time + phase)))[:, None]
        gen[:, 1] *= common
        now = {"baseMVA": base, "version": "2", "bus": bus, "gen": gen, "branch": case["branch"]}
        solved, success = pypower.runpf(now, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
        assert success
        voltages.append(solved["bus"][:, 7:9])
    day = CubicSpline(knots, [*voltages, voltages[0]], bc_type="periodic")
    polar = day(np.arange(frames) / frames)
    voltage = polar[..., 0] * np.exp(1j * np.radians(polar[..., 1]))
    at_bus, *at_ends = pypower.makeYbus(base, case["bus"], case["branch"])
    closed = case["order"]["branch"]["status"]["on"]
    ends = np.zeros((frames, 2, len(meters.network.branches)), complex)
    ends[:, :, closed] = np.stack([(each @ voltage.T).T for each in at_ends], axis=1)
    own, injected = voltage[:, meters.bus], (at_bus @ voltage.T).T[:, meters.bus]
    current = np.where(meters.branch >= 0, ends.reshape(frames, -1)[:, meters.end], injected)
    power = base * own * current.conj()
    by_kind = {"vm": abs(own), "p": power.real, "q": power.imag, "im": abs(current)}
    by_kind |= {"v_phasor": own, "i_phasor": current}
    return np.select([meters.kind == kind for kind in by_kind], list(by_kind.values()))


@dataclass
class Day:
    """Readings with a full sigma of noise, in which meters' faults can be planted."""

    meters: object
    truth: np.ndarray
    seed: int = 0
    turn: float = 0.0
    """The degrees by which all phasors turn in a frame, as they do off the nominal frequency."""
    switching: dict = field(default_factory=dict)
    """By frame, where it is not the file's."""

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, 1])
        self.sigma = np.array([meter.sigma for meter in self.meters])
        turned = np.exp(1j * np.radians(self.turn) * np.arange(len(self.truth)))[:, None]
        self.truth = self.truth * np.where(self.meters.is_phasor, turned, 1)
        parts = rng.standard_normal((2, *self.truth.shape))
        self.noise = self.sigma * (parts[0] + 1j * parts[1] * self.meters.is_phasor)
        self.readings = self.truth + self.noise

    def plant(self, name, kind, size=None, start=0, end=None):
        """`size` is in sigmas, or a factor for "noisy" and "scale"."""
        place, span = self.meters.index[name], slice(start, end)
        truth, noise, sigma = self.truth[span, place], self.noise[span, place], self.sigma[place]
        if self.meters.is_phasor[place]:  # Its errors are in its magnitude.
            sigma = sigma * np.exp(1j * np.angle(truth))
        errors = {
            "bias": lambda: size * sigma,
            "drift": lambda: size * sigma * np.linspace(0, 1, len(truth)),
            "frozen": lambda: 0,
            "noisy": lambda: (size - 1) * noise,
            "reversed": lambda: -2 * truth,
            "scale": lambda: (size - 1) * truth,
            "intermittent": lambda: size * sigma * (self.rng.random(len(truth)) < 0.15),
        }
        readings = truth + noise + errors[kind]()
        self.readings[span, place] = readings[0] if kind == "frozen" else readings

    def snapshots(self, missing=0.0):
        """`missing` is the share of the readings that are lost."""
        meters, frames = self.meters, len(self.readings)
        for frame, row in enumerate(self.readings):
            polar = zip(abs(row).tolist(), np.angle(row, deg=True).tolist(), strict=True)
            kept = self.rng.random(len(row)) >= missing
            cells = zip(meters.ids, meters.is_phasor, polar, row.real.tolist(), kept, strict=True)
            values = {name: pair if is_phasor else x for name, is_phasor, pair, x, k in cells if k}
            time = MIDNIGHT + timedelta(days=frame / frames)
            yield Snapshot(values, self.switching.get(frame, Switching()), time=time)


FOUR_FAULTS = {
    "Pi4": ("drift", 10, 24),
    "Qf6-13": ("bias", 3.5, 0),
    "Pf2-3": ("frozen", None, 36),
    "V9": ("noisy", 4, 0),
}
"""Each one's kind, size and first frame."""


def day_of_four_faults():
    """IEEE 14 with every SCADA meter, in 96 frames a quarter of an hour apart."""
    meters = place_meters(read_network("ieee14"))
    day = Day(meters, true_readings(pypower.case14(), meters, 96))
    for name, fault in FOUR_FAULTS.items():
        day.plant(name, *fault)
    return day


def radial_feeder():
    """A tap changer and 30 buses: a trunk of 12, with a lateral of 3 at every other one."""
    case, parents = pypower.case9(), [0, *range(1, 13)]
    for root in range(3, 14, 2):
        parents += [root, len(parents) + 1, len(parents) + 2]
    bus = [[1, 3, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9]]
    bus += [[k, 1, 0.3, 0.1, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9] for k in range(2, len(parents) + 1)]
    line = [0.0008, 0.0008, 0, 0, 0, 0, 0, 0, 1, -360, 360]
    branch = [[parent, k, *line] for k, parent in enumerate(parents[1:], start=2)]
    branch[0][2:4], branch[0][8] = (0.0003, 0.005), 0.975
    gen = case["gen"][:1].astype(float)
    gen[0, 5] = 1.02
    tables = {"bus": np.array(bus, float), "gen": gen, "branch": np.array(branch, float)}
    return {"version": "2", "baseMVA": 1.0, **tables}
