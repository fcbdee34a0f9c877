"""Time alignment of several sources, on a simulated clock."""

import random
from collections import Counter

import pytest

from lavstream.feeds.c37118.alignment import MOST_PENDING, Aligner
from lavstream.feeds.c37118.configuration import StreamConfiguration
from lavstream.feeds.c37118.data import UNSYNCHRONISED, Block, PmuSample
from support.pmus import SECOND

RATE, WAIT = 50, 0.2


class Bench:
    """All times are in ticks. `out` has each instant's tick and sources, `delays` its age."""

    def __init__(self, sources, machine_error_seconds=0, **rates):
        self._rates = rates
        self.now, self.out, self.delays, self.counts = 0, [], [], Counter()
        self.aligner = Aligner(
            sources,
            WAIT,
            lambda *outcome: self.counts.update([outcome]),
            lambda: SECOND + self.now / RATE + machine_error_seconds,
        )

    def at(self, now, stat=0, **stamps):
        self.now = now
        for source, stamp in stamps.items():
            time_us = SECOND * 10**6 + round(stamp * 10**6 / RATE)
            described = StreamConfiguration((), self._rates.get(source, RATE))
            sample = PmuSample(described, time_us, [Block(stat, (), 50)])
            self.aligner.add(source, sample, now / RATE)
        for instant in self.aligner.release(now / RATE):
            tick = round((instant.time_us - SECOND * 10**6) * RATE / 10**6)
            self.out.append((tick, "".join(sorted(instant.samples))))
            self.delays.append(now - tick)
        return self.out

    def ticks_with(self, source):
        return [tick for tick, sources in self.out if source in sources]


def test_an_instant_goes_as_soon_as_it_is_whole():
    bench = Bench("ab")
    assert bench.at(0, a=0) == bench.at(1, a=1) == []
    assert bench.at(2, b=0) == [(0, "ab")]


def test_the_wait_is_bounded_and_what_follows_is_late_or_repeated():
    bench = Bench("ab")
    assert bench.at(0, a=0) == bench.at(9, a=0) == []
    assert bench.aligner.deadline == WAIT
    assert bench.at(10) == bench.at(11, a=0, b=0) == [(0, "a")]
    assert bench.counts == {("a", "used"): 1, ("a", "repeated"): 2, ("b", "late"): 1}


def test_time_bases_that_round_an_instant_differently_agree():
    assert Bench("ab").at(1, a=0.99, b=1.01) == [(1, "ab")]


def test_sources_of_different_rates_share_the_instants_that_they_have():
    bench = Bench("ab")
    for tick in range(4):
        bench.at(tick, a=tick, **({} if tick % 2 else {"b": tick}))
    assert bench.at(20) == [(0, "ab"), (1, "a"), (2, "ab"), (3, "a")]


