"""A running worker counts the lasting faults of its grid."""

from support.commands import CASES
from support.workers import View


def test_a_biased_meter_reaches_the_gauges_and_the_worker_still_stops():
    names = "grid.m", "meters.csv", "one-error.jsonl"
    with View(*(CASES / "faults" / "feeder" / name for name in names)) as view:
        view.wait_for(lambda: view.metric("lasting_faults", finding="bias") == 1, "the bias")
        assert view.metric("lasting_faults", finding="drift") == 0
        assert view.stop() == 0
