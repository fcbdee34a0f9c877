"""Lookback as a user meets it: ties, jumps, and every way in which frames can arrive."""

import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from lavgrid import Estimator, InputError, Snapshot, Switching
from lavgrid.tracking import streams
from support.field import Field, field, reference_case
from support.real_grids import PD, QD, estimator_of, load, opened, truth_of

START = datetime(2026, 1, 1, tzinfo=UTC)
TIED, CRITICAL = ("Pi8", "Pf7-8"), "Pf9-7"
NETWORK, METERS, _ = reference_case("ieee14-paper")


def paper_readings(case):
    values = field(case).values
    names = {m.id: f"{m.kind}{m.bus}" + (f"-{m.to_bus}" if m.to_bus else "") for m in METERS}
    return Field(list(METERS), {own: values[name] for own, name in names.items()}, None)


TRUTH = paper_readings(load())


def frame(second, errors=None, truth=TRUTH, **others):
    rng = np.random.default_rng(round(10 * second))
    return truth.snapshot(errors, 1, rng, time=START + timedelta(seconds=second), **others)


@pytest.fixture(scope="module")
def report():
    return Estimator(NETWORK, METERS).analyse()


@pytest.fixture
def new(report):
    def make(**options):
        estimator = Estimator(NETWORK, METERS, **options)
        estimator.adopt(report)
        return estimator

    return make


def verdict(result):
    return [reading.id for reading in result.flags.bad], result.flags.ambiguous


def is_undecided(result):
    return result.flags.ambiguous == (TIED,) and result.estimate.quality == "doubtful"


@pytest.mark.parametrize("wrong", TIED)
def test_the_previous_frame_breaks_a_tie_for_as_long_as_the_fault_lasts(new, wrong):
    estimator = new(lookback=10)
    estimator.estimate(frame(0))
    for second in range(5, 45, 5):
        assert verdict(estimator.estimate(frame(second, {wrong: 30}))) == ([wrong], ())
    recovered = estimator.estimate(frame(45))
    assert (verdict(recovered), recovered.flags.jumped) == (([], ()), ())


@pytest.mark.parametrize(
    ("options", "earlier"),
    [
        ({"lookback": 0}, frame(99)),
        ({}, frame(39)),
        ({}, frame(100)),
        ({}, frame(101)),
        ({}, frame(99, grid="other")),
    ],
    ids=["no lookback", "too old", "same time", "later", "another grid"],
)
def test_any_other_frame_has_no_say(new, options, earlier):
    estimator, spoilt = new(**options), frame(100, {"Pi8": 30})
    estimator.estimate(earlier)
    assert is_undecided(estimator.estimate(spoilt))


def test_a_guess_does_not_harden(new):
    estimator = new()
    assert all(is_undecided(estimator.estimate(frame(second, {"Pi8": 30}))) for second in range(12))


def test_a_drift_between_tied_meters_stays_in_doubt(new):
    estimator = new()
    results = [estimator.estimate(frame(second, {"Pi8": second})) for second in range(30)]
    assert all(map(is_undecided, results[15:]))


def test_the_previous_frame_never_enters_the_fit(new):
    estimator = new()
    estimator.estimate(frame(0))
    after, alone = (each.estimate(frame(1, {"Pf2-3": 30})) for each in (estimator, new(lookback=0)))
    np.testing.assert_allclose(after.estimate.va_deg, alone.estimate.va_deg, atol=1e-5)


def test_a_jump_that_nothing_checks_is_flagged_until_it_ends_or_the_lookback_does(new):
    estimator, offsets = new(lookback=10), [0, 30, 30, 0, 30, 30, 30, 30, 30]
    results = [estimator.estimate(frame(4 * k, {CRITICAL: d})) for k, d in enumerate(offsets)]
    flagged = [result.flags.jumped == (CRITICAL,) for result in results]
    assert flagged == [False, True, True, False, True, True, True, False, False]
    assert (results[1].estimate.quality, results[1].flags.bad) == ("doubtful", ())
    assert {"7", "9"} <= set(results[1].flags.doubtful_buses)
    assert results[1].residuals.sigmas[METERS.index[CRITICAL]] == pytest.approx(0, abs=0.1)


def test_a_flagged_meter_that_misses_a_frame_is_still_flagged(new):
    estimator = new()
    estimator.estimate(frame(0))
    estimator.estimate(frame(1, {CRITICAL: 30}))
    estimator.estimate(frame(2, invalid=(CRITICAL,)), wait=False)
    assert estimator.estimate(frame(3, {CRITICAL: 30})).flags.jumped == (CRITICAL,)


