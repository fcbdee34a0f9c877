"""`lavstream feed iec104` as a process, against c104's outstation."""

import copy
import signal
import socket
import sys
from datetime import UTC, datetime

import c104
import numpy as np
import pytest
from c104 import Double, DoubleInfo, Int7, Quality, ShortInfo, SingleInfo, StepInfo
from numpy.testing import assert_allclose
from pypower import api as pypower

from lavgrid.formats.tabular.cells import write_rows
from support.brokers import Client, any_broker
from support.commands import run_command
from support.field import field
from support.pypower_cases import branches
from support.scada import FeedProcess, Outstation, ScriptedRtu, report, short
from support.workers import Worker

MAP = """station,point,kind,name,bus,scale,offset
1,10,meter,float,,,
1,11,meter,scaled,,0.1,5
1,12,meter,normalised,,200,
2,10,meter,tagged,,,
1,20,breaker,2-4,,,
1,21,breaker,4-5,4,-1,
1,30,ratio,4-7,,0.0125,1
1,31,shunt,9,,19,
"""
AT_FIRST = {"float": 1.5, "scaled": -20.0, "normalised": 100.0, "tagged": 7.25}


@pytest.fixture
def rtu(tmp_path):
    (tmp_path / "map.csv").write_text(MAP)
    with Outstation() as rtu:
        rtu.float = rtu.add(1, 10, "M_ME_NC_1", ShortInfo(1.5))
        rtu.add(1, 11, "M_ME_NB_1", c104.ScaledInfo(c104.Int16(-250)))
        rtu.add(1, 12, "M_ME_NA_1", c104.NormalizedInfo(c104.NormalizedFloat(0.5)))
        rtu.add(1, 13, "M_ME_NC_1", ShortInfo(99))
        long_ago = datetime(2001, 1, 1, tzinfo=UTC)
        rtu.add(2, 10, "M_ME_TF_1", ShortInfo(7.25, recorded_at=long_ago))
        rtu.double = rtu.add(1, 20, "M_DP_TB_1", DoubleInfo(Double.ON))
        rtu.single = rtu.add(1, 21, "M_SP_NA_1", SingleInfo(False))
        rtu.tap = rtu.add(1, 30, "M_ST_NA_1", StepInfo(Int7(-2), False))
        rtu.add(1, 31, "M_SP_NA_1", SingleInfo(True))
        rtu.arguments = ["iec104", rtu.address, "--map", tmp_path / "map.csv", "--print"]
        rtu.server.start()
        yield rtu


def whole(snapshot):
    sure = not snapshot.keys() & {"invalid", "uncertain", "caveats"}
    return sure and len(snapshot["values"]) == len(AT_FIRST)


def test_every_kind_of_point_and_quality(rtu):
    with FeedProcess(*rtu.arguments, "--scan", 0.05) as feed:
        first = feed.next(whole)
        assert first["values"] == pytest.approx(AT_FIRST, abs=0.01)
        assert (first["closed"], first["shunts"]) == (["2-4", "4-5"], {"9": 19})
        assert first["taps"] == {"4-7": {"ratio": pytest.approx(0.975)}}
        assert feed.metric("feed_points_total", outcome="unmapped") >= 1

        faults = ("Invalid", "NonTopical", "Blocked", "Overflow", "Substituted")
        for value, fault in enumerate((*faults, None), start=2):
            report(rtu.float, ShortInfo(value, getattr(Quality, fault) if fault else Quality()))
            snapshot = feed.next(lambda s, value=value: s["values"]["float"] == value)
            assert snapshot.get("invalid") == (fault and ["float"])

        report(rtu.tap, StepInfo(Int7(3), True))
        feed.next(lambda s: s.get("caveats") == ["There is no sure position of ratio 4-7."])
        report(rtu.tap, StepInfo(Int7(4), False))
        feed.next(lambda s: s["taps"]["4-7"]["ratio"] == pytest.approx(1.05))

        doubtful = [Double.INTERMEDIATE], [Double.INDETERMINATE], [Double.OFF, Quality.Invalid]
        for doubt in doubtful:
            report(rtu.double, DoubleInfo(*doubt))
            assert "2-4" in feed.next(lambda s: s.get("uncertain") == ["2-4"])["closed"]
            report(rtu.double, DoubleInfo(Double.ON))
            feed.next(lambda s: "uncertain" not in s)
        assert not any("open" in snapshot for snapshot in feed.printed)

        report(rtu.double, DoubleInfo(Double.OFF, Quality.Substituted))
        report(rtu.single, SingleInfo(True))
        assert feed.next(lambda s: s.get("open_ends") == {"4-5": "4"})["open"] == ["2-4"]
        assert feed.stop() == 0


