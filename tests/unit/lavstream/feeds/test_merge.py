"""The merge of SCADA and PMUs, on a simulated clock and judged by its estimates."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from lavgrid import Estimator, Snapshot, Switching, Tap, read_network
from lavgrid._service import encode_snapshot, write_meters
from lavstream.feeds.merge.merger import Merger, MergeRules
from lavstream.feeds.merge.steps import StepDetector
from lavstream.feeds.merge.switching import JointSwitching
from lavstream.feeds.overrides import Overrides
from lavstream.feeds.warning_log import WarningLog
from lavstream.halves import CAVEAT, Halves
from support.commands import run_command
from support.two_feeds import NOON, error_of, phasors, scan, truth

RATE = 30


def seconds_of(snapshot):
    return (snapshot.time - NOON).total_seconds()


def merged(delays=None, rules=None, **feeds):
    """Each feed's snapshots arrive at their own times, plus the feed's delay."""
    merger, out = Merger(list(feeds), rules or MergeRules(), Overrides(), WarningLog()), []
    arrivals = [
        (seconds_of(snapshot) + (delays or {}).get(name, 0), name, snapshot)
        for name, snapshots in feeds.items()
        for snapshot in snapshots
    ]
    for now, name, snapshot in sorted(arrivals, key=lambda each: each[0]):
        out += merger.release(now - 1e-6)
        merger.add(name, snapshot, now)
        out += merger.release(now)
    return [*out, *merger.release(now + 0.21), *merger.release(now + 10)]


def frames(seconds, state=lambda _: truth(), rate=RATE, start=0.0, **others):
    rng = np.random.default_rng(rate)
    times = start + np.arange(round(seconds * rate)) / rate
    return [phasors(state(t), t, rng, **others) for t in times.tolist()]


def scans(*times, state=lambda _: truth()):
    rng = np.random.default_rng(0)
    return [scan(state(t), t, rng, opened=state(t) is truth(opened=True)) for t in times]


def uses_scada(snapshot):
    return "vm2" in snapshot.values and "vm2" not in snapshot.invalid


def spans(snapshots, wanted):
    """The first and last time of each run of snapshots of the wanted kind."""
    flags = np.diff([0, *map(bool, map(wanted, snapshots)), 0])
    edges = zip(np.flatnonzero(flags == 1), np.flatnonzero(flags == -1) - 1, strict=True)
    return [
        (round(seconds_of(snapshots[a]), 1), round(seconds_of(snapshots[b]), 1)) for a, b in edges
    ]


@pytest.mark.parametrize("after", [truth(load=1.1), truth(opened=True)], ids=["load", "breaker"])
def test_held_scada_neither_outvotes_the_phasors_nor_is_called_bad(after):
    def state(t):
        return after if t >= 5 else truth()

    # The scan at 5.5 s still has the values from before the change.
    scada = scans(0, 2, 3.5, 5.5, 7.5, 9.5, state=lambda t: state(t - 1))
    out = merged({"pmu": 0.1}, scada=scada, pmu=frames(10, state, hz_off=0.05))
    assert spans(out, uses_scada) == [(0, 5), (7.5, 10)]
    assert spans(out[3:], lambda s: s.caveats) == [(5, 7.5)]

    estimator = Estimator(read_network("ieee14"), truth().meters)
    results = [estimator.estimate(snapshot) for snapshot in out[3::6]]
    assert len({result.estimate.topology for result in results}) <= 3
    assert sum(len(result.flags.bad) for result in results) <= 1
    for snapshot, result in zip(out[3::6], results, strict=True):
        estimate = result.estimate
        assert error_of(estimate.vm_pu, estimate.va_deg, state(seconds_of(snapshot))) < 0.01
        assert estimate.status == ("ok" if uses_scada(snapshot) else "partial")
    whole = next(
        s for s, result in zip(out[3::6], results, strict=True) if result.estimate.quality == "good"
    )
    estimate = estimator.estimate(replace(whole, grid="other", caveats=("It is so.",))).estimate
    assert (estimate.quality, estimate.reasons) == ("degraded", ("It is so.",))


def test_a_fast_ramp_leaves_scada_out_but_noise_wander_and_one_faulty_phasor_do_not():
    def wander(t):
        return truth(load=round(1 + 0.004 * np.sin(t), 3))

    pmu = frames(40, wander, hz_off=-0.03)
    pmu[600:] = [replace(s, values=s.values | {"i_phasor1-2": (3.0, 0.0)}) for s in pmu[600:]]
    assert all(map(uses_scada, merged(scada=scans(*range(0, 40, 4)), pmu=pmu)))

    def ramp(t):
        return truth(load=1 + round(0.02 * t, 2))

    out = merged(scada=scans(0, 4, 8, state=ramp), pmu=frames(12, ramp))
    assert max(seconds_of(s) % 4 for s in out if uses_scada(s)) < 2.5


def test_among_many_phasors_noise_is_no_change_and_a_step_in_three_is():
    rng, detector, changes = np.random.default_rng(0), StepDetector(), []
    for frame in range(200):
        values = (
            1 + 0.002 * rng.standard_normal(500) + 0.03j * (np.arange(500) < 3 * (frame >= 150))
        )
        changes += [frame] * detector.has_changed({str(n): value for n, value in enumerate(values)})
    assert changes == [150]


@pytest.mark.parametrize("start", [0, 0.005])
def test_phasors_of_any_rate_are_aligned_and_steady_off_nominal(start):
    exact = {"hz_off": 0.2, "noise": 0}
    fast = frames(6, rate=60, buses=("1", "6"), **exact)
    slow = frames(6, rate=10, start=start, buses=("9",), **exact)
    out = merged({"slow": 0.1}, fast=fast, slow=slow)
    assert [s.time for s in out[12:360]] == [s.time for s in fast[12:]][: len(out) - 12]
    for snapshot in out[12:]:
        assert (snapshot.invalid, snapshot.caveats, len(snapshot.values)) == ((), (), 16)
        for name, phasor in snapshot.values.items():
            assert phasor == pytest.approx(truth().values[name], abs=1e-3)


def test_the_reference_is_a_chosen_phasor_and_stays_while_that_is_invalid(caplog):
    pmu = frames(2, lambda t: truth(load=1 + 0.2 * (t >= 0.5)), hz_off=0.3, noise=0)
    pmu[30:] = [replace(each, invalid=("v_phasor1",)) for each in pmu[30:]]
    out = merged(rules=MergeRules(reference="v_phasor1"), pmu=pmu, scada=scans(0))
    for snapshot in out[15:]:
        assert snapshot.values["v_phasor9"] == pytest.approx(
            truth(load=1.2).values["v_phasor9"], abs=1e-3
        )
    assert "the reference 'v_phasor1' has no valid phasor" in caplog.text
    kept = merged(rules=MergeRules(keep_angles=True), pmu=pmu, scada=scans(0))
    assert kept[-1].values["v_phasor9"] == pytest.approx(pmu[-1].values["v_phasor9"])


@pytest.mark.parametrize("rate", ["pmu", "scan"])
def test_losing_either_side_stops_nothing(rate):
    scada, pmu = scans(*range(10), *range(20, 30)), frames(5) + frames(22, start=8)
    out = merged({"pmu": 0.1}, MergeRules(rate), scada=scada, pmu=pmu)
    assert max(np.diff([*map(seconds_of, out)])) < 1.6
    assert (len(out) < 35) == (rate == "scan")
    assert spans(out, lambda s: "v_phasor1" not in s.values)[-1] in ((6, 7), (6, 8))
    ((start, end),) = spans(out, lambda s: "vm2" not in s.values)
    assert (start, end) == (pytest.approx(12, abs=0.1), pytest.approx(19.5, abs=0.6))
    without = next(s for s in out if "vm2" not in s.values)
    assert without.switching == Switching(closed=("2-4",), uncertain=("2-4",))
    assert without.caveats == ("There is no current snapshot from scada.",)


@pytest.mark.parametrize("hours", [6, -6])
def test_a_feed_whose_clock_is_hours_off_is_left_out_and_named(hours, caplog):
    pmu = [replace(s, time=s.time + timedelta(hours=hours)) for s in frames(10, start=1)]
    out = merged({"pmu": -3600 * hours}, scada=scans(0, 2, 4, 6, 8, 10, 12, 14, 16), pmu=pmu)
    assert len(out) > 290
    assert all(s.caveats and not {"vm2", "v_phasor1"} <= s.values.keys() for s in out)
    assert seconds_of(out[-1]) == 16
    assert "is left out: its last snapshot is 21" in caplog.text


def test_of_redundant_feeds_a_valid_reading_counts():
    first = [replace(each, invalid=("v_phasor1", "v_phasor6")) for each in frames(1)]
    second = [replace(each, invalid=("v_phasor6", "v_phasor9")) for each in frames(1)]
    assert [s.invalid for s in merged(a=first, b=second)] == [("v_phasor6",)] * RATE


def test_one_switching_state():
    joint, doubted = JointSwitching(Overrides()), ("1-2", "3-4", "5-6", "7-8")
    taps = {"4-7": Tap(0.95)}
    joint.update("scada", Switching(("3-4", "8-9"), ("1-2",), {"2-4": "2"}, taps, {}, doubted))
    joint.update("pmu", pmu := Switching(("6-5", "9-8"), ("2-1", "4-3"), {"4-2": "4"}))
    switching, caveats = joint.combined(lost=())
    assert sorted(switching.open) == ["2-4", "3-4", "6-5", "8-9"]
    assert (switching.closed, switching.uncertain, caveats) == (("2-1",), ("3-4", "7-8"), ())
    assert joint.combined(lost=["scada"])[1] == ("There is no sure position of ratio 4-7.",)

    assert joint.update("pmu", replace(pmu, open=("6-5",), closed=("9-8",)))
    switching, _ = joint.combined(lost=())
    assert "8-9" in set(switching.closed) & set(switching.uncertain)
    joint.update("scada", Switching(("8-9",)))
    assert "8-9" in joint.combined(lost=())[0].open


def test_unmerged_halves_are_named_and_a_meter_that_comes_and_goes_is_not(caplog):
    halves = Halves("merge them")
    sets = ["ab", "a", "ab", "cd", "cd", "", "cd"]
    assert not any(halves.checked("g", Snapshot(dict.fromkeys(each, 1))).caveats for each in sets)
    assert all(halves.checked("g", Snapshot(dict.fromkeys(each, 1))).caveats for each in "aac")
    assert caplog.text.count("merge them") == 1


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("lavstream.cli.common.feed_options.start_logging", lambda: None)
    monkeypatch.chdir(tmp_path)
    for name, snapshots in {"scada": scans(0, 1), "pmu": frames(2)}.items():
        (tmp_path / name).write_bytes(b"\n".join(map(encode_snapshot, snapshots)))
    return lambda words: run_command(capsys, "feed", "merge", *words.split())


def test_files_are_merged_with_the_operators_overrides(command, tmp_path, caplog):
    (tmp_path / "hand.csv").write_text("kind,name,value\nbreaker,4-2,open\nmeter,vm1,out")
    run = command("scada pmu --print --overrides hand.csv --grid north")
    lines = [json.loads(line) for line in run.out.splitlines()]
    assert (run.code, len(lines), len(lines[0]["values"])) == (0, 60, len(truth().meters))
    assert {(s["grid"], *s["open"], *s["invalid"]) for s in lines} == {("north", "4-2", "vm1")}
    with (tmp_path / "scada").open("a") as file:
        file.write("\n{broken")
    run = command("scada pmu --print --rate scan")
    assert (run.code, run.out.count("\n")) == (1, 2)
    assert "scada, line 3: the snapshot is not JSON" in caplog.text


def test_unmerged_halves_in_one_file_give_no_good_estimate(command, capsys, tmp_path):
    write_meters(truth().meters, tmp_path / "meters.csv")
    halves = [each for pair in zip(scans(0, 1, 2), frames(3, rate=1), strict=True) for each in pair]
    (tmp_path / "both").write_bytes(b"\n".join(map(encode_snapshot, halves)))
    run = run_command(capsys, "estimate", "ieee14", "meters.csv", "both")
    reasons = [json.loads(line)["estimate"]["reasons"] for line in run.out.splitlines()]
    assert [CAVEAT in each for each in reasons] == [False] * 2 + [True] * 4


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("scada --print", "give two or more files"),
        ("scada absent --print", "absent"),
        ("--topic a --topic lavstream.snapshots --broker 127.0.0.1:0", "is the output"),
        ("scada pmu --print --reference V --keep-angles", "not both"),
    ],
)
def test_a_wrong_call_is_explained(command, words, complaint):
    run = command(words)
    assert (run.code, complaint in run.err) == (2, True)