@pytest.mark.parametrize(("buses", "factor"), [(slice(None), 1.25), (3, 1.6), (2, 0.6), (8, 1.7)])
def test_a_real_load_step_raises_no_doubt_and_hides_no_tie(new, buses, factor):
    case = load()
    case["bus"][buses, PD : QD + 1] *= factor
    stepped, estimator = paper_readings(case), new()
    estimator.estimate(frame(0))
    result = estimator.estimate(frame(1, truth=stepped))
    assert (result.estimate.quality, verdict(result)) == ("good", ([], ()))
    assert verdict(estimator.estimate(frame(2, {"Pi8": 30}, stepped))) == (["Pi8"], ())


def test_a_switching_is_no_jump_and_keeps_an_old_verdict(new):
    estimator, switched = new(), paper_readings(opened(load(), (2, 4)))
    estimator.estimate(frame(0))
    estimator.estimate(frame(1, {"Pi8": 30}))
    result = estimator.estimate(frame(2, {"Pi8": 30}, switched, switching=Switching(open=("2-4",))))
    assert (verdict(result), result.flags.jumped) == ((["Pi8"], ()), ())


def test_a_replay_and_a_late_frame_get_the_same_verdicts_and_disturb_nothing(new):
    estimator = new()
    frames = [frame(second, {"Pi8": 30 * (second > 1)}) for second in range(12)]
    first = [verdict(estimator.estimate(each)) for each in frames]
    assert first == [([], ())] * 2 + [(["Pi8"], ())] * 10
    assert verdict(estimator.estimate(frames[9])) == first[9]
    assert [verdict(estimator.estimate(each)) for each in frames] == first


def test_frames_in_flight_are_judged_in_the_order_of_their_times(new, monkeypatch):
    """The clean frame's fit ends only after the others'."""
    estimator, entered, others_fitted = new(), threading.Event(), threading.Semaphore(0)
    frames, fit = [frame(second, {"Pi8": 30 * bool(second)}) for second in range(4)], estimator._fit
    monkeypatch.setattr(streams, "LEAST_WAIT_SECONDS", 120)

    def out_of_order(system, problem):
        if entered.is_set():
            others_fitted.release()
        else:
            entered.set()
            assert all(others_fitted.acquire(timeout=120) for _ in range(3))
        return fit(system, problem)

    estimator._fit = out_of_order
    with ThreadPoolExecutor(4) as pool:
        pool.submit(estimator.estimate, frames[0])
        assert entered.wait(120)
        results = list(pool.map(estimator.estimate, frames[:0:-1]))
    assert list(map(verdict, results)) == [(["Pi8"], ())] * 3


def test_a_frame_that_is_stuck_or_refused_holds_up_no_other(new, monkeypatch):
    monkeypatch.setattr(streams, "LEAST_WAIT_SECONDS", 0.0)
    estimator = new()
    estimator.estimate(frame(0))
    with pytest.raises(InputError):
        estimator.estimate(frame(1, switching=Switching(open=("1-14",))))
    with estimator._streams.turn(frame(2)):
        assert verdict(estimator.estimate(frame(3, {"Pi8": 30}))) == (["Pi8"], ())


def test_phasors_that_turn_together_off_nominal_frequency_have_not_jumped():
    truth = truth_of(load(), "pmu").only(lambda m: m.kind == "v_phasor" or m.id == "i_phasor7-8")
    estimator = estimator_of(load(), truth, "pmu")
    for second in range(6):
        snapshot = frame(second, {"v_phasor8": 40 * (second > 2)}, truth)
        turned = {
            name: (size, angle + 50 * second) for name, (size, angle) in snapshot.values.items()
        }
        result = estimator.estimate(Snapshot(turned, time=snapshot.time))
        assert (verdict(result), result.flags.jumped) == ((["v_phasor8"] * (second > 2), ()), ())


@pytest.mark.parametrize(
    "option", [{"lookback": -1}, {"lookback": np.nan}, {"max_sd": 0}, {"refine": 1}]
)
def test_an_option_out_of_range_is_named(option):
    with pytest.raises(InputError, match=f"field {next(iter(option))}"):
        Estimator(NETWORK, METERS, **option)


def test_a_fault_that_comes_and_goes_is_not_learnt_as_usual(new):
    estimator = new(solver="interior")
    for second in range(60):
        result = estimator.estimate(frame(second, {"Pf7-8": 50 * (second % 3 == 2)}))
        assert verdict(result) == (["Pf7-8"] * (second % 3 == 2), ())


@pytest.mark.parametrize("size", [50, -120])
def test_the_bend_of_the_model_hides_no_tie_in_a_frame_alone(new, size):
    estimator = new(lookback=0, solver="interior")
    for second in range(30):
        bad, groups = verdict(estimator.estimate(frame(second, {"Pf7-8": size})))
        assert bad == ["Pf7-8"] or any("Pf7-8" in group for group in groups)
