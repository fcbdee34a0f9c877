"""What the monitor makes of the records that it reads."""

import json
import random
from types import SimpleNamespace

import pytest

from lavstream.kafka.cluster import Topics
from lavstream.messages import encode, report_message
from lavstream.monitor.ingest.decoder import RecordDecoder
from support.paths import ROOT

TOPICS = Topics.under("test")


@pytest.fixture
def take(desk):
    decoder = RecordDecoder(TOPICS, {"g": desk.display}, desk.recorder)
    decoder.overview.clock, desk.overview = desk.overview.clock, decoder.overview

    def take(topic, value, offset=0, timestamp=-1):
        place = {"topic": getattr(TOPICS, topic), "partition": 0, "offset": offset}
        decoder.on_record(
            SimpleNamespace(headers=(), value=value, timestamp=timestamp, **place), 0.0
        )

    return take


def test_lag_latency_and_a_snapshot_that_comes_after_its_results(desk, take):
    solved = desk.solve()
    frames = [desk.messages(solved, at) for at in range(7)]
    for source, payload, *_ in frames[2:6]:
        take("snapshots", payload, source.offset, timestamp=1000)
    take("snapshots", b'{"grid": "other"}', 99)
    assert desk.state()["verdict"]["text"] == "The workers are 4 snapshots behind."

    def results(place):
        take("estimates", encode(frames[place][2]), timestamp=1250)
        take("flags", encode(frames[place][3]), timestamp=1250)
        state = desk.state()
        return (
            state["stream"]["lag"]["now"],
            state["stream"]["latency"]["now"],
            len(state["notices"]),
        )

    assert [results(place) for place in (0, 2, 6)] == [(5, None, 1), (3, 0.25, 0), (0, None, 1)]
    take("snapshots", frames[6][1], frames[6][0].offset)
    assert (desk.state()["notices"], desk.state()["stream"]["lag"]["now"]) == ([], 0)


ODD = [None, "", "<b>", -1, 0, 1e308, 2**70, [], [None], [1, 2], {}, "0001-01-01T00:00:00Z", True]


def spoil(value, rng):
    """The value, with one thing somewhere in it replaced."""
    if isinstance(value, dict | list) and value and rng.random() < 0.9:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = spoil(value[key], rng)
        return value
    return rng.choice(ODD)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_no_spoiled_record_stops_the_page(desk, take):
    solved, rng = desk.solve(errors={"Pf2-3": 50}, open=("2-4",)), random.Random(1)
    report = report_message(desk.estimator.analyse(solved[1].configuration), "g")
    topics, shown = ("snapshots", "estimates", "flags", "leverage"), set()
    for _ in range(200):
        desk.now += 1
        source, payload, estimate, flags = desk.messages(solved)
        records = [json.loads(each) for each in (payload, *map(encode, (estimate, flags, report)))]
        for topic, record in zip(topics, records, strict=True):
            record = spoil(record, rng) if rng.random() < 0.4 else record
            take(topic, json.dumps(record).encode(), source.offset)
        table = rng.choice(["meters", "branches", "buses"])
        shown.add(desk.state(table=table, chosen_table="meters", chosen="Pf2-3")["stream"]["time"])
    assert len(shown) > 50


def test_a_bad_meter_with_null_figures_is_still_bad(desk, take):
    _, _, estimate, flags = desk.messages(desk.solve())
    bad = [{"id": "Pi3", "measured": 5, "estimated": None, "sigmas": None}]
    take("estimates", encode(estimate))
    take("flags", json.dumps(json.loads(encode(flags)) | {"bad": bad}).encode())
    assert desk.state()["verdict"]["title"] == "Bad data: Pi3"
    assert desk.state()["table"]["rows"][0]["cells"][:2] == ["5.0 MW", "\N{EN DASH}"]


def test_an_older_workers_results_are_shown_and_not_called_good(desk, take):
    stored = ROOT / "tests/compatibility/v1"
    estimate, flags = (
        [json.loads(line) for line in (stored / f"{name}.jsonl").read_text().splitlines()]
        for name in ("estimate", "flags")
    )
    now = {"grid": "g", "time": desk.start.isoformat(), "source": estimate[1]["source"]}
    take("estimates", json.dumps(estimate[0] | now).encode())
    take("flags", json.dumps(flags[0] | now | {"bad": []}).encode())
    state = desk.state(table="buses")
    assert state["verdict"]["title"] == "Estimate is not rated"
    assert [float(row["cells"][0]) > 0.9 for row in state["table"]["rows"]] == [True] * 14  # No ±.
    assert state["p_mw"] == pytest.approx(estimate[0]["flows"]["p_from_mw"], abs=0.051)


@pytest.mark.parametrize("field", ["vm_sd_pu", "va_sd_deg", "angle_references"])
def test_a_list_of_the_wrong_length_is_skipped(desk, take, field):
    _, _, estimate, flags = desk.messages(desk.solve())
    short = {field: ["1"] if field == "angle_references" else [0.1]}
    take("estimates", json.dumps(json.loads(encode(estimate)) | short).encode())
    take("flags", encode(flags))
    assert desk.state()["verdict"]["title"] == "No estimate yet"
