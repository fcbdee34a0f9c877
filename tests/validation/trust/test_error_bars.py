"""Error bars against the scatter of estimates around PYPOWER's voltages and flows."""

from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower
from scipy.optimize import least_squares

from lavgrid import Estimator, InputError, Meter, Snapshot, read_network
from support.field import PHASORS, voltages
from support.pypower_cases import network_of
from support.real_grids import estimator_of, load, truth_of, with_branch, with_bus, with_meters

FRAMES = 60


def thinned(model, share=0.55):
    rng = np.random.default_rng(1)
    return truth_of(load(), model).only(lambda meter: rng.random() < share)


def scores(estimator, snapshots, model):
    """For voltages and then flows, each error over its stated standard deviation."""
    full, found = truth_of(load(), "dc" if model == "dc" else "ac"), []
    for snapshot in snapshots:
        result = estimator.estimate(snapshot, flows=True)
        estimate, flows = result.estimate, result.flows
        assert estimate.status == "ok"
        pairs = [
            (estimate.vm_pu - abs(full.voltage), estimate.vm_sd_pu),
            (estimate.va_deg - np.angle(full.voltage, True), estimate.va_sd_deg),
        ]
        for kind, unit in (("p", "mw"), ("q", "mvar"))[: 1 + (model != "dc")]:
            reverse = ["-".join(name.split("-")[::-1]) for name in flows.branches]
            for place, names in (
                ("from", flows.branches),
                ("to", reverse),
                ("injected", estimate.buses),
            ):
                true = [full.values[kind + name] for name in names]
                value, sd = (getattr(flows, f"{kind}_{place}{x}_{unit}") for x in ("", "_sd"))
                pairs.append((value - true, np.where(sd > 0.05, sd, 0)))  # Not exact injections.
        found.append(np.concatenate([e / np.where(sd > 1e-6, sd, np.nan) for e, sd in pairs]))
    found = np.array(found)
    return [part[:, np.isfinite(part).all(axis=0)] for part in np.split(found, [28], axis=1)]


def assert_calibrated(parts):
    for part in parts:
        assert 0.92 < (abs(part) < 1.96).mean() < 0.98
        spread = np.sqrt((part**2).mean(axis=0))
        assert 0.65 < spread.min() <= spread.max() < 1.35


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("ac", {}),
        ("ac", {"zero_injection": "auto", "solver": "interior"}),
        ("ac", {"estimator": "wls"}),
        ("dc", {}),
        ("dc", {"refine": "off"}),
        ("pmu", {}),
    ],
)
def test_95_per_cent_of_true_values_lie_within_their_bars(model, options):
    truth, rng = thinned(model), np.random.default_rng(0)
    estimator = estimator_of(load(), truth, model, options.pop("estimator", "lav"), **options)
    assert_calibrated(
        scores(estimator, (truth.snapshot(noise=1, rng=rng) for _ in range(FRAMES)), model)
    )


def test_the_bars_widen_for_a_meter_that_is_left_out():
    truth, rng = thinned("ac", 0.8), np.random.default_rng(0)
    spoilt = {meter.id: 40 for meter in truth.meters[5::20]}
    snapshots = (truth.snapshot(spoilt, noise=1, rng=rng) for _ in range(FRAMES))
    assert_calibrated(scores(estimator_of(load(), truth), snapshots, "ac"))


def with_angle_noise(truth, degrees, rng):
    values = {}
    for meter in truth.meters:
        size, angle = truth.values[meter.id]
        along, across = rng.standard_normal(2) * [
            meter.sigma,
            max(meter.sigma, size * np.radians(degrees)),
        ]
        phasor = (size + along + 1j * across) * np.exp(1j * np.radians(angle))
        values[meter.id] = abs(phasor), np.angle(phasor, True)
    return Snapshot(values)


