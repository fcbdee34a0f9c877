"""Hours of churn, on a clock of our own and with no estimator."""

import random
from types import SimpleNamespace

from lavgrid import Configuration, Switching
from lavstream.messages import KafkaSource
from lavstream.worker.analysis.admission import (
    BURST,
    QUIET_SECONDS,
    STEADY_SNAPSHOTS,
    AdmissionPolicy,
)
from lavstream.worker.analysis.backlog import Backlog


class Stream:
    """Each analysis is done before the next snapshot: the worst case for the leverage topic."""

    def __init__(self):
        self.now, self.backlog, self.analysed = 0.0, Backlog(), []
        self.admission = AdmissionPolicy(self.backlog, lambda: self.now)

    def send(self, missing=(), opened=(), after=0.02, analyse=True):
        self.now += after
        configuration = Configuration(Switching(open=opened), tuple(missing))
        pending = configuration not in self.analysed
        analysis = "pending" if pending else "current"
        flags = SimpleNamespace(topology=repr(configuration), analysis=analysis)
        result = SimpleNamespace(configuration=configuration, flags=flags)
        self.admission.on_result(result, KafkaSource("t", 0, 0), wanted=pending)
        while analyse and self.backlog:
            if (wanted := self.backlog.take().configuration) not in self.analysed:
                self.analysed.append(wanted)
        return configuration

    def churn(self, frames, share=0.01, also=(), **others):
        chance = random.Random(self.now)
        for _ in range(frames):
            missing = sorted(chance.sample(range(1000), int(1000 * share)))
            self.send([*also, *map(str, missing)], **others)


def test_lasting_churn_gets_no_analyses_however_slow_the_frames():
    for seconds in (0.02, 4):
        stream = Stream()
        stream.churn(100, after=seconds)
        early = len(stream.analysed)
        stream.churn(2000, after=seconds)
        assert len(stream.analysed) == early <= 2 * BURST
        assert Configuration() in stream.analysed


def test_churn_so_heavy_that_nothing_is_steady_is_bounded_too():
    stream = Stream()
    stream.churn(300, share=0.4)
    assert len(stream.analysed) <= 2 * BURST + 2


def test_a_switching_and_a_lost_meter_go_first_in_the_midst_of_churn():
    stream = Stream()
    stream.churn(100, analyse=False)
    for lost in ((), ("lost",)):
        stream.churn(STEADY_SNAPSHOTS, also=lost, opened=("2-4",), analyse=False)
        assert stream.backlog.take().configuration == Configuration(Switching(("2-4",)), lost)


def test_a_breaker_that_chatters_through_churn_costs_one_analysis():
    stream = Stream()
    stream.churn(100)
    early = len(stream.analysed)
    for frame in range(200):
        stream.churn(1, opened=("2-4",) * (frame % 2))
    assert stream.analysed[early:] == [Configuration(Switching(("2-4",)))]


def test_a_single_snapshot_is_analysed_in_a_quiet_stream_and_again_after_churn():
    stream = Stream()
    assert stream.send(["a"]) in stream.analysed
    stream.churn(100)
    assert stream.send(["b"]) not in stream.analysed
    assert stream.send(["c"], after=QUIET_SECONDS + 1) in stream.analysed


def test_a_meter_that_flickers_after_churn_does_not_stay_pending():
    stream = Stream()
    stream.churn(100)
    for _ in range(int(QUIET_SECONDS)):
        stream.send(after=1)
        flicker = stream.send(["a"], after=1)
    assert flicker in stream.analysed
