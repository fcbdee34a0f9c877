"""Assembly of snapshots from a file of SCADA point values, timed by the file's timestamps."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

from lavgrid import Fault, InputError, Snapshot, Switching
from lavgrid._service import SnapshotLine
from lavstream.feeds.scada.assembler import Assembler, Rules
from lavstream.feeds.scada.point_map import PointMap


def assemble(
    lines: Iterable[SnapshotLine], points: PointMap, rules: Rules
) -> Iterator[SnapshotLine]:
    """Merge rows of point values into snapshots.

    Args:
        lines: The file's rows, in time order.
        points: What each point measures.
        rules: The timing rules. A scan of 0 seconds gives a snapshot for every row.
    Yields:
        The snapshot at the last row of each scan, and at each row where a breaker moves. A row that
        is faulty or out of order carries an InputError instead.
    """
    assembler, latest = Assembler(points, rules), -math.inf
    waiting: SnapshotLine | None = None
    warned = False
    for line in lines:
        stored = line.snapshot
        if isinstance(stored, Snapshot) and stored.time.timestamp() < latest:
            stored = InputError(Fault("it is before the row above: sort the file by time", "time"))
        if isinstance(stored, InputError):
            # The faulty row may have held a breaker's change.
            assembler.invalidate(list(assembler.positions))
            yield from filter(None, [waiting, line._replace(snapshot=stored)])
            waiting = None
            continue
        if stored.packed is not None and not warned:
            warned = True
            logging.getLogger(__name__).warning(
                "line %d is a compact or binary snapshot: its readings are taken as they are, "
                "and are neither mapped nor kept for later scans",
                line.line,
            )
        now, moves = stored.time.timestamp(), assembler.moves
        if waiting and now // rules.scan_seconds > latest // rules.scan_seconds:
            yield waiting
        latest = now
        waiting = line._replace(snapshot=_step(assembler, stored, line.line))
        if not rules.scan_seconds or assembler.moves != moves:
            yield waiting
            waiting = None
    if waiting:
        yield waiting


def _step(assembler: Assembler, stored: Snapshot, line: int) -> Snapshot:
    switched = stored.switching != Switching()
    if switched and (assembler.positions or assembler.rules.max_age_seconds):
        cause = "with --scan, --max-age or a map of positions, all switching must come from the map"
        raise InputError(Fault(cause, line=line))
    now, invalid = stored.time.timestamp(), set(stored.invalid)
    for key in {**dict.fromkeys(stored.invalid), **stored.values}:
        value = stored.values.get(key)
        if held := assembler.positions.get(key):
            position = held.point.convert(value) if isinstance(value, float) else None
            assembler.position(key, None if key in invalid else position, now, now)
        else:
            assembler.reading(key, value, key not in invalid, now)
    merged = assembler.snapshot(now)
    assert merged is not None, "the rules of a file withhold nothing"
    return replace(
        stored,
        values=merged.values,
        invalid=merged.invalid,
        switching=stored.switching if switched else merged.switching,
        caveats=stored.caveats + merged.caveats,
    )