def test_a_slower_source_is_not_awaited_between_its_frames():
    bench = Bench("ab", b=RATE // 2)
    for tick in range(6):
        bench.at(tick, a=tick, **({} if tick % 2 else {"b": tick}))
    assert (bench.ticks_with("a"), bench.ticks_with("b")) == ([*range(6)], [0, 2, 4])
    assert bench.delays == [0] * 6


@pytest.mark.parametrize("skew", [0.25, -0.25, 0.45])
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_sources_that_stamp_a_few_milliseconds_apart_share_their_instants(order, skew):
    bench = Bench("ab")
    for tick in range(20):
        for source in order:
            bench.at(tick + 0.5, **{source: tick + skew * (source == "b")})
    assert bench.out == [(tick, "ab") for tick in range(20)]


def test_a_flood_is_not_kept_without_bound():
    bench = Bench("ab")
    for step in range(MOST_PENDING + 5):
        bench.at(0, a=step / 16)
    assert len(bench.out) == 5


@pytest.mark.parametrize("seed", range(5))
def test_with_delay_loss_and_repeats_every_frame_is_used_once_in_order(seed):
    rng, bench = random.Random(seed), Bench("abc")
    sent = [
        (s, tick) for tick in range(200) for s in "abc" for _ in range(rng.choice([0, 1, 1, 2]))
    ]
    for now, source, tick in sorted((tick + rng.uniform(0, 4), s, tick) for s, tick in sent):
        bench.at(now, **{source: tick})
    bench.at(300)
    used = [(source, tick) for tick, sources in bench.out for source in sources]
    assert bench.counts.total() == len(sent)
    assert sum(bench.counts[source, "used"] for source in "abc") == len(used)
    assert [tick for tick, _ in bench.out] == sorted({tick for _, tick in used})
    # An instant that is whole goes at once, and so one that all three send after it is late.
    assert len(set(used)) == len(used) > 0.97 * len(set(sent))


@pytest.mark.parametrize("seconds", [3, -3, 3600, -3600, 10**8, -(10**8)])
@pytest.mark.parametrize("sources", ["a", "abc"])
def test_when_all_clocks_jump_the_stream_follows_and_loses_nothing(sources, seconds):
    bench = Bench(sources)
    stamps = [tick + (tick >= 20) * seconds * RATE for tick in range(40)]
    for tick, stamp in enumerate(stamps):
        bench.at(tick, **dict.fromkeys(sources, stamp))
    assert (bench.out, bench.aligner.jumps) == ([(stamp, sources) for stamp in stamps], 1)


@pytest.mark.parametrize("seconds", [1, -1, 3, -3, 3600, -3600])
@pytest.mark.parametrize("stat", [0, UNSYNCHRONISED])
def test_one_clock_that_jumps_and_returns_costs_the_others_nothing(stat, seconds):
    """One second is the error of a clock that has missed a leap second."""
    bench = Bench("ab")
    for tick in range(400):
        wrong = 20 <= tick < 250
        bench.at(tick, stat * wrong, a=tick + wrong * seconds * RATE)
        bench.at(tick, b=tick)
    assert bench.ticks_with("b") == list(range(400))
    assert max(bench.delays) <= WAIT * RATE + 1
    assert (bench.out[-1], bench.aligner.jumps) == ((399, "ab"), 0)


def test_what_comes_from_the_future_joins_no_instant():
    bench = Bench("ab")
    for tick in range(200):
        bench.at(tick, b=tick, a=tick + RATE)
    assert (bench.ticks_with("a"), bench.counts["a", "astray"]) == ([], 200)


@pytest.mark.parametrize("error_seconds", [-3600, -1, 1, 3600])
def test_the_wait_does_not_depend_on_this_machines_clock(error_seconds):
    bench = Bench("ab", error_seconds)
    for tick in range(100):
        bench.at(tick, a=tick, **({"b": tick} if tick < 20 else {}))
    assert len(bench.out) >= 89
    assert max(bench.delays) <= WAIT * RATE + 1


@pytest.mark.parametrize("stamp", [10**7, -(10**7)])
def test_one_wild_timestamp_costs_one_frame(stamp):
    bench = Bench("a")
    for tick in range(10):
        bench.at(tick, a=stamp if tick == 5 else tick)
    assert bench.ticks_with("a") == [0, 1, 2, 3, 4, 6, 7, 8, 9]
    assert bench.counts["a", "astray"] == 1


def test_a_small_step_back_costs_only_the_times_that_come_twice():
    bench = Bench("a")
    for tick in range(200):
        bench.at(tick, a=tick - 50 * (tick >= 100))
    assert (bench.ticks_with("a"), bench.counts["a", "repeated"]) == (list(range(150)), 50)


def test_a_wrong_clock_that_speaks_first_is_outvoted():
    bench = Bench("abc", machine_error_seconds=500)
    for tick in range(100):
        bench.at(tick, a=tick + 10**6, b=tick, c=tick)
    assert bench.at(200)[-70:] == [(tick, "bc") for tick in range(30, 100)]


def test_the_stream_follows_a_jumped_clock_once_the_others_are_gone():
    bench = Bench("ab")
    for tick in range(200):
        bench.at(tick, a=tick - 10**6 * (tick >= 10), **({"b": tick} if tick < 20 else {}))
    assert bench.at(300)[-100:] == [(tick - 10**6, "a") for tick in range(100, 200)]
