"""Stored data keeps opening. The files in v1 are never changed: a new format gets a new folder."""

import cmath
import json
import math
import tomllib
from datetime import UTC, datetime
from pathlib import Path

import jsonschema
import msgspec
import numpy as np
import pytest

from lavgrid import Switching, Tap, read_meters, read_network, read_snapshots
from lavstream.feeds.c37118.mapping import Breaker, ChannelMap, read_map
from lavstream.feeds.scada.assembler import Assembler, Rules
from lavstream.feeds.scada.checkpoint import read_checkpoint
from lavstream.feeds.scada.point_map import MappedPoint, read_points
from lavstream.feeds.scada.point_updates import PointUpdates
from lavstream.monitor.diagram.coordinates import read_coordinates
from lavstream.settings import read_settings
from support import schemas
from support.commands import CASES, run_command

V1 = Path(__file__).with_name("v1")
RESULTS = ("estimate", "flags", "leverage", "rejected")


def stored(name):
    return [json.loads(line) for line in (V1 / f"{name}.jsonl").read_text().splitlines()]


def published(name):
    return json.loads((schemas.FOLDER / f"{name}.json").read_text())


@pytest.mark.parametrize("name", ["snapshots.jsonl", "wide.csv", "long.csv"])
def test_meters_and_snapshots_mean_the_same(name):
    meters = read_meters(V1 / "meters.csv", read_network("ieee14"))
    assert meters.sigma == pytest.approx([4e-3, 1e-3, 0.01, 0.01, 0, 0.01, 0.01, 2e-3, 2e-3])
    u9, nan = cmath.rect(1.056, -0.5 + math.radians(30)), math.nan
    rows = [nan, nan, -0.942, nan, 0, nan, nan, u9.real, u9.imag, nan, nan]
    snapshots = list(read_snapshots(V1 / name))
    assert len(snapshots) == (2 if name.endswith("jsonl") else 1)
    for snapshot in snapshots:
        np.testing.assert_allclose(meters.rows(snapshot), rows)
        assert snapshot.time == datetime(2026, 1, 5, 12, 0, 0, 20_000, UTC)
        assert (snapshot.grid, snapshot.switching.open) == ("north", ("2-4",))


def test_the_whole_switching_state():
    whole = Switching(("2-4",), ("1-2",), {"4-5": "4"}, {"4-7": Tap(0.95, 1)}, {"9": 10})
    assert next(read_snapshots(V1 / "snapshots.jsonl")).switching == whole


def test_coordinates():
    places = read_coordinates(V1 / "coordinates.csv", read_network("ieee14"))
    np.testing.assert_array_equal(places[:2], [[0, 0], [1.5, -2]])


def test_settings():
    written = tomllib.loads((V1 / "worker.toml").read_text())
    read = msgspec.to_builtins(read_settings(V1 / "worker.toml"))
    north = written.pop("grids")["north"]
    north |= {key: str(V1 / north[key]) for key in ("meters", "cache_dir", "coordinates")}
    assert written.items() <= read.items()
    assert north.items() <= read["grids"]["north"].items()


def test_the_feeds_maps_readings_and_state():
    assert read_map(V1 / "pmu-map.csv") == ChannelMap(
        {"U9": ("NORTH.V1",), "J9": ("NORTH.IA", "NORTH.IB", "NORTH.IC")},
        {"2-4": (Breaker("NORTH.CB1", "4", closed_when=False),)},
    )
    points = read_points(V1 / "points.csv")
    assert points["1.2001"] == MappedPoint("breaker", "2-4", "4", scale=-1)
    assembler, now = Assembler(points, Rules(1, 60, 0)), 1767614400
    for report in stored("readings"):
        assert PointUpdates(assembler, "north").apply(report, now, now) == "taken"
    snapshot = assembler.snapshot(now)
    assert snapshot.values == {"P12": pytest.approx(156.9)}
    assert snapshot.switching == Switching(open_ends={"2-4": "4"}, taps={"4-7": Tap(0.95)})
    state = read_checkpoint(V1 / "readings-state.json")
    assert (state.positions, state.offsets) == (assembler.positions, {"scada": {0: 3}})


@pytest.mark.parametrize("name", schemas.KINDS)
def test_the_published_schemas_are_current_and_take_stored_messages(name):
    assert published(name) == schemas.schema(name), "run `make contract`"
    for message in stored("snapshots" if name == "snapshot" else name):
        jsonschema.validate(message, published(name))
        with pytest.raises(jsonschema.ValidationError):
            jsonschema.validate(message | {"schema": 2}, published(name))


def shape(value, path=""):
    """Each field's place and JSON type."""
    if isinstance(value, dict) and path != ".downweighted":
        return {each for key in value for each in shape(value[key], f"{path}.{key}")}
    if isinstance(value, list):
        return {f"{path} list"}.union(*(shape(item, f"{path}[]") for item in value))
    return {f"{path} {type(value).__name__}"}


def test_results_still_have_every_field_that_they_had(capsys, tmp_path):
    meters, snapshots = CASES / "ieee14-paper" / "meters.csv", tmp_path / "snapshots.jsonl"
    snapshots.write_text((meters.with_name("snapshots.jsonl")).read_text() + "{broken\n")
    lines = run_command(capsys, "estimate", "ieee14", meters, snapshots, "--flows").lines
    report = run_command(capsys, "leverage", "ieee14", meters, "--open", "2-5", "--json").lines
    lines.append({"leverage": report[0]})
    for name in RESULTS:
        fresh = [line[name] for line in lines if name in line]
        for message in fresh:
            jsonschema.validate(message, published(name))
        # The first was written by these commands, and the second by a worker.
        assert shape(stored(name)[0]) <= set().union(*map(shape, fresh))