def test_a_breaker_does_not_wait_for_the_scan(rtu):
    with FeedProcess(*rtu.arguments, "--scan", 3600, "--max-age", 7200, "--timeout", 7200) as feed:
        feed.wait_for_metric("feed_points_total", 8, outcome="taken")
        rtu.float.info = ShortInfo(8)
        at_once = feed.next(after=lambda: report(rtu.double, DoubleInfo(Double.OFF)))
        assert at_once["open"] == ["2-4"]
        assert sorted(at_once["invalid"]) == sorted(AT_FIRST)
        # Nothing but the move can have caused a second interrogation.
        feed.wait_for_metric("feed_points_total", 17, outcome="taken")
        rtu.server.get_station(1).signal_initialized(c104.Coi.LOCAL_POWER_ON)
        feed.wait_for_metric("feed_points_total", 25, outcome="taken")


def test_what_changes_unreported_is_right_after_a_lost_connection_and_a_restart(rtu):
    with FeedProcess(*rtu.arguments, "--scan", 0.05) as feed:
        assert "open" not in feed.next(whole)
        rtu.server.stop()
        feed.wait_for_metric("feed_doubtful_positions", 4)
        rtu.double.info = DoubleInfo(Double.OFF)
        assert feed.next(whole, after=rtu.server.start)["open"] == ["2-4"]
        assert feed.metric("feed_reconnects_total") >= 1
    rtu.single.info = SingleInfo(True)
    with FeedProcess(*rtu.arguments, "--scan", 0.05, "--frames", 2, "--withhold") as feed:
        assert feed.process.wait(90) == 0
        states = [(snapshot["open"], snapshot["open_ends"]) for snapshot in feed.printed]
        assert states == [(["2-4"], {"4-5": "4"})] * 2


def test_a_restart_during_an_outage_and_the_operators_file(rtu, tmp_path):
    overrides = tmp_path / "overrides.csv"
    overrides.write_text("kind,name,value\n")
    options = ["--scan", 0.05, "--state", tmp_path / "state.json", "--overrides", overrides]
    rtu.double.info = DoubleInfo(Double.OFF)
    with FeedProcess(*rtu.arguments, *options) as feed:
        feed.next(whole)
    with (
        ScriptedRtu({2: {10: (13, short(7))}}) as other,
        FeedProcess("iec104", other.address, *rtu.arguments[2:], *options) as feed,
    ):
        snapshot = feed.next()
        assert (snapshot["open"], snapshot["closed"]) == (["2-4"], ["4-5"])
        assert (snapshot["uncertain"], snapshot["shunts"]) == (["2-4", "4-5"], {"9": 19})
        overrides.write_text("kind,name,value\nbreaker,2-4,closed\nmeter,tagged,out\n")
        feed.process.send_signal(signal.SIGHUP)
        snapshot = feed.next(lambda s: "open" not in s)
        assert (snapshot["uncertain"], snapshot["invalid"]) == (["4-5"], ["tagged"])


