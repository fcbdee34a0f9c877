"""The assembler, the point map and JSON point updates, with no I/O."""

import json
import random
import re

import pytest

from lavgrid import InputError, Switching, Tap
from lavstream.feeds.scada.assembler import Assembler, Rules
from lavstream.feeds.scada.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from lavstream.feeds.scada.iec104 import read_iec104_points
from lavstream.feeds.scada.point_map import MappedPoint, read_points
from lavstream.feeds.scada.point_updates import PointUpdates, split_updates
from support.paths import ROOT
from support.saved_files import SAVES, count_refused, damaged, faults_of

MAP = """station,point,kind,name,bus,scale,offset
1,10,meter,Pé,,0.5,
1,20,breaker,2-4,2,-1,
2,30,ratio,4-7,,0.0125,1
"""
POINTS = {
    "1.10": MappedPoint("meter", "Pé", scale=0.5),
    "1.20": MappedPoint("breaker", "2-4", "2", -1),
    "2.30": MappedPoint("ratio", "4-7", scale=0.0125, offset=1),
}


class Site:
    def __init__(self, points=None, keep_last=False, withhold=False):
        self.assembler = Assembler(points or {}, Rules(2, 10, 3, keep_last, withhold))
        self.reports, self.at = PointUpdates(self.assembler, "north"), self.assembler.snapshot

    def tell(self, now, **report):
        return self.reports.apply(report, now, now)


@pytest.fixture
def load(tmp_path):
    def read(content, reader=read_iec104_points):
        (tmp_path / "file").write_bytes(content if type(content) is bytes else content.encode())
        return reader(tmp_path / "file")

    return read


def test_the_last_value_holds_until_it_is_too_old():
    site = Site()
    site.tell(0, point="P", value=1)
    site.tell(5, point="Q", value=2)
    site.tell(6, point="Q", value=3, quality="bad")
    assert site.tell(7, point="Q", value=4, time=5.5) == "late"
    assert site.tell(7, point="Q", value=4, grid="south") == "unmapped"
    assert (site.at(10).values, site.at(10).invalid) == ({"P": 1, "Q": 3}, ("Q",))
    assert site.at(10.1).values == {"Q": 3}


def test_a_clock_that_runs_ahead_blocks_nothing():
    site = Site()
    site.tell(1, branch="2-4", state="open", time=9e9)
    site.tell(2, branch="4-2", state="closed", time=2)
    assert site.at(2).switching == Switching(closed=("2-4",))


def test_readings_from_before_a_move_are_invalid_until_the_grid_has_settled():
    site = Site()
    site.tell(0, point="P", value=1)
    site.tell(0, point="Q", value=1)
    site.tell(1, branch="2-4", state="open")
    site.tell(2, point="Q", value=2)
    site.tell(3, branch="2-4", state="open")
    assert (site.assembler.moves, site.at(3.9).invalid, site.at(4).invalid) == (1, ("P",), ())


@pytest.mark.parametrize("keep_last", [False, True])
def test_on_request_a_position_in_doubt_holds_snapshots_back(keep_last):
    site = Site(POINTS, keep_last, withhold=True)
    site.tell(0, point="2.30", value=4)
    assert site.at(0) is None
    site.tell(0, point="1.20", value=True)
    known = Switching(open_ends={"2-4": "2"}, taps={"4-7": Tap(1.05)})
    assert site.at(1e6).switching == known
    with pytest.raises(InputError, match="expected"):
        site.tell(1, branch="4-2", bus=2, open=False)
    assert site.assembler.uncertainty() == "no sure position of breaker 2-4 at bus 2"
    assert getattr(site.at(1), "switching", None) == (known if keep_last else None)


@pytest.mark.parametrize("keep_last", [False, True])
def test_a_position_in_doubt_is_uncertain_beside_the_last_known(keep_last):
    site = Site(POINTS, keep_last)
    assert site.at(0).switching == Switching(uncertain=("2-4",))
    assert site.at(0).caveats == ("There is no sure position of ratio 4-7.",)
    site.tell(0, point="2.30", value=4)
    site.tell(0, point="1.20", value=True)
    site.assembler.invalidate(POINTS)
    doubted = () if keep_last else ("2-4",)
    assert site.at(1).switching == Switching((), (), {"2-4": "2"}, {"4-7": Tap(1.05)}, {}, doubted)
    assert len(site.at(1).caveats) == len(doubted)


