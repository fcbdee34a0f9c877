import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from lavgrid import Estimator, read_meters, read_network
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavgrid.simulation import Scenario, Simulator
from lavstream.demo.pipeline import METERS
from lavstream.messages import KafkaSource, estimate_message, flags_message, report_parts
from lavstream.monitor.api.query import Query
from lavstream.monitor.api.views import Views
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.history.archive import Archive
from lavstream.monitor.history.recorder import Recorder
from lavstream.monitor.state.overview import Overview


class Desk:
    """An overview on a clock that the test moves, fed with a real estimator's results."""

    def __init__(self, estimator, files=True, archive=None):
        self.estimator, self.now, self.offset = estimator, 0.0, 0
        self.start = datetime.now(UTC)
        self.simulator = Simulator(estimator.meters, Scenario(noise=0.1), grid="g")
        self.display = DisplayData.read(estimator.meters) if files else None
        self.recorder = Recorder(archive or Archive())
        self.overview = Overview(
            ["g"], lambda _: self.display, lambda _: 0, lambda: self.now, self.recorder
        )

    def solve(self, without=(), **happenings):
        snapshot = replace(self.simulator.step(**happenings).snapshot, invalid=tuple(without))
        return snapshot, self.estimator.estimate(snapshot)

    def messages(self, solved, at=None):
        """A frame's source, payload, estimate and flags. `at` is its time, if not the present."""
        self.offset += 1
        source = KafkaSource("test.snapshots", 0, self.offset)
        time = self.start + timedelta(seconds=self.now if at is None else at)
        result = replace(solved[1], time=time)
        pair = estimate_message(result, source), flags_message(result, source)
        return source, encode_snapshot(solved[0]), *pair

    def send(self, solved, frames=1, at=None, every=0.1):
        for _ in range(frames):
            self.now += every
            source, payload, *pair = self.messages(solved, at)
            self.overview.on_snapshot(source, payload, None)
            for message in pair:
                self.overview.on_message(message)

    def hand_over(self, solved, meter_ids):
        """As a worker does: with the result, and without the payload."""
        source, _, *pair = self.messages(solved)
        self.overview.on_result(source, solved[1], meter_ids, None)
        for message in pair:
            self.overview.on_message(message)

    def report(self, solved):
        """In several parts, the last first."""
        report = self.estimator.analyse(solved[1].configuration)
        for part in reversed(report_parts(report, "g", limit=2000)):
            self.overview.on_message(part)
        return report

    def written(self):
        """The grid's summary, once the archive has all that waited."""
        while self.recorder.write():
            pass
        return self.overview.states["g"].summary(self.now)

    def query(self, **query):
        """`at` and `end` are in seconds from the start."""
        times = {k: self.start + timedelta(seconds=query[k]) for k in {"at", "end"} & {*query}}
        return Query(**query | times)

    def state(self, **query):
        summary, views = self.written(), Views(self.recorder)
        return json.loads(views.state(self.query(**query), summary, [summary], None, 0.0))

    def export(self, **query):
        return Views(self.recorder).export(self.query(grid="g", **query), self.written())

    def events(self):
        return [event["text"] for event in self.state()["events"]]


@pytest.fixture(scope="session")
def estimator():
    network = read_network("ieee14")
    network.limits.vm_max_pu[:] = 1.1  # The file's own limit is broken at bus 8.
    return Estimator(network, read_meters(METERS, network))


@pytest.fixture
def new_desk(caplog):
    yield Desk
    assert [record for record in caplog.get_records("call") if record.exc_info] == []


@pytest.fixture
def desk(new_desk, estimator):
    return new_desk(estimator)