def test_a_wrong_address_in_the_map_is_named_once(rtu, tmp_path):
    (tmp_path / "map.csv").write_text("point,kind,name\n11,meter,sound\n99,meter,typo\n")
    with FeedProcess(*rtu.arguments, "--scan", 0.05) as feed:
        feed.wait_for(lambda: len(feed.printed) > 1, "two snapshots")
        assert feed.log.count("no report yet") == 1
        assert "99 (meter typo)" in feed.log


def test_without_a_map_all_stations_are_asked_and_a_mute_peer_times_out(rtu):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        other = f"127.0.0.1:{mute.getsockname()[1]}"
        options = ["--print", "--scan", 0.05, "--timeout", 1]
        with FeedProcess("iec104", rtu.address, other, *options) as feed:
            values = feed.next(lambda s: len(s["values"]) == 5)["values"]
            assert (values["1.11"], values["1.13"], values["2.10"]) == (-250, 99, 7.25)
            feed.wait_for(lambda: f"{other}: silent for 1 s" in feed.log, "the timeout")
            assert "no map ties any to a breaker" in feed.log


def test_from_an_outstation_to_the_true_state_as_a_breaker_opens(tmp_path):
    case = pypower.case14()
    opened = copy.deepcopy(case)
    opened["branch"][branches(case, (2, 4)), 10] = 0
    before, after = (
        field(c).only(lambda m: int(m.to_bus or 99) > int(m.bus)) for c in (case, opened)
    )
    meters = [(m.id, m.kind, m.bus, m.to_bus, m.sigma) for m in before.meters]
    write_rows([("id", "kind", "bus", "to_bus", "sigma"), *meters], tmp_path / "meters.csv")
    rows = [(100 + k, "meter", meter.id) for k, meter in enumerate(before.meters)]
    write_rows([("point", "kind", "name"), (1, "breaker", "2-4"), *rows], tmp_path / "map.csv")

    with any_broker() as broker, Client(broker) as client, Outstation() as rtu:
        breaker = rtu.add(1, 1, "M_DP_TB_1", DoubleInfo(Double.ON))
        points = {n: rtu.add(1, k, "M_ME_NC_1", ShortInfo(before.values[n])) for k, _, n in rows}
        rtu.server.start()
        place = ["--broker", broker, "--prefix", client.prefix, "--map", tmp_path / "map.csv"]
        with (
            Worker(client, "ieee14", tmp_path / "meters.csv") as worker,
            FeedProcess("iec104", rtu.address, *place, "--scan", 0.3) as feed,
        ):

            def first_true(state):
                def found():
                    for estimate in client.read("estimates"):
                        if estimate["status"] == "ok" and np.allclose(
                            estimate["va_deg"], np.angle(state.voltage, deg=True), 0, 1e-4
                        ):
                            return estimate
                    return None

                estimate = worker.wait_for(found, lambda: f"the true state; {feed.log}")
                assert_allclose(estimate["vm_pu"], abs(state.voltage), rtol=0, atol=1e-6)
                return estimate

            intact = first_true(before)
            # The readings change quietly: the feed has to ask for them.
            for name, point in points.items():
                point.info = ShortInfo(after.values[name])
            report(breaker, DoubleInfo(Double.OFF))
            assert first_true(after)["topology"] != intact["topology"]
            assert client.read("rejected") == []


def test_a_missing_extra_says_what_to_install(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("lavstream.cli.common.feed_options.start_logging", lambda: None)
    monkeypatch.delitem(sys.modules, "lavstream.feeds.scada.iec104", raising=False)
    monkeypatch.setitem(sys.modules, "hat.drivers", None)
    with socket.create_server(("127.0.0.1", 0)) as mute:
        run = run_command(capsys, "feed", "iec104", f"127.0.0.1:{mute.getsockname()[1]}", "--print")
    assert run.code == 1
    assert run.err.endswith("pip install '.[scada]'\n")
    assert run.err.count("\n") == 1
