"""Limits on a snapshot's size and nesting, checked before parsing so that refusal is cheap.

A 70,000-bus grid with every meter has about 560,000 readings, in 20 MB.
"""

import numpy as np

from lavgrid.errors import Fault, InputError

MOST_BYTES = 64 << 20

MOST_ITEMS = 4_000_000
"""Once parsed, an item takes about 100 bytes, however short its text."""

DEEPEST_NESTING = 64
"""Our own fields nest three deep."""

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def check_size(payload: bytes) -> None:
    if len(payload) > MOST_BYTES:
        raise InputError(Fault(f"the snapshot is larger than {MOST_BYTES >> 20} MB"))
    if len(payload) > MOST_ITEMS and sum(map(payload.count, b",[{")) > MOST_ITEMS:
        raise InputError(Fault(f"the snapshot has more than {MOST_ITEMS:,} items"))


def check_nesting(payload: bytes) -> None:
    unescaped = payload.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~quotes & ~np.logical_xor.accumulate(quotes)][: 2 * MOST_ITEMS]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    if np.cumsum(2 * opens.view(np.int8) - 1, dtype=np.int32).max(initial=0) > DEEPEST_NESTING:
        raise InputError(Fault(f"the snapshot is nested too deeply: over {DEEPEST_NESTING} levels"))
