"""What the page derives from a node-breaker model."""

import numpy as np

from lavgrid import Snapshot, Switching, read_meters, read_network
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
