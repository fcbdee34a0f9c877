import random

from lavgrid.results import Configuration
from lavstream.messages import KafkaSource
from lavstream.worker.analysis.backlog import AnalysisRequest, Backlog


def drained(topologies, capacity=8):
    backlog = Backlog(capacity)
    for offset, topology in enumerate(topologies):
        backlog.add(AnalysisRequest(topology, Configuration(), KafkaSource("t", 0, offset)))
        assert len(backlog) <= capacity
    return [backlog.take().topology for _ in range(len(backlog))]


def test_the_most_used_goes_first_and_then_the_latest():
    assert drained("abbcbdc") == ["b", "c", "d", "a"]


def test_a_newcomer_gets_into_a_backlog_full_of_well_used_configurations():
    assert drained("aabbccc", capacity=2) == ["c", "b"]


def test_a_flood_of_passing_configurations_does_not_push_out_the_usual_one():
    chance = random.Random(1)
    stream = ["usual" if chance.random() < 0.3 else f"once-{n}" for n in range(2000)]
    order = drained(stream)
    assert order[0] == "usual"
    assert len(order) == len(set(order)) == 8
