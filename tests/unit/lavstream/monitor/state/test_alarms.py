"""What the page says of an estimate's quality, its doubts and its error bars."""

from dataclasses import replace

import pytest

from lavgrid import Estimator, Meter, read_meters, read_network, read_snapshots
from support.commands import CASES

NO_VOLTMETER = CASES / "faults" / "no-voltmeter"


def marked(desk, table, mark):
    return {row["name"] for row in desk.state(table=table, mark=mark)["table"]["rows"]}


def with_estimate(solved, **fields):
    return solved[0], replace(solved[1], estimate=replace(solved[1].estimate, **fields))


@pytest.fixture
def fresh(new_desk, estimator):
    """A desk whose stream has no earlier frame."""
    return new_desk(Estimator(estimator.network, estimator.meters))


def test_wide_error_bars_are_degraded_and_raise_no_voltage_alarm(new_desk):
    network = read_network("ieee14")
    desk = new_desk(Estimator(network, read_meters(NO_VOLTMETER / "meters.csv", network)))
    (snapshot,) = read_snapshots(NO_VOLTMETER / "snapshot.jsonl")
    result = desk.estimator.estimate(snapshot)
    assert result.estimate.vm_pu.min() > 1.06  # Every bus's limit.
    desk.send((snapshot, result))
    state = desk.state(table="buses", sort="Bus")
    titles = [alarm["title"] for alarm in state["findings"]]
    assert titles == ["Estimate is degraded", "2 meters missing"]
    assert state["verdict"]["text"] == result.estimate.reasons[0]
    shown = [float(row["cells"][0].partition(" ± ")[2]) for row in state["table"]["rows"]]
    assert shown == pytest.approx(result.estimate.vm_sd_pu, abs=1e-4)

    # A voltage that is far enough out is an alarm, however wide its bars are.
    desk.send(with_estimate((snapshot, result), vm_pu=result.estimate.vm_pu - 0.5), every=2.0)
    assert len(marked(desk, "buses", "low")) == 14


def test_a_tie_is_doubtful_and_marks_its_meters_and_buses(fresh):
    fresh.send(fresh.solve(errors={"Pf7-8": 20}), at=-7200)
    state = fresh.state(chosen_table="meters", chosen="Pi8")
    assert (state["verdict"]["title"], state["stream"]["quality"]) == (
        "Estimate is doubtful",
        "doubtful",
    )
    assert "Pi8 and Pf7-8" in state["verdict"]["text"]
    assert marked(fresh, "meters", "ambiguous") == {"Pi8", "Pf7-8"}
    assert "8" in marked(fresh, "buses", "doubtful")
    assert "The others of its group: Pf7-8." in state["detail"]["notes"]


def test_a_jump_that_nothing_checks_is_marked(fresh):
    fresh.send(fresh.solve())
    fresh.send(fresh.solve(errors={"Pi4": 50}))
    assert fresh.state()["verdict"]["title"] == "Estimate is doubtful"
    assert (marked(fresh, "meters", "jumped"), fresh.events()) == ({"Pi4"}, ["Meter Pi4 jumped"])


@pytest.mark.parametrize("at", [None, -7200], ids=["live", "replay"])
@pytest.mark.parametrize("errors", [{}, {"Pf2-3": 50}], ids=["clean", "bad"])
@pytest.mark.parametrize("quality", ["good", "degraded", "doubtful", None])
def test_the_banner_gives_the_quality_whatever_else_it_says(fresh, quality, errors, at):
    reasons = () if quality in ("good", None) else ("Because.",)
    fresh.send(with_estimate(fresh.solve(errors=errors), quality=quality, reasons=reasons), at=at)
    banner = "{title} {text}".format(**fresh.state()["verdict"])
    said = [word for word in ("good", "degraded", "doubtful") if word in banner]
    assert (said, "Because." in banner) == ([quality] if quality else [], bool(reasons))


def test_no_flow_is_shown_between_islands_whose_angles_stand_apart(new_desk):
    meters = [Meter(f"V{bus}", "vm", bus, 0.004) for bus in "13"]
    meters += [Meter(k + a, k, a, 1.0, to_bus=b) for a, b in ("12", "34") for k in "pq"]
    meters.append(Meter("between", "p", "2", 1.0, to_bus="3"))
    desk = new_desk(Estimator(read_network("ieee14"), meters))
    desk.send(solved := desk.solve(without=["between"]))
    assert any(solved[1].estimate.angle_references)
    branches, meters = (
        {row["name"]: row["cells"] for row in desk.state(table=table)["table"]["rows"]}
        for table in ("branches", "meters")
    )
    assert float(branches["3-4"][0]) == pytest.approx(solved[0].values["p3"], abs=0.1)
    assert branches["2-3"][0] == meters["between"][1] == "\N{EN DASH}"
