"""A consumer written against the released topics, of a worker that was given no choices."""

from datetime import UTC, datetime

import pytest

from support.commands import expected_of
from support.surface.services import observe
from support.surface.shell import METERS, call

EXPECTED = expected_of("ieee14-paper")


def test_follow_a_worker_and_a_feed():
    messages, keys = observe().messages, observe().keys
    assert keys["estimates"] == keys["flags"] == [b"default", b"default"]
    for estimate, flags, truth in zip(
        messages["estimates"], messages["flags"], EXPECTED["snapshots"], strict=True
    ):
        assert (estimate["schema"], estimate["grid"], estimate["status"]) == (1, "default", "ok")
        assert estimate["vm_pu"] == pytest.approx(truth["vm_pu"], abs=0.01)
        assert estimate["va_deg"] == pytest.approx(truth["va_deg"], abs=0.3)
        assert flags["source"] == estimate["source"]
        assert [reading["id"] for reading in flags["bad"]] == truth["bad"]
    assert datetime.fromisoformat(estimate["time"]) == datetime(2026, 1, 5, 12, 0, 0, 20_000, UTC)

    (rejected,) = messages["rejected"]
    assert (rejected["source"]["topic"], rejected["payload"]) == ("lavstream.snapshots", "{broken")
    assert observe().assembled["values"] == {"Pf1-2": 156.9}


def test_the_workers_report_has_the_margins_and_the_plan_of_the_policy_drop():
    (report,), (key,) = observe().messages["leverage"], observe().keys["leverage"]
    assert key.decode() == f"default/{report['topology']}/{report['part']}"
    margins = {row["id"]: row["margin"] for row in report["rows"]}
    assert margins == pytest.approx(EXPECTED["margins"], abs=1e-5)
    (wanted,) = call("leverage", "ieee14", METERS, "--policy", "drop", "--json").lines
    for row, planned in zip(report["rows"], wanted["rows"], strict=True):
        assert (row["action"], row["weight"]) == (
            planned["action"],
            pytest.approx(planned["weight"]),
        )
