"""The robustness study, on models quick enough to run it whole."""

import json
from itertools import islice

import numpy as np
import pytest
import typer
from scipy.optimize import linprog
from typer.testing import CliRunner

from lavgrid import Estimator, InputError, Meters, Switching, read_network
from lavgrid.observability.preparation import Preparation
from lavgrid.robustness import noise_free as module
from lavgrid.robustness import study_robustness
from lavgrid.robustness.methods import Answer
from lavgrid.robustness.pandapower import PandapowerRemoval
from lavgrid.robustness.scoring import score_stream
from lavgrid.robustness.streams import stream
from lavstream.cli.study.robustness import robustness
from support.commands import CASES, run_command
from support.field import PHASORS, field, reference_case

NETWORK = read_network("ieee14")
METHODS = ["drop", "drop-all", "reweight", "keep", "row-scaling", "wls", "wls-3"]


@pytest.fixture(autouse=True)
def few_frames(monkeypatch):
    monkeypatch.setattr(module, "NOISE_FRAMES", 2)


def dc_meters():
    """Injections, and a flow on every other branch. Only the flow 7-8 sees bus 8."""
    meters = field("case14", ("p",)).meters
    kept = [m for m in meters if int(m.to_bus or 99) > int(m.bus) and m.id not in ("p7", "p8")]
    thinned = [m for k, m in enumerate(kept) if k % 2 or not m.to_bus or m.id == "p7-8"]
    return Meters(NETWORK, thinned)


def biased_by_textbook_lav(meters, scale):
    h = (
        Estimator(NETWORK, meters, model="dc")
        ._preparation.model(Switching())
        .jacobian(None)
        .toarray()
    )
    weights, h = scale(h), h[:, 1:]
    m, n = h.shape
    biased = set()
    for row, name in enumerate(meters.ids):
        x = linprog(
            np.concatenate([np.zeros(n), weights, weights]),
            A_eq=np.hstack([h, np.eye(m), -np.eye(m)]),
            b_eq=0.2 * np.eye(m)[row],
            bounds=[(None, None)] * n + [(0, None)] * 2 * m,
        ).x[:n]
        if abs(x).max() > 1e-4:
            biased.add(name)
    return biased


def test_single_errors_are_those_that_move_a_textbook_lav():
    meters, steps = dc_meters(), []
    study = study_robustness(meters, model="dc", trials=2, progress=lambda *at: steps.append(at))
    scores = {score.method: set(score.biased_by) for score in study.scores}
    assert (study.critical, study.meters) == (("p7-8",), len(meters) - 1)
    plain = biased_by_textbook_lav(meters, lambda h: np.ones(len(h)))
    scaled = biased_by_textbook_lav(meters, lambda h: 1 / np.linalg.norm(h, axis=1))
    assert scores["keep"] | {"p7-8"} == plain != scaled == scores["row-scaling"] | {"p7-8"}
    assert [done for done, _ in steps] == list(range(1, steps[0][1] + 1))


def test_a_phasor_is_spoilt_as_one_meter_by_twenty_sigmas():
    meters = Meters(NETWORK, field("case14", ("vm", *PHASORS)).meters)
    rng = np.random.default_rng(0)
    for size in (1, 3, 10):
        errors = module._burst(meters, np.arange(len(meters)), size, rng)
        lengths = np.sqrt(np.bincount(meters.row_meter, errors**2))
        assert lengths[lengths > 0] == pytest.approx([20] * size)


