"""An explanation adds up, and says what an error really does."""

import json
from dataclasses import replace

import numpy as np
import pytest

from lavgrid import (
    Configuration,
    Estimator,
    InputError,
    Meter,
    Snapshot,
    Switching,
    read_meters,
    read_network,
)
from lavgrid.advice import explain
from lavgrid.simulation import place_meters
from lavstream.cli.leverage.explain import show_explanation
from support.commands import CASES

NETWORK = read_network("ieee14")
PAPER = CASES / "ieee14-paper"


@pytest.fixture(scope="module")
def paper():
    return Estimator(NETWORK, read_meters(PAPER / "meters.csv", NETWORK), policy="keep")


def assert_strengths_add_up(estimator, configuration=None):
    rows = [row for row in estimator.analyse(configuration).rows[::3] if row.margin is not None]
    assert len(rows) > 5
    for row in rows:
        found = explain(estimator, row.id, configuration)
        assert sum(each.strength for each in found.opponents) == pytest.approx(row.margin, abs=1e-6)
        assert found.moves


def test_strengths_add_up_to_the_margin(paper):
    assert_strengths_add_up(paper, Configuration(Switching(open=("2-4",)), missing=("Pi2",)))


def test_strengths_add_up_for_phasors_among_exact_constraints():
    meters = [*place_meters(NETWORK, "pmu", share=0.5), Meter("zero", "i_phasor", "7", 0.0)]
    estimator = Estimator(NETWORK, meters, policy="keep")
    assert_strengths_add_up(estimator)
    assert explain(estimator, "zero").margin is None


def test_the_buses_move_as_an_error_moves_them(paper):
    values = json.loads((PAPER / "snapshots.jsonl").read_text().splitlines()[0])["values"]
    clean = paper.estimate(Snapshot(values)).estimate
    spoiled = paper.estimate(Snapshot(values | {"Pi4": values["Pi4"] + 1})).estimate
    found = explain(paper, "Pi4")
    told = {move.bus: move.va_deg for move in found.moves}
    moved = spoiled.va_deg - clean.va_deg
    assert found.references == ("1",)
    # The explanation is of flat start, and this snapshot is under load.
    expected = [told.get(bus, 0.0) for bus in clean.buses]
    np.testing.assert_allclose(moved, expected, atol=0.15 * abs(moved).max())


@pytest.mark.parametrize(
    ("name", "words"),
    [("Pi3", "plain LAV follows"), ("V1", "outvote it"), ("Pi4", "critical"), ("Pi8", "either")],
)
def test_the_words_fit_the_verdict(paper, capsys, name, words):
    show_explanation(paper, None, name, False)
    assert words in capsys.readouterr().out
    show_explanation(paper, None, name, True)
    assert json.loads(capsys.readouterr().out)["leverage"] == (name != "V1")


def test_a_meter_that_takes_no_part_says_why_and_its_id_stays_text(paper, capsys):
    meters = [replace(paper.meters[0], id="V\x1b[2J"), *list(paper.meters)[1:]]
    estimator = Estimator(NETWORK, meters, model="dc", policy="keep")
    show_explanation(estimator, None, "V\x1b[2J", False)
    out = capsys.readouterr().out
    assert "no use for a vm meter" in out
    assert "\x1b" not in out


def test_a_mistyped_id_gets_a_hint(paper):
    with pytest.raises(InputError, match=r"no meter has the id 'pf2-3'.*Pf2-3"):
        explain(paper, "pf2-3")
