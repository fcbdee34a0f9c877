"""What the page derives from a node-breaker model."""

from dataclasses import replace

import numpy as np

from lavgrid import Estimator, Snapshot, Switching, read_meters, read_network
from lavgrid.formats.snapshots.json_codec import encode_snapshot
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.snapshots import RawSnapshot
from support.commands import CASES


def meters():
    network = read_network(CASES / "node-breaker" / "grid.xiidm", node_breaker=True)
    return read_meters(CASES / "node-breaker" / "meters-by-equipment.csv", network)


def test_a_suspect_switch_marks_the_branch_in_its_bay():
    display = DisplayData(meters())
    assert display.branches_behind(["A_CB_L2", "B_CB_D1", "L1"]) == ["L2"]
    assert display.branches_behind([]) == []


def test_the_monitor_shows_the_position_that_the_estimate_used():
    payload = encode_snapshot(Snapshot({}, Switching(uncertain=("A_CB_L2",))))
    solved = RawSnapshot(payload, ["A_CB_L2"]).solved(meters(), np.ones(2), np.zeros(2), ())
    assert solved.switching.open == ("A_CB_L2",)


def test_a_switch_is_called_a_switch_and_leads_to_the_branch_in_its_bay(new_desk):
    known = meters()
    desk = new_desk(Estimator(known.network, known))
    desk.send(desk.solve())
    desk.send(desk.solve(open=("A_CB_L2",)))
    snapshot, result = desk.solve(open=("A_CB_L2",))
    suspect = replace(result.flags, suspect_branches=("A_CB_L2",))
    desk.send((snapshot, replace(result, flags=suspect)))
    state = desk.state()
    assert state["verdict"]["title"] == "Switch A_CB_L2 may have the wrong status"
    assert state["verdict"]["names"] == ["L2"]
    told = {event["text"].partition(":")[0]: event["subject"] for event in state["events"]}
    assert told["Switch A_CB_L2 opened"] == ["branches", "L2"]
    assert told["Switch A_CB_L2 with a suspect status"] == ["branches", "L2"]
