"""The order of results, the event list, and the bounds on memory."""

import gc
import random
import tracemalloc
from dataclasses import replace
from datetime import datetime

import msgspec
import pytest

from lavgrid import BadReading, Switching, Tap
from lavstream.messages import KafkaSource, rejected_message
from lavstream.monitor.state import conditions, frames, overview


def shown_time(desk):
    time = desk.overview.states["g"].summary(desk.now).frame.time
    return round((time - desk.start).total_seconds(), 3)


def with_bad(solved, names):
    bad = tuple(BadReading(name, 1.0, 0.0, 9.0) for name in names)
    return solved[0], replace(solved[1], flags=replace(solved[1].flags, bad=bad))


def test_a_lasting_fault_is_one_event_even_if_it_flickers(desk):
    clean, spoiled = desk.solve(), desk.solve(errors={"Pf2-3": 50})
    desk.send(clean, 10)
    assert (desk.state()["verdict"]["title"], desk.events()) == ("Estimate is good", [])
    desk.send(spoiled, 50)
    (event,) = desk.state()["events"]
    assert (event["text"], event["until"]) == ("Pf2-3 bad", None)
    assert (datetime.fromisoformat(event["time"]) - desk.start).total_seconds() == 1.1
    for _ in range(5):
        desk.send(clean, 3)
        desk.send(spoiled, 1)
    desk.send(clean, 150)
    (event,) = desk.state()["events"]
    assert (event["times"], bool(event["until"])) == (6, True)
    desk.send(spoiled, 5)
    assert desk.events() == ["Pf2-3 bad"] * 2


def test_a_flood_of_bad_meters_does_not_wash_out_the_list(desk):
    clean, rng = desk.solve(), random.Random(0)
    for _ in range(300):
        desk.send(with_bad(clean, [f"m{rng.randrange(10**6)}"]))
    assert [text.split(",")[0] for text in desk.events()] == ["Briefly bad"]
    desk.send(with_bad(clean, [f"m{k}" for k in range(1000)]), 20)
    assert len(desk.events()) == 2 + conditions.MOST_OF_A_KIND
    assert desk.events()[0] == "Also bad: m12, m13, m14, m15 and 984 more"


def test_a_switching_is_told_with_its_new_leverage_points(desk):
    before, after = desk.solve(), desk.solve(open=("2-3",))
    (new,) = {*after[1].flags.leverage} - {*before[1].flags.leverage}
    pending = after[0], replace(after[1], flags=replace(after[1].flags, analysis="pending"))
    desk.send(before)
    desk.send(pending, 3)
    assert desk.events() == ["Branch 2-3 opened"]
    assert "Leverage analysis pending" in [each["title"] for each in desk.state()["findings"]]
    desk.send(after, 3)
    (told,) = desk.events()
    assert told == f"Branch 2-3 opened: 1 new leverage point ({new})"

    # Another spelling, with a meter lost, is another configuration and no switching.
    respelled = replace(after[0], switching=Switching(open=("3-2",)), invalid=("Qi2",))
    desk.send((respelled, desk.estimator.estimate(respelled)))
    assert desk.events() == ["Meter Qi2 missing", told]
    tapped = replace(before[0], switching=Switching(taps={"7-4": Tap(0.98)}))
    desk.send((tapped, desk.estimator.estimate(tapped)))
    assert desk.events()[0].startswith("Branch 2-3 closed; Tap of 4-7 moved")
    desk.send(desk.solve(open=("12-13",)))  # Bus 12 then hangs on one branch, with no flow meter.
    assert desk.events()[0].endswith("; Pi12, Qi12 now critical")


@pytest.mark.parametrize("seed", range(3))
def test_late_repeated_and_shuffled_results_never_go_back(desk, seed):
    solved, rng = desk.solve(), random.Random(seed)
    desk.send(solved, at=0)
    messages = [each for at in range(1, 60) for each in desk.messages(solved, at)[2:]]
    order = sorted(
        (place + rng.uniform(0, 12), place) for place in range(len(messages)) for _ in range(2)
    )
    times = []
    for _, place in order:
        desk.now += 0.01
        desk.overview.on_message(messages[place])
        times.append(shown_time(desk))
    assert times == sorted(times)
    assert (times[-1], desk.events()) == (59, [])


def test_one_time_in_the_far_future_does_not_freeze_the_page(desk):
    solved = desk.solve()
    desk.send(solved, 5)
    desk.send(solved, at=86_400 * 3)
    desk.send(solved, 40)
    assert shown_time(desk) == 86_400 * 3
    assert desk.state()["verdict"]["title"] == "Not live: the data are 3 days ahead of the clock"
    desk.send(solved, 20)
    assert shown_time(desk) == round(desk.now, 3)
    assert "The data's time went back by 3 days" in desk.events()


def test_a_clock_that_stands_still_or_is_far_behind(desk):
    desk.send(desk.solve(), 3, at=-7200)
    desk.send(desk.solve(errors={"Pf2-3": 50}), at=-7200)
    titles = [alarm["title"] for alarm in desk.state()["findings"]]
    assert titles[:2] == ["Not live: the data are 2 h old", "Bad data: Pf2-3"]


