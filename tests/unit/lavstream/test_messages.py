import json
import random
from datetime import UTC, datetime

import numpy as np
import pytest

from lavgrid.results import Configuration, Estimate, Flags, LeverageReport, Result, Verdict
from lavstream import messages

SOURCE = messages.KafkaSource("t", 1, 2)


def as_json(message):
    return json.loads(messages.encode(message), parse_constant=pytest.fail)


def report(ids):
    rows = [Verdict(id, np.True_, False, np.float64(0.5), True, "drop", 0, False, "") for id in ids]
    return LeverageReport("abc", ("2-4",), "exact", 0.1, tuple(rows))


def test_an_estimate_has_the_fields_of_the_contract_and_null_for_unknown():
    unknown = np.array([1.0, np.nan])
    estimate = Estimate("abc", "partial", ("1", "2"), unknown, unknown, np.inf, 3, 0.25)
    flags = Flags("abc", "current", (), (), (), (), {}, (), (), (), ("2",), ())
    result = Result("g", datetime(2026, 1, 5, tzinfo=UTC), 0, Configuration(), estimate, flags)
    assert as_json(messages.estimate_message(result, SOURCE)) == {
        "schema": 1,
        "grid": "g",
        "time": "2026-01-05T00:00:00Z",
        "id": 0,
        "source": {"topic": "t", "partition": 1, "offset": 2},
        "topology": "abc",
        "status": "partial",
        "buses": ["1", "2"],
        "vm_pu": [1.0, None],
        "va_deg": [1.0, None],
        "objective": None,
        "iterations": 3,
        "solve_seconds": 0.25,
        "vm_sd_pu": [None, None],
        "va_sd_deg": [None, None],
        "chi_square": None,
        "degrees_of_freedom": None,
        "quality": None,
        "reasons": [],
    }


def test_error_bars_have_three_digits():
    deviations = np.array([0.00123456, 0.0999999, 12.345, 4321.9, 3e-15, 0, np.nan, np.inf])
    buses, ones = tuple("abcdefgh"), np.ones(8)
    estimate = Estimate("abc", "ok", buses, ones, ones, 1, 3, 0.25, vm_sd_pu=deviations)
    flags = Flags("abc", "current", (), (), (), (), {}, (), (), (), (), ())
    result = Result("g", datetime(2026, 1, 5, tzinfo=UTC), 0, Configuration(), estimate, flags)
    sent = as_json(messages.estimate_message(result))["vm_sd_pu"]
    assert sent == [0.00123, 0.1, 12.3, 4322, 0, 0, None, None]


@pytest.mark.parametrize("count", [0, 1, 500])
def test_a_reports_parts_fit_and_join_up(count):
    chance = random.Random(count)
    ids = [f"{n}{'é' * chance.randrange(200)}" for n in range(count)]
    parts = messages.report_parts(report(ids), "g", limit=2000)
    assert [row["id"] for part in parts for row in as_json(part)["rows"]] == ids
    assert [(p.part, p.parts) for p in parts] == [(n + 1, len(parts)) for n in range(len(parts))]
    assert len({part.key for part in parts}) == len(parts) >= 1
    assert all(len(messages.encode(part.rows)) <= 2000 + len("[]") for part in parts)


def test_a_rejection_is_small_and_valid_whatever_was_sent():
    message = messages.rejected_message("\ud800\x00" * 10**6, SOURCE, b"\xff" * 10**6)
    assert len(messages.encode(message)) < 16_000
    assert as_json(message)["payload"] == "\ufffd" * 200
