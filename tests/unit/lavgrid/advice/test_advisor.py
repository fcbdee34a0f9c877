"""Advice, judged by what gross errors do once it is followed."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pypower import api as pypower

from lavgrid import Estimator, Meter, Meters, Snapshot, read_meters, read_network
from lavgrid.advice import advise, gather_candidates
from lavgrid.advice.evaluation import CandidateEvaluator
from lavgrid.advice.observability import restore_observability
from lavgrid.formats.meters import write_meters
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.simulation import place_meters
from support.commands import CASES, run_command
from support.pypower_cases import network_of, solved

PAPER = CASES / "ieee14-paper" / "meters.csv"
IEEE14 = read_network("ieee14")
SMALL = network_of(pypower.case4gs())
QUICK = {"model": "dc", "policy": "keep"}


def exposed(meters):
    return [row.id for row in Estimator(SMALL, meters, **QUICK).analyse().rows if row.exposed]


def test_no_error_biases_the_papers_case_once_advice_is_followed(capsys, tmp_path):
    run = run_command(capsys, "advise", "ieee14", PAPER, "--json", "-o", tmp_path / "new.csv")
    advice, meters = json.loads(run.out), read_meters(tmp_path / "new.csv", IEEE14)
    assert advice["before"]["critical"] == ["Pi4", "Pf9-7"]
    assert advice["after"] == {"unobservable_buses": [], "critical": [], "exposed": []}
    assert list(meters)[:44] == list(read_meters(PAPER, IEEE14))
    assert len(meters) - 44 == len(advice["proposals"]) <= 5
    fixes = [proposal["fixes"] for proposal in advice["proposals"]]
    assert fixes == sorted(fixes, key=len, reverse=True)
    assert {name for some in fixes for name in some} >= set(advice["before"]["exposed"])

    estimator, voltage = Estimator(IEEE14, meters), solved(pypower.case14())[0]
    true = AcModel(Topology(IEEE14), meters).measure(voltage)
    for error in np.vstack([np.diag(20 * meters.sigma), np.diag(-20 * meters.sigma)]):
        estimate = estimator.estimate(Snapshot(meters.readings(true + error))).estimate
        found = estimate.vm_pu * np.exp(1j * np.radians(estimate.va_deg))
        assert abs(found - voltage).max() < 1e-6, meters.names(error != 0)


def test_observability_comes_first_and_no_proposal_is_needless():
    advice = advise(Meters(SMALL, [Meter("P", "p", "0", 1.0, "1")]), random_orders=2, **QUICK)
    assert advice.before.unobservable_buses == ("2", "3")
    assert sorted(bus for each in advice.proposals[:2] for bus in each.observes) == ["2", "3"]
    assert advice.after.unobservable_buses == advice.after.exposed == ()
    for proposal in advice.proposals:
        assert exposed([m for m in advice.meters if m not in proposal.meters])
    # Three angles take at least five meters if any one of them may be wrong.
    assert [4 <= added <= advice.candidates for added in advice.random] == [True, True]


@pytest.mark.parametrize("budget", [0, 1, 3])
def test_the_budget_holds_and_what_is_left_is_told(budget):
    advice = advise(Meters(SMALL, [Meter("P", "p", "0", 1.0, "1")]), budget=budget, **QUICK)
    assert len(advice.proposals) == budget
    assert len(advice.after.unobservable_buses) == max(2 - budget, 0)
    assert list(advice.after.exposed) == exposed(advice.meters) != []


def test_a_pmu_is_one_device_at_a_bus():
    meters = Meters(SMALL, [m for m in place_meters(SMALL, "pmu") if m.bus == "0"])
    (proposal,) = advise(meters, budget=1, policy="keep").proposals
    assert proposal.observes == ("3",)
    assert sorted(meter.kind for meter in proposal.meters) == ["i_phasor", "i_phasor", "v_phasor"]
    assert len({meter.bus for meter in proposal.meters}) == 1


def test_candidates_follow_the_users_meters_and_never_share_an_id():
    own = [Meter("pi1", "p", "0", 500.0, unit="kW"), Meter("V1", "vm", "0", 2.3, unit="kV_ll")]
    found = {meter.id: meter for (meter,) in gather_candidates(Meters(SMALL, own))}
    assert not {"pi1", "Pi1", "V1", "Pi0", "V0"} & found.keys()
    assert (found["Pi1_2"].sigma, found["Pi1_2"].unit) == (500.0, "kW")
    assert (found["V1_2"].sigma, found["V1_2"].unit) == (2.3, "kV_ll")
    assert (found["Qf0-1"].sigma, found["Qf0-1"].unit) == (0.5, None)


def test_only_offered_meters_are_proposed_and_the_users_stay_whole(capsys, tmp_path):
    own = [m for m in place_meters(IEEE14) if m.kind == "p" and "8" not in (m.bus, m.to_bus)]
    own = [m for m in own if m.id != "Pi7"]
    own[0] = replace(own[0], id="=a\x1b", sigma=1000.0, unit="kW", scale=-1.0)
    offered = [Meter("=a\x1b", "p", "8", 1.0), Meter("far", "p", "1", 1.0)]
    offered += [Meter("out", "p", "8", 1.0, "7"), Meter("in", "p", "7", 1.0, "8")]
    old, choice, new = (tmp_path / name for name in ("old.csv", "choice.csv", "new.csv"))
    write_meters(own, old)
    write_meters(offered, choice)
    options = "--candidates", choice, "--output", new, "--model", "dc"
    run = run_command(capsys, "advise", "ieee14", old, *options)
    assert "Proposed: 3 of 4 candidates. Nothing is left exposed." in run.out
    assert "\x1b" not in run.out
    written = list(read_meters(new, IEEE14))
    assert written[: len(own)] == own
    assert {meter.id for meter in written[len(own) :]} == {"=a\x1b_2", "out", "in"}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--output", "own.csv"], "own.csv: this is an input"),
        (["--output", "absent/new.csv"], "not a file in a folder that exists"),
        (["--candidates", "exact.csv"], "exact.csv, line 2, field sigma"),
        (["--candidates", "own.csv", "--kind", "pmu"], "none of the candidates is of the kind"),
        (["--kind", "pmu", "--model", "dc"], "the dc model can use none"),
        (["--budget", "-1"], "--budget"),
    ],
)
def test_a_wrong_call_says_why(capsys, tmp_path, monkeypatch, options, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "own.csv").write_text(text := "id,kind,bus,to_bus,sigma\nP,p,1,2,1\n")
    (tmp_path / "exact.csv").write_text("id,kind,bus,sigma\nzero,p,7,0\n")
    run = run_command(capsys, "advise", "ieee14", "own.csv", *options)
    assert (run.code, run.out) == (2, "")
    assert words in run.err
    assert (tmp_path / "own.csv").read_text() == text


def test_buses_that_full_rank_leaves_too_faint_are_observed_too():
    network, hole = network_of(pypower.case118()), {str(bus) for bus in range(10, 20)}
    thinned = [m for k, m in enumerate(place_meters(network, share=0.6)) if k % 5 != 3]
    meters = Meters(network, [m for m in thinned if not {m.bus, m.to_bus} & hole])
    evaluator = CandidateEvaluator(meters, gather_candidates(meters), "auto", "keep")
    assert not evaluator.system([]).observable_buses.all()
    assert evaluator.system(restore_observability(evaluator, [], 30)).observable_buses.all()