def test_three_meters_at_a_bus_outvote_one_error_under_every_method(tmp_path):
    network = tmp_path / "two.m"
    network.write_text(
        "mpc.version = '2'; mpc.baseMVA = 100;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 110 1 1.1 0.9; 2 1 20 5 0 0 1 1 0 110 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 99 -99 1 100 1 99 0];\n"
        "mpc.branch = [1 2 0.01 0.1 0 0 0 0 0 0 1 -360 360];\n"
    )
    lines = [f"V{bus}{copy},v_phasor,{bus},0.002" for bus in "12" for copy in "abc"]
    (tmp_path / "meters.csv").write_text("\n".join(["id,kind,bus,sigma", *lines]))
    app = typer.Typer()
    app.command()(robustness)

    def run(*more):
        arguments = [str(network), str(tmp_path / "meters.csv"), "--trials", "2", *more]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    first, again, other = run("--json"), run("--json"), run("--json", "--seed", "1")
    scores = json.loads(first)["scores"]
    assert first == again
    assert scores != json.loads(other)["scores"]
    for score in scores:
        assert (score["biased_by"], [b["failures"] for b in score["bursts"]]) == ([], [0, 0])
        assert 1e-5 < score["noise_error_pu"] < 1e-3
    rows = [line.split()[:4] for line in run().splitlines()[1:8]]
    assert rows == [[method, "0", "0.0%", "0.0%"] for method in METHODS]


def test_meters_with_no_redundancy_are_refused():
    with pytest.raises(InputError, match="nothing to study"):
        study_robustness(Meters(NETWORK, field("case14", ("v_phasor",)).meters))


def test_the_default_meets_its_figures_on_the_papers_meters_where_plain_lav_does_not():
    meters = reference_case("ieee14-paper")[1]
    streams, methods = ["clean", "one-bad"], ["default", "plain-lav"]
    study = study_robustness(meters, trials=40, streams=streams, methods=methods, noise_free=False)
    clean, noisy, guarded, plain = study.streams
    assert (clean.frames, clean.misled, guarded.misled, study.scores) == (40, 0, 0, ())
    assert clean.error == pytest.approx(1, abs=1e-3)
    assert 0.9 < clean.coverage < 0.99
    assert noisy.error > 1.1
    assert 20 <= plain.frames <= 30
    assert (plain.misled > 0, plain.unwarned) == (True, 0)


def test_a_frame_is_misled_by_its_flows_though_its_voltages_are_close():
    meters = reference_case("ieee14-paper")[1]
    preparation = Preparation(meters, "ac", "off")
    model = preparation.model(Switching())
    frames = list(islice(stream("clean", model, None, np.random.default_rng(0)), 3))

    def turning_bus_5(radians):
        states = iter(frames)

        def answer(_):
            vm, va = model.voltages(next(states).state)
            return Answer(vm, np.degrees(va + radians * (np.arange(14) == 4)))

        return answer

    # The branch 4-5 has x = 0.042 pu, so 0.004 rad moves its flow by 9 MW, and 0.003 by 7.
    methods = {"far": turning_bus_5(0.004), "near": turning_bus_5(0.003), "mute": lambda _: None}
    scores = score_stream("clean", frames, meters, preparation, methods)
    assert [(score.misled, score.unwarned) for score in scores] == [(3, 3), (0, 0), (3, 0)]


def test_pandapower_is_given_the_same_grid_and_removes_a_gross_error():
    truth = field("case14")
    rival = PandapowerRemoval(Meters(NETWORK, truth.meters))
    vm, va = rival.voltages(truth.snapshot({"p2-3": 30}))
    np.testing.assert_allclose(vm * np.exp(1j * np.radians(va)), truth.voltage, atol=1e-6)
    with pytest.raises(InputError, match="only on vm, p and q"):
        PandapowerRemoval(Meters(NETWORK, field("case14", PHASORS).meters))


def test_the_command_draws_its_results_and_names_a_wrong_choice(capsys, tmp_path):
    call = "study", "robustness", "ieee14", CASES / "ieee14-pmu/meters.csv", "--trials", 4
    picture = tmp_path / "study.svg"
    run = run_command(capsys, *call, "--stream", "one-bad", "--method", "wls", "--plot", picture)
    assert [line.split()[0] for line in run.out.splitlines()[:3]] == ["misled", "wls", "(frames)"]
    assert "one-bad" in picture.read_text()
    wrong = run_command(capsys, *call, "--stream", "dirty")
    assert (wrong.code, "'dirty' is not one of clean, " in wrong.err) == (2, True)
