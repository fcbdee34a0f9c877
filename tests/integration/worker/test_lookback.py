"""Lookback in real workers: with frames in flight, on a replay, and across a takeover."""

import json

import pytest

from lavgrid import Estimator, read_meters, read_network
from lavgrid.formats.snapshots.json_codec import decode_snapshot
from support import feeder
from support.feeder import AMBIGUOUS, CLEAN, RESOLVED
from support.workers import Worker

FRAMES = feeder.frames(clean=6, spoiled=24)
EXPECTED = [CLEAN] * 6 + [RESOLVED] * 24


def send(client, frames):
    """Send frames without waiting between them, and give their verdicts."""
    before = len(client.read("estimates"))
    for frame in frames:
        client.send(frame, "default")
    results = (
        client.read(topic, before + len(frames))[before:] for topic in ("estimates", "flags")
    )
    return list(map(feeder.verdict, *results))


def test_a_tie_is_resolved_in_flight_and_on_a_replay_but_not_guessed_after_a_takeover(client):
    options = *feeder.FILES, "--threads", "4"
    with Worker(client, *options) as first:
        # It is still starting, so it finds all of them waiting.
        assert send(client, FRAMES) == EXPECTED
        first.wait_for_metric("estimates_total", len(FRAMES), quality="good")
        assert send(client, FRAMES[:12]) == EXPECTED[:12]
        assert first.stop() == 0

    variables = {"LAVSTREAM_MAX_SD": "1e-5"}
    with Worker(client, *options, variables=variables) as second:
        # It never saw Q1 jump, and its own guesses must not harden into a verdict.
        assert send(client, FRAMES[12:]) == [AMBIGUOUS] * 18
        second.wait_for_metric("estimates_total", 18, quality="doubtful")
        estimate, flags = (client.read(topic)[-1] for topic in ("estimates", "flags"))
        assert (second.metric("ambiguous_groups"), second.metric("jumped_meters")) == (1, 0)
        assert second.metric("doubtful_buses") == len(flags["doubtful_buses"]) > 0
        ratio = estimate["chi_square"] / estimate["degrees_of_freedom"]
        assert second.metric("chi_square_ratio") == ratio
        # From the start it does see the jump. No voltage is as sure as its variable asks.
        assert send(client, FRAMES) == [("degraded", bad) for _, bad in EXPECTED]


def test_the_options_of_run_reach_the_estimator(client):
    with Worker(client, *feeder.FILES, "--lookback", "0", "--refine", "off", "--max-sd", "1e-5"):
        assert send(client, FRAMES[5:7]) == [("degraded", []), AMBIGUOUS]
    meters = read_meters(feeder.FILES[1], read_network(feeder.FILES[0]))
    estimator = Estimator(meters.network, meters, refine="off")
    unrefined = estimator.estimate(decode_snapshot(json.dumps(FRAMES[5]).encode())).estimate
    assert client.read("estimates")[0]["vm_pu"] == pytest.approx(unrefined.vm_pu, abs=1e-7)
