"""WLS against published answers, pandapower, and dense refits."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pypower import api as pypower
from scipy import stats

from lavgrid import Estimator, InputError, Meter, Snapshot
from support.commands import CASES, run_command
from support.field import PHASORS, SCADA, field, reference_case, voltages
from support.paths import ROOT
from support.pypower_cases import network_of

PUBLISHED = ROOT.parent / "shared" / "data"
MODELS = [("ac", SCADA), ("dc", ("p",)), ("pmu", PHASORS)]


def grid(name="case14", kinds=SCADA, model="auto"):
    case = getattr(pypower, name)()
    return network_of(case), field(case, kinds, dc=model == "dc")


def fit(network, meters, snapshot, estimator="wls", **options):
    result = Estimator(network, meters, estimator=estimator, **options).estimate(
        snapshot, wait=False
    )
    assert result.estimate.status == "ok"
    return result


def bad(result):
    return {reading.id for reading in result.flags.bad}


def published(name):
    if not (PUBLISHED / name).exists():
        pytest.skip("the published cases are not beside this checkout")
    data = json.loads((PUBLISHED / name).read_text())
    bus, branch = np.zeros((data["buses"], 13)), np.zeros((len(data["branches"]), 13))
    bus[:, 0], bus[:, 1], bus[:, 7], bus[0, 1] = np.arange(1, len(bus) + 1), 1, 1, 3
    bus[:, 5] = data.get("bus_shunt_b", 0)
    branch[:, [0, 1, 2, 3, 4, 8]], branch[:, 10] = data["branches"], 1
    gen = np.array([[1.0, 0, 0, 0, 0, 1, 1, 1]])
    network = network_of({"baseMVA": 1.0, "bus": bus, "branch": branch, "gen": gen})
    meters, values = [], {}
    for kind, index, value, sigma in data["measurements"]:
        at, to = str(index), None
        if kind[1] in "ft":
            at, to = map(str, data["branches"][index - 1][:2][:: 1 if kind[1] == "f" else -1])
        meters.append(Meter(f"{kind}{index}", "vm" if kind == "vm" else kind[0], at, sigma, to))
        values[meters[-1].id] = value
    if "fixed_vm_bus1" in data:
        meters.append(Meter("fixed", "vm", "1", 0.0))
        values["fixed"] = data["fixed_vm_bus1"]
    return network, meters, Snapshot(values), data["expected_wls"]


@pytest.mark.parametrize("estimator", ["wls", "wls-plain"])
@pytest.mark.parametrize("name", ["2bus", "3bus", "abur_3bus"])
def test_pandapowers_published_answers(name, estimator):
    *given, expected = published(f"pandapower/{name}.json")
    estimate = fit(*given, estimator).estimate
    assert estimate.vm_pu == pytest.approx(expected["vm"], abs=expected["atol"])
    assert estimate.va_deg == pytest.approx(expected["va_deg"], abs=expected["atol"])


def test_veragrids_published_answer_which_keeps_its_bad_readings():
    network, meters, snapshot, expected = published("veragrid/matpower_se_14bus.json")
    answer = np.array(expected["re"]) + 1j * np.array(expected["im"])
    plain = fit(network, meters, snapshot, "wls-plain")
    assert voltages(plain.estimate) == pytest.approx(answer, abs=1e-6)
    assert Estimator(network, meters).diagnose(snapshot).p_value < 1e-9
    assert "vm6" in bad(fit(network, meters, snapshot))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case30", "case118"])
def test_agrees_with_pandapower_under_noise(name, monkeypatch):
    import pandas as pd
    from pandapower import networks
    from pandapower.converter.pypower import to_ppc
    from pandapower.estimation import estimate, results
    from pandapower.pypower.pfsoln import pfsoln

    monkeypatch.setattr(results, "pfsoln", pfsoln)  # The compiled one takes seconds to compile.
    net = getattr(networks, name)()
    net.trafo[["pfe_kw", "i0_percent"]] = 0.0
    net.shunt["q_mvar"] = 0.0
    case = to_ppc(net, init="flat", calculate_voltage_angles=True)
    case = {key: case[key] for key in ("baseMVA", "bus", "gen", "branch")} | {"version": "2"}
    case["bus"], case["branch"] = case["bus"][:, :13], case["branch"][:, :13].real
    case["bus"][case["bus"][:, 1] == 3, 8] = net.ext_grid.va_degree.iloc[0]
    lines = {frozenset(ends): k for k, ends in enumerate(net.line[["from_bus", "to_bus"]].values)}
    single = net.line.groupby(["from_bus", "to_bus"]).size().loc[lambda n: n == 1].index
    single = set(map(frozenset, single))
    truth = field(case).only(lambda m: not m.to_bus or {int(m.bus), int(m.to_bus)} in single)
    snapshot = truth.snapshot(noise=1.0, rng=np.random.default_rng(1))

    def theirs(m):
        kind, value = m.kind.removesuffix("m"), snapshot.values[m.id]
        if not m.to_bus:
            return m.id, kind, "bus", int(m.bus), value if kind == "v" else -value, m.sigma, None
        line = lines[frozenset((int(m.bus), int(m.to_bus)))]
        side = "from" if net.line.from_bus[line] == int(m.bus) else "to"
        return m.id, kind, "line", line, value, m.sigma, side

    columns = ["name", "measurement_type", "element_type", "element", "value", "std_dev", "side"]
    net.measurement = pd.DataFrame(map(theirs, truth.meters), columns=columns)
    estimate(net, tolerance=1e-10, zero_injection=None)
    result = fit(network_of(case), truth.meters, snapshot)
    assert not bad(result)
    assert abs(voltages(result.estimate) - truth.voltage).max() > 1e-4
    assert result.estimate.vm_pu == pytest.approx(net.res_bus_est.vm_pu.values, abs=1e-8)
    assert result.estimate.va_deg == pytest.approx(net.res_bus_est.va_degree.values, abs=1e-6)


@pytest.mark.parametrize(("model", "kinds"), MODELS)
def test_removal_leaves_the_fit_of_the_good_meters(model, kinds):
    network, truth = grid("case30", kinds, model)
    for seed in range(3):
        rng = np.random.default_rng(seed)
        errors = {truth.meters[k].id: 40 + 9j for k in rng.choice(len(truth.meters), 3, False)}
        snapshot = truth.snapshot(errors, noise=1.0, rng=rng)
        result = fit(network, truth.meters, snapshot, model=model)
        good = replace(snapshot, invalid=tuple(errors))
        plain = fit(network, truth.meters, good, "wls-plain", model=model).estimate
        assert bad(result) == set(errors)
        assert result.estimate.va_deg == pytest.approx(plain.va_deg, abs=1e-6)
        assert result.estimate.objective == pytest.approx(plain.objective)


@pytest.mark.parametrize("sigmas", [1e3, -1e4, 5e5])
def test_an_error_too_large_to_fit_is_removed(sigmas):
    network, truth = grid()
    result = fit(network, truth.meters, truth.snapshot({"q9": sigmas}))
    assert bad(result) == {"q9"}
    assert voltages(result.estimate) == pytest.approx(truth.voltage, abs=1e-8)


def test_two_meters_that_only_check_each_other_are_both_called_bad():
    network, truth = grid(kinds=("p",), model="dc")
    truth = truth.only(lambda meter: meter.id not in ("p7", "p8"))
    result = fit(network, truth.meters, truth.snapshot({"p7-8": 30}), model="dc")
    assert bad(result) == {"p7-8", "p8-7"}


def test_noise_cannot_clear_a_bad_meter_by_blaming_its_near_twin():
    network, truth = grid(kinds=("p",), model="dc")
    truth = truth.only(lambda meter: meter.id != "p7")
    meters = [replace(m, sigma=15.0) if m.id == "p8" else m for m in truth.meters]
    truth, rng = replace(truth, meters=meters), np.random.default_rng(0)
    estimator = Estimator(network, meters, model="dc", estimator="wls")
    for _ in range(15):
        snapshot = truth.snapshot({"p7-8": 15}, noise=1.0, rng=rng)
        assert "p7-8" in bad(estimator.estimate(snapshot, wait=False))


def test_a_meter_that_observability_needs_stays_though_a_current_contradicts_it():
    network, truth = grid(kinds=(*SCADA, "im"))
    gone = ("p7", "p8", "p7-8", "p8-7", "q7", "q8", "q7-8", "vm8")
    truth = truth.only(lambda meter: meter.id not in set(gone) - {"p8-7"})
    result = fit(network, truth.meters, truth.snapshot({"q8-7": 30}))
    assert "q8-7" in bad(result)
    assert bad(result) <= {"q8-7", "p8-7", "im7-8", "im8-7"}


@pytest.mark.parametrize("stiffness", [1, 1e6])
def test_repeated_constraints_hold_beside_a_stiff_branch(stiffness):
    case = pypower.case14()
    truth = field(case)
    case["branch"][13, 2:4] /= stiffness
    if stiffness > 1:  # Bus 8 hangs on this branch alone, so only its own side changes.
        truth = truth.only(lambda meter: meter.id not in ("vm8", "q8", "q8-7"))
    meters = [replace(m, sigma=0.0) if m.id in ("p7", "q7") else m for m in truth.meters]
    meters.append(Meter("again", "p", "7", 0.0))
    network = network_of(case)
    for noise in (0.0, 1.0):
        snapshot = truth.snapshot(noise=noise, rng=np.random.default_rng(0))
        values = {name: z for name, z in snapshot.values.items() if name not in ("p7", "q7")}
        result = fit(network, meters, replace(snapshot, values=values))
        v = voltages(result.estimate)
        assert v[:7] == pytest.approx(truth.voltage[:7], abs=5e-3 if noise else 1e-8)
        into_7 = (v[3] / 0.978 - v[6]) / 0.20912 + (v[8] - v[6]) / 0.11001
        assert abs(into_7 + (v[7] - v[6]) * stiffness / 0.17615) < 1e-7
        assert not bad(result)


def test_constraints_that_contradict_give_no_estimate():
    network, truth = grid()
    meters = [*truth.meters, Meter("a", "vm", "1", 0.0), Meter("b", "vm", "1", 0.0)]
    snapshot = Snapshot(truth.values | {"a": 1.06, "b": 1.05})
    result = Estimator(network, meters, estimator="wls").estimate(snapshot, wait=False)
    assert result.estimate.status == "not_converged"


def test_diagnostics_are_those_of_dense_refits():
    network, truth = grid(kinds=PHASORS)
    truth = truth.only(lambda meter: "8" not in meter.id or meter.id == "v_phasor8")
    truth = truth.only(lambda meter: meter.id != "i_phasor7")
    snapshot = truth.snapshot({"i_phasor2-3": 8j}, noise=1.0, rng=np.random.default_rng(0))
    estimator = Estimator(network, truth.meters)
    found, meters = estimator.diagnose(snapshot), estimator.meters
    a = estimator._preparation.model(snapshot.switching).jacobian(None).toarray() / 0.002
    b = meters.rows(snapshot) / 0.002
    x = np.linalg.lstsq(a, b)[0]
    e, variances = b - a @ x, 1 - np.diag(a @ np.linalg.pinv(a))
    assert found.degrees_of_freedom == len(b) - 28
    assert found.chi_square == pytest.approx(e @ e)
    assert found.p_value == pytest.approx(stats.chi2.sf(e @ e, len(b) - 28))
    for meter, name in enumerate(meters.ids):
        own = meters.row_meter == meter
        pair = found.normalised_residuals[name], found.cooks_distances[name]
        if name == "v_phasor8":
            assert pair == (None, None)
        else:
            moved = a @ (x - np.linalg.lstsq(a[~own], b[~own])[0])
            largest = max(abs(e[own]) / np.sqrt(variances[own]))
            assert pair == pytest.approx((largest, moved @ moved / 28))


def test_no_plan_applies_and_none_is_claimed():
    network, meters, (clean, *_) = reference_case("ieee14-paper")
    noise = np.random.default_rng(0).standard_normal(len(meters))
    values = {m.id: clean.values[m.id] + m.sigma * e for m, e in zip(meters, noise, strict=True)}
    wls = Estimator(network, meters, estimator="wls")
    before = wls.estimate(Snapshot(values), wait=False)
    assert {row.action for row in wls.analyse().rows} == {"use"}
    wls.adopt(Estimator(network, meters).analyse())
    after = wls.estimate(Snapshot(values))
    assert voltages(after.estimate) == pytest.approx(voltages(before.estimate), abs=1e-7)
    assert (after.flags.dropped, after.flags.downweighted) == ((), {})
    assert after.flags.exposed == meters.ids
    assert len(after.flags.leverage) == 18


def test_objective_is_a_sum_of_absolute_sigmas():
    network, truth = grid(kinds=("v_phasor",))
    meters = [*truth.meters, replace(truth.meters[0], id="twin")]
    result = fit(network, meters, Snapshot(truth.values | {"twin": (1.06 + 3 * 0.002, 0.0)}))
    assert result.estimate.objective == pytest.approx(1.5 + 1.5)


def test_the_option(capsys):
    case = CASES / "ieee14-paper"
    arguments = "estimate", "ieee14", case / "meters.csv", case / "snapshots.jsonl"
    flags = run_command(capsys, *arguments, "--estimator", "wls").lines[1]["flags"]
    assert ([reading["id"] for reading in flags["bad"]], flags["dropped"]) == (["Pf2-3"], [])
    with pytest.raises(InputError, match="lav, wls"):
        Estimator(*reference_case("ieee14-paper")[:2], estimator="ols")


def test_the_documented_example(monkeypatch):
    monkeypatch.chdir(CASES.parents[1])
    exec(
        Path("docs/benchmarks/estimators.md").read_text().split("```python")[1].split("```")[0], {}
    )