def test_an_event_for_a_branch_that_does_not_exist_can_be_taken_back():
    site = Site()
    site.tell(0, branch="2-44", state="open")
    site.tell(1, branch="2-44", state="normal")
    assert site.at(1).switching == Switching()


def test_in_any_order_of_arrival_the_latest_event_of_each_breaker_decides():
    rng = random.Random(1)
    for _ in range(200):
        events = [
            {"branch": rng.choice(["2-4", "4-2"]), "bus": rng.choice([2, 4, None]), "time": time}
            | {"state": rng.choice(["open", "closed"])}
            for time in range(6)
        ]
        last = {event["bus"]: event["state"] for event in events}
        opened = {bus for bus, state in last.items() if state == "open"}
        site = Site()
        for event in rng.sample(events, len(events)):
            site.tell(100, **event)
        switching = site.at(100).switching
        assert len(switching.closed) == (not opened)
        assert len(switching.open) == (None in opened or opened == {2, 4})
        assert [*switching.open_ends.values()] == [str(b) for b in (2, 4) if opened == {b}]


def test_damaged_reports_are_refused_or_taken():
    reports = [
        {"point": "1.10", "value": [1.5, 2], "time": "2026-01-05T12:00:00Z", "valid": True},
        {"point": "2.30", "value": 3, "time": 5},
        {"branch": "2-4", "bus": 2, "state": "open"},
    ]
    site = Site(POINTS, keep_last=True)

    def take(payload):
        for report in split_updates(payload):
            site.reports.apply(report, 10, 10)
        site.at(10)

    assert 500 < count_refused(take, damaged(json.dumps(reports).encode(), 1500, 1)) < 1500


@pytest.mark.parametrize("save", SAVES)
def test_a_map_reads_alike_however_it_is_saved(load, save):
    german = "Points\n\n" + MAP.replace(",", " ; ").replace(".", ",").replace("meter", "Meter")
    assert load(SAVES[save](MAP)) == load(SAVES[save](german)) == POINTS


def test_a_column_of_the_users_own_may_resemble_link(load):
    assert list(load("point,kind,name,line\n10,meter,P,North")) == ["10"]


def test_all_faults_of_a_map_come_at_once(load):
    rows = "1,10,meter,Q\n1,x,meter,R\n1,12,switch,2-4\n1,13,ratio,4-9\n"
    rows += "1,14,breaker,1-2,,2\n1,15,meter,Pé"
    places = [(fault.line, fault.field) for fault in faults_of(load, MAP + rows)]
    assert places == [(5, None), (6, "point"), (7, "kind"), (8, "scale"), (9, "scale"), (10, None)]


def test_damaged_maps_are_refused_or_read(load):
    for reader in (read_points, read_iec104_points):
        contents = damaged(MAP.encode(), 150, 2)
        assert 50 < count_refused(lambda content, r=reader: load(content, r), contents) < 150


def test_a_state_file_comes_back_whole_or_is_refused(load, tmp_path):
    site = Site(POINTS)
    site.tell(1, branch="1-2", state="open")
    checkpoint = Checkpoint("north", POINTS, {"t": {0: 7}}, site.assembler.positions)
    write_checkpoint(checkpoint, tmp_path / "state")
    assert read_checkpoint(tmp_path / "state") == checkpoint
    contents = damaged((tmp_path / "state").read_bytes(), 100, 3)
    assert count_refused(lambda content: load(content, read_checkpoint), contents) > 70


def test_the_manuals_map_and_reports(load):
    page = (ROOT / "docs/live/scada.md").read_text()
    point_map, reports = re.findall(r"```(?:csv|jsonl)\n(.*?)```", page, re.DOTALL)
    assert load(point_map)["1.2002"] == MappedPoint("breaker", "2-4", "4", -1)
    site, noon = Site(), 1767614400
    for report in reports.splitlines():
        site.tell(noon, **json.loads(report))
    assert site.at(noon).values == {"Pf2-4": 56.1, "V9": (1.056, -14.9)}
    assert site.at(noon).switching == Switching(("2-4",), ("4-5",))
