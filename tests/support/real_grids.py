"""PYPOWER cases altered as real grids are, and checks of estimates against their power flows."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import Estimator
from support.field import PHASORS, SCADA, Field, field, voltages
from support.pypower_cases import branches, network_of

KINDS = {"ac": SCADA, "pmu": PHASORS, "dc": ("p",)}
TYPE, PD, QD, GS, BS, VA = 1, 2, 3, 4, 5, 8
R, X, B, TAP, SHIFT, STATUS = 2, 3, 4, 8, 9, 10

each_model = pytest.mark.parametrize("model", KINDS)
each_estimator = pytest.mark.parametrize("method", ["lav", "wls"])
each_plan = pytest.mark.parametrize(
    ("model", "policy"),
    [("ac", "drop"), ("pmu", "drop"), *(("dc", p) for p in ("drop-all", "reweight", "keep"))],
)
_truths = {}


def load(name="case14"):
    case = getattr(pypower, name)()
    return {**case, **{table: case[table].astype(float) for table in ("bus", "gen", "branch")}}


def case_of(network):
    """A PYPOWER case of a network that PYPOWER does not ship."""
    buses, lines, generators = network.buses, network.branches, network.generators
    number, base = np.array(buses.ids, float), network.base_mva
    bus, branch = np.ones((len(buses), 13)), np.zeros((len(lines), 13))
    gen = np.zeros((len(generators.bus), 21))
    bus[:, 0], bus[:, TYPE] = number, np.where(buses.reference, 3, 1 + buses.regulated)
    bus[:, PD : BS + 1] = base * np.stack([buses.load, buses.shunt], axis=1).view(float)
    bus[:, 7], bus[:, VA] = abs(buses.voltage), np.angle(buses.voltage, True)
    branch[:, 0], branch[:, 1] = number[lines.from_bus], number[lines.to_bus]
    branch[:, R], branch[:, X] = lines.impedance.real, lines.impedance.imag
    branch[:, B], branch[:, TAP] = lines.charging.imag, lines.ratio
    branch[:, SHIFT], branch[:, STATUS] = np.degrees(lines.shift), lines.in_service
    gen[:, 0], gen[:, 5], gen[:, 7] = number[generators.bus], generators.setpoint, 1
    gen[:, 1], gen[:, 2] = base * generators.power.real, base * generators.power.imag
    gen[:, 3], gen[:, 4] = 1e4, -1e4
    return {"version": "2", "baseMVA": base, "bus": bus, "gen": gen, "branch": branch}


def altered(case, bus=None, branch=None):
    """`bus` maps (number, column) to a value, and `branch` maps (from, to, column) to one."""
    case = {**case, "bus": case["bus"].copy(), "branch": case["branch"].copy()}
    for (number, column), value in (bus or {}).items():
        case["bus"][case["bus"][:, 0] == number, column] = value
    for (*ends, column), value in (branch or {}).items():
        case["branch"][branches(case, ends), column] = value
    return case


def opened(case, *ends):
    return altered(case, branch={(*pair, STATUS): 0 for pair in ends})


def with_bus(case, number, like, moved=()):
    """Another bus, with no load, to which these branches' ends at bus `like` are moved."""
    row = case["bus"][case["bus"][:, 0] == like][0].copy()
    row[: BS + 1] = number, 1, 0, 0, 0, 0
    branch = case["branch"].copy()
    for place in branches(case, *moved):
        branch[place, :2][branch[place, :2] == like] = number
    return {**case, "bus": np.vstack([case["bus"], row]), "branch": branch}


def with_branch(case, start, end, impedance=0j):
    row = np.zeros(case["branch"].shape[1])
    row[[0, 1, R, X, STATUS]] = start, end, impedance.real, impedance.imag, 1
    return {**case, "branch": np.vstack([case["branch"], row])}


def truth_of(case, model="ac"):
    key = model, *(case[table].tobytes() for table in ("bus", "gen", "branch"))
    if key not in _truths:
        _truths[key] = field(case, KINDS[model], dc=model == "dc")
    return _truths[key]


def with_meters(truth, *readings):
    """More meters, each given with its true reading."""
    values = truth.values | {meter.id: value for meter, value in readings}
    return Field([*truth.meters, *(meter for meter, _ in readings)], values, truth.voltage)


def reading(truth, **values):
    return replace(truth, values=truth.values | values)


def estimator_of(case, truth, model="ac", method="lav", **options):
    return Estimator(network_of(case), truth.meters, model=model, estimator=method, **options)


def errors(estimate, voltage, model="ac"):
    """By bus, in per unit or radians; NaN where the estimate has no number.

    An observable island is turned so that its own reference has the true angle.
    """
    found = np.exp(1j * np.radians(estimate.va_deg))
    turn = np.ones(len(found), complex)
    for bus, reference in enumerate(estimate.angle_references):
        if reference:
            at = estimate.buses.index(reference)
            turn[bus] = found[at] * abs(voltage[at]) / voltage[at]
    voltage = voltage * turn
    if model == "dc":
        return abs(np.exp(1j * np.radians(estimate.va_deg)) - voltage / abs(voltage))
    return abs(voltages(estimate) - voltage)


def assert_recovers(estimator, truth, model="ac", **snapshot):
    """Exactly without noise, and closely and without an alarm with it."""
    for noise, tolerance in ((0, 1e-7), (1, 0.02)):
        rng = np.random.default_rng(5)
        result = estimator.estimate(truth.snapshot(noise=noise, rng=rng, **snapshot), wait=False)
        flags = result.flags
        assert (result.estimate.status, flags.bad, flags.suspect_branches) == ("ok", (), ())
        count = len(result.estimate.buses)
        assert errors(result.estimate, truth.voltage[:count], model).max() < tolerance


def without_bus(number, ends, model):
    """The readings with one bus switched off: zero there, as its meters would give."""
    whole = truth_of(load(), model)
    case = opened(load(), *ends)
    case["gen"] = case["gen"][case["gen"][:, 0] != number]
    case["bus"] = case["bus"][case["bus"][:, 0] != number]
    case["branch"] = case["branch"][case["branch"][:, STATUS] > 0]
    rest = truth_of(case, model)
    zero = (0.0, 0.0) if model == "pmu" else 0.0
    values = {meter.id: rest.values.get(meter.id, zero) for meter in whole.meters}
    return Field(whole.meters, values, np.insert(rest.voltage, number - 1, 1))
