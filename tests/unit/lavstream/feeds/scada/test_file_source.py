import numpy as np

from lavgrid import Snapshot
from lavgrid._service import SnapshotLine
from lavgrid.measurement.snapshot import Packed
from lavstream.feeds.scada.assembler import Rules
from lavstream.feeds.scada.file_source import assemble


def test_it_says_once_that_compact_readings_are_not_assembled(caplog):
    snapshots = [Snapshot({}, packed=Packed("order", np.ones(2))) for _ in range(3)]
    lines = [SnapshotLine(number, b"", each) for number, each in enumerate(snapshots, 1)]
    assert len(list(assemble(lines, {}, Rules(0.0, 5.0, 5.0)))) == 3
    [record] = caplog.records
    assert "line 1 is a compact or binary snapshot" in record.getMessage()