@pytest.mark.parametrize("model", ["pmu", "ac"])
def test_phasors_with_noisier_angles_are_weighed_so(model):
    truth, rng = thinned("pmu", 0.7), np.random.default_rng(0)
    snapshots = [with_angle_noise(truth, 0.8, rng) for _ in range(FRAMES)]
    meters = [replace(meter, sigma_angle=0.8) for meter in truth.meters]
    told = Estimator(network_of(load()), meters, model=model)
    assert_calibrated(scores(told, snapshots, model))
    assert not any(told.estimate(snapshot).flags.bad for snapshot in snapshots[:10])
    untold = estimator_of(load(), truth, model).estimate(snapshots[0])
    assert untold.flags.bad
    assert untold.estimate.quality == "doubtful"


@pytest.mark.parametrize(
    ("kind", "sigma", "angle"), [("vm", 1, 1), (PHASORS[0], 0, 1), (PHASORS[0], 1, -1)]
)
def test_a_sigma_angle_that_means_nothing_is_refused(kind, sigma, angle):
    with pytest.raises(InputError, match="field sigma_angle"):
        Estimator(read_network("ieee14"), [Meter("m", kind, "1", sigma, sigma_angle=angle)])


def test_the_state_is_scipys_least_squares_on_the_sound_meters():
    truth = truth_of(load()).only(lambda meter: meter.kind == "vm" or not meter.to_bus)
    snapshot = truth.snapshot({"vm5": 30}, noise=1, rng=np.random.default_rng(3))
    result = estimator_of(load(), truth).estimate(snapshot)

    inner = pypower.ext2int(load())
    admittance = pypower.makeYbus(inner["baseMVA"], inner["bus"], inner["branch"])[0].toarray()
    sound = [meter for meter in truth.meters if meter.id != "vm5"]

    def voltage(x):
        return x[13:] * np.exp(1j * np.append(0, x[:13]))

    def residuals(x):
        power = 100 * voltage(x) * (admittance @ voltage(x)).conj()
        reads = {"vm": x[13:], "p": power.real, "q": power.imag}
        return [(snapshot.values[m.id] - reads[m.kind][int(m.bus) - 1]) / m.sigma for m in sound]

    best = least_squares(residuals, np.append(np.zeros(13), np.ones(14)), xtol=1e-14, ftol=1e-14)
    assert [reading.id for reading in result.flags.bad] == ["vm5"]
    np.testing.assert_allclose(voltages(result.estimate), voltage(best.x), atol=1e-6)
    assert result.estimate.chi_square == pytest.approx(2 * best.cost, rel=1e-5)
    assert result.estimate.degrees_of_freedom == len(sound) - 27
    expected = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)))
    np.testing.assert_allclose(result.estimate.vm_sd_pu, expected[13:], rtol=5e-3)
    np.testing.assert_allclose(result.estimate.va_sd_deg[1:], np.degrees(expected[:13]), rtol=5e-3)


@pytest.mark.parametrize("model", ["ac", "dc", "pmu"])
def test_buses_joined_by_a_coupler_share_their_bars_and_a_bad_meter_is_found(model):
    case = with_branch(with_bus(load(), 15, like=14), 14, 15)
    nothing = Meter("idle", "i_phasor" if model == "pmu" else "p", "15", 0.0)
    truth = with_meters(truth_of(load(), model), (nothing, None))
    if model == "ac":
        truth = with_meters(truth, (replace(nothing, id="idle q", kind="q"), None))
    wrong = next(meter.id for meter in truth.meters if meter.id.endswith("14-9"))
    measured = truth.only(lambda meter: meter.sigma)
    snapshot = measured.snapshot({wrong: 30}, noise=1, rng=np.random.default_rng(0))
    result = estimator_of(case, truth, model).estimate(snapshot, flows=True)
    assert ([reading.id for reading in result.flags.bad], result.estimate.quality) == (
        [wrong],
        "good",
    )
    assert 0 < result.estimate.va_sd_deg[13] == result.estimate.va_sd_deg[14]
    assert (np.isnan(result.flows.p_from_sd_mw) == np.isnan(result.flows.p_from_mw)).all()
