"""The robustness study, on models quick enough to run it whole."""

import json

import numpy as np
import pytest
import typer
from scipy.optimize import linprog
from typer.testing import CliRunner

from lavgrid import Estimator, InputError, Meters, Switching, read_network
from lavgrid.robustness import study as module
from lavgrid.robustness import study_robustness
from lavstream.cli.study.robustness import robustness
from support.field import PHASORS, field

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