@pytest.mark.parametrize(
    ("every", "burst", "stall_seconds"), [(0.02, 1, 3), (8, 1, 20), (8, 10, 20)]
)
def test_a_stall_is_judged_by_the_feeds_own_pace(desk, every, burst, stall_seconds):
    solved = desk.solve()
    for _ in range(120):
        desk.send(solved, every=every)
        desk.send(solved, burst - 1, every=1e-4)
    desk.now += 0.9 * stall_seconds
    assert not desk.state()["stream"]["stalled"]
    desk.now += 0.2 * stall_seconds
    assert desk.state()["verdict"]["title"].startswith("Stalled")
    desk.send(solved)
    assert desk.events() == [f"No estimate for {1.1 * stall_seconds:.0f} s"]


def test_rejections_in_a_row_are_one_event(desk):
    desk.send(desk.solve())
    for offset in range(30):
        source = KafkaSource("snapshots", 1, offset)
        desk.overview.on_message(rejected_message(f"cause {offset}", source, b"", "g"))
    (event,) = desk.state()["events"]
    assert (event["text"], event["times"]) == ("Input rejected: cause 29", 30)
    assert desk.state()["verdict"]["title"] == "Input is being rejected"


def test_memory_stops_growing_whatever_comes(desk, monkeypatch):
    monkeypatch.setattr(overview, "WAITING_SNAPSHOTS", 50)
    monkeypatch.setattr(overview, "WAITING_RESULTS", 50)
    monkeypatch.setattr(frames, "REPORTS_KEPT", (4, 8))
    monkeypatch.setattr("lavstream.monitor.history.recorder.WAITING_BYTES", 100_000)
    monkeypatch.setattr("lavstream.monitor.history.recorder.WAITING_EVENTS", 50)
    solved, change = desk.solve(), msgspec.structs.replace
    report = desk.report(solved)

    def churn(rounds):
        for _ in range(rounds):
            name = f"n{desk.offset}"
            desk.send(with_bad(solved, [name]), 2, every=1.1)
            source, payload, estimate, _ = desk.messages(solved)
            desk.overview.on_snapshot(source, payload, None)
            desk.overview.on_message(change(estimate, grid=name))
            for parts in (1, 2):
                fields = {"open": (), "method": "", "seconds": 0, "rows": report.rows[:]}
                part = frames.ReportMessage(grid="g", topology=name * parts, parts=parts, **fields)
                desk.overview.on_message(part)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        settled, later = churn(300), churn(300)
    finally:
        tracemalloc.stop()
    assert later - settled < 15_000
    assert desk.overview.states["g"].summary(desk.now).report.rows == report.rows


def test_a_replay_is_not_late_and_its_end_is_no_stall(desk):
    desk.overview.on_replay("g", ended=False)
    desk.send(desk.solve(), at=-7200)
    assert desk.state()["verdict"]["title"] == "Estimate is good"
    desk.overview.on_replay("g", ended=True)
    desk.now += 600
    state = desk.state()
    assert (state["verdict"]["level"], state["verdict"]["title"]) == ("normal", "Replay has ended")
    assert not state["stream"]["stalled"]


def test_a_file_sent_through_kafka_ends_in_silence_until_a_live_feed_follows(desk):
    desk.overview.on_sender("g", replayed=True)
    desk.send(desk.solve(), at=-7200)
    assert desk.state()["verdict"]["title"] == "Estimate is good"
    desk.now += 600
    verdict = desk.state()["verdict"]
    assert (verdict["level"], verdict["title"]) == ("normal", "Replay has ended")
    desk.overview.on_sender("g", replayed=False)
    assert desk.state()["stream"]["stalled"]


def test_a_fault_that_flickers_on_a_slow_feed_is_one_event(desk):
    clean = desk.solve()
    for minute in range(60):
        desk.send(clean if minute % 5 == 4 else with_bad(clean, ["Pf2-3"]), at=60 * minute)
    assert [(event["text"], event["times"]) for event in desk.state()["events"]] == [
        ("Pf2-3 bad", 12)
    ]


def test_an_acknowledged_fault_asks_again_when_it_spreads(desk):
    snapshot, result = desk.solve()

    def acknowledged_with(*dead):
        desk.send((snapshot, replace(result, flags=replace(result.flags, dead_buses=dead))))
        (event,) = desk.state()["events"]
        desk.overview.states["g"].acknowledge({event["id"]}, desk.start)
        return event["acknowledged"] is not None

    stages = [("7", "8"), ("7", "8"), ("8",), ("8", "9")]
    assert [acknowledged_with(*buses) for buses in stages] == [False, True, True, False]


def test_a_replay_that_ends_without_an_estimate_is_not_red(desk):
    desk.overview.on_replay("g", ended=True)
    assert desk.state()["verdict"]["level"] == "warning"
    desk.send(desk.solve(without=desk.estimator.meters.ids))
    verdict = desk.state()["verdict"]
    assert (verdict["level"], "No estimate" in verdict["text"]) == ("warning", True)
