"""Going back in time, trends over long periods, and exports."""

import csv
import io
from dataclasses import replace
from datetime import datetime

import openpyxl
import pytest

from lavgrid import Estimator
from lavstream.monitor.api import timeline, views

FORMULAS = ['=HYPERLINK("x")', "+1", "-1,2", "@SUM(A1)", "007"]


def seconds(desk, text):
    return round((datetime.fromisoformat(text) - desk.start).total_seconds(), 3)


def shown(desk, **query):
    past = desk.state(**query)["past"]
    return past and seconds(desk, past["time"])


def test_a_past_frame_is_shown_as_it_was_when_it_was_the_latest(desk):
    def seen(**when):
        tables = [
            desk.state(table=name, **when)["table"] for name in ("meters", "branches", "buses")
        ]
        state = desk.state(**when)
        return tables, state["marks"], state["findings"], (state["past"] or state)["verdict"]

    desk.send(desk.solve(open=("2-4",), errors={"Pf2-3": 50}, without=["Qi2"]), every=1.0)
    then = seen()
    desk.send(desk.solve(), 3, every=1.0)
    assert seen(at=1.5) == then != seen()
    assert desk.state(at=1.5)["verdict"]["title"] == "Estimate is good"


def test_a_fast_feed_keeps_a_frame_a_second_and_both_sides_of_a_trip(desk):
    desk.send(desk.solve(), 76, every=1 / 32)
    desk.send(desk.solve(open=("2-4",)), 40, every=1 / 32)
    kept = [shown(desk, at=0)]
    while following := shown(desk, at=kept[-1] + 0.001, seek="after"):
        kept.append(following)
    assert [round(32 * each) for each in kept] == [1, 33, 65, 76, 77, 109]
    (event,) = desk.state()["events"]
    trip = (datetime.fromisoformat(event["time"]) - desk.start).total_seconds()
    sides = [desk.state(at=trip, seek=seek)["marks"]["open"] for seek in ("before", "from")]
    assert sides == [[], [desk.estimator.network.find_branch("2-4")]]
    assert desk.state(at=-5)["notices"] == ["The history goes no further back."]


def test_the_period_follows_the_time_that_is_shown(desk, monkeypatch):
    monkeypatch.setattr(timeline, "PERIOD_FRAMES", 10)
    desk.send(desk.solve(), 100, every=1.0)

    def period(**query):
        return [seconds(desk, each) for each in desk.state(**query)["period"]]

    assert (period(), period(span=30), period(span=-1)) == ([91, 100], [70, 100], [1, 100])
    assert (period(at=50), period(at=47, end=55), period(at=50, span=20)) == (
        [46, 55],
        [46, 55],
        [40, 60],
    )


def test_a_long_trend_is_thinned_but_keeps_the_frames_of_events(desk, monkeypatch):
    monkeypatch.setattr(views, "PERIOD_FRAMES", 16)
    closed, opened = desk.solve(), desk.solve(open=("2-4",))
    for solved, frames in ((closed, 70), (opened, 1), (closed, 70)):
        desk.send(solved, frames, every=1.0)
    detail = desk.state(chosen_table="branches", chosen="2-4", span=-1)["detail"]
    flows = detail["series"][0]["values"]
    assert (8 < len(flows) < 24, flows.count(0)) == (True, 1)
    assert detail["milliseconds"][-1] - detail["milliseconds"][0] == pytest.approx(140_000)


def test_events_that_have_left_the_list_are_found_and_acknowledged_in_the_past(desk, monkeypatch):
    monkeypatch.setattr("lavstream.monitor.state.events.MOST_EVENTS", 2)
    states = desk.solve(), desk.solve(open=("2-4",))
    for solved in states * 3:
        desk.send(solved, every=1.0)
    oldest = desk.state(at=2)["events"][-1]
    assert (len(desk.events()), seconds(desk, oldest["time"])) == (2, 2)
    unlisted = desk.overview.states["g"].acknowledge({oldest["id"]}, desk.start)
    desk.recorder.acknowledge("g", unlisted, desk.start)
    assert seconds(desk, desk.state(at=2)["events"][-1]["acknowledged"]) == 0


def test_exports_hold_numbers_as_numbers_and_names_as_text(new_desk, estimator):
    meters = list(estimator.meters)
    meters[:5] = [replace(meter, id=name) for meter, name in zip(meters, FORMULAS, strict=False)]
    desk = new_desk(Estimator(estimator.network, meters))
    first, second = desk.solve(), desk.solve(errors={"+1": 50})
    desk.send(first, every=1.0)
    desk.send(second, 3, every=1.0)

    def table(**query):
        return list(csv.DictReader(io.StringIO(desk.export(**query).decode("utf-8-sig"))))

    rows = table(at=1)
    assert [row["meter"] for row in rows if row["meter"][0] in "=+-@"] == []
    readings = {row["meter"].removeprefix("'"): float(row["measured"]) for row in rows}
    assert readings == pytest.approx(first[0].values, rel=1e-6)
    assert [row["flags"].split()[0] for row in table(mark="bad")] == ["bad"]
    assert [row["text"] for row in table(export="events")] == ["'+1 bad"]
    trend = table(export="trend", chosen_table="buses", chosen="9")
    expected = [each[1].estimate.vm_pu[8] for each in (first, second, second, second)]
    assert [float(row["vm_pu"]) for row in trend] == pytest.approx(expected, rel=1e-6)

    sheet = openpyxl.load_workbook(io.BytesIO(desk.export(format="xlsx"))).active
    assert {cell.data_type for cell in sheet["B"]} == {"s"}
    values = {row[1]: row[3] for row in sheet.iter_rows(min_row=2, values_only=True)}
    assert values == pytest.approx(second[0].values, rel=1e-6)
