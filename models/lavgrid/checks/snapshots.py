"""Checks a snapshots file: unreadable lines, unknown ids, and meters that disagree."""

import random
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from lavgrid.checks.findings import Finding
from lavgrid.checks.network_and_meters import Model
from lavgrid.checks.readings import MOST_ALIKE, check_readings
from lavgrid.checks.sample import numbers_in
from lavgrid.checks.suggestions import closest
from lavgrid.errors import Fault, InputError
from lavgrid.formats.snapshots.json_codec import SnapshotLine
from lavgrid.grid.switching import resolve
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.wording import listed

SAMPLE_RANGE = (9, 200)
READINGS_SAMPLED = 100_000
"""Snapshots are drawn at random from the whole file: as many as hold these readings."""

IDS_MATCHED = 100
"""Searching for a similar id is slow, so unknown ids beyond this many are only listed."""


def check_snapshots(
    model: Model | None, lines: Iterable[SnapshotLine], file: str
) -> Iterator[Finding]:
    """Check a file of snapshots, and check the meters against a sample of them.

    Args:
        model: The checked network and meters. If None, only the file's format is checked.
        lines: The file's snapshots, each with its line number.
        file: The file's name, for messages.
    Yields:
        Warnings and notes. A file that cannot be read gives a warning, and does not raise.
    """
    survey = _Survey(model)
    try:
        for line, _, snapshot in lines:
            survey.add(line, snapshot)
        if not survey.count and not survey.faults:
            raise InputError(Fault("there are no snapshots"))
    except InputError as error:
        yield from (Finding("warning", fault) for fault in error.at(file).faults)
    for fault, (first, *others) in survey.faults.items():
        again = f" (also on line {listed(list(map(str, others)))})" if others else ""
        yield Finding("warning", Fault(fault.cause + again, fault.field, file, first))
    if model and survey.count:
        yield from _of_ids(model, survey, file)
        yield from check_readings(model, [survey.sample[n] for n in sorted(survey.sample)], file)


class _Survey:
    """One pass over the file, in memory that does not grow with its good snapshots."""

    def __init__(self, model: Model | None) -> None:
        self.model, self.count = model, 0
        self.faults: dict[Fault, list[int]] = defaultdict(list)
        self.unknown: dict[str, int] = {}
        self.has_reading = np.zeros(len(model.meters) if model else 0, bool)
        self.sample: dict[int, Snapshot] = {}
        """By their number in the file."""
        self._most = int(np.clip(READINGS_SAMPLED // max(len(self.has_reading), 1), *SAMPLE_RANGE))
        self._random = random.Random(0)

    def add(self, line: int, snapshot: Snapshot | InputError) -> None:
        faults = (
            snapshot.faults if isinstance(snapshot, InputError) else self._check(line, snapshot)
        )
        for fault in faults:
            self.faults[replace(fault, file=None, line=None)].append(fault.line or line)

    def _check(self, line: int, snapshot: Snapshot) -> list[Fault]:
        # The compact form fits only the whole list of meters.
        if self.model is None or (snapshot.packed and self.model.refused):
            self.count += self.model is None
            return []
        meters, faults = self.model.meters, list[Fault]()
        for name in meters.unknown(snapshot):
            self.unknown.setdefault(name, line)
        for test in (
            lambda: resolve(meters.network, snapshot.switching),
            lambda: meters.rows(snapshot),
        ):
            try:
                test()
            except InputError as error:
                faults += error.faults
        if not faults:
            self.has_reading |= ~np.isnan(numbers_in(meters, snapshot)[meters.first_row])
            self.count += 1
            if self._random.randrange(self.count) < self._most:
                if len(self.sample) == self._most:
                    del self.sample[self._random.choice([*self.sample])]
                self.sample[self.count] = snapshot
        return faults


def _of_ids(model: Model, survey: _Survey, file: str) -> Iterator[Finding]:
    """Warn of an unknown id that resembles a meter with no readings. Either alone is a note."""
    silent = {
        name: name for name in model.meters.names(~survey.has_reading & (model.meters.sigma > 0))
    }
    unknown = [name for name in survey.unknown if name not in model.refused]
    if min(len(unknown), len(silent)) > max(MOST_ALIKE, len(model.meters) / 2):
        cause = f"{len(silent)} of {len(model.meters)} meters never have a reading, "
        cause += f"and no meter has these ids: {listed(unknown)}"
        fault = Fault(cause, "values", file, survey.unknown[unknown[0]])
        yield Finding("warning", fault, "see that the snapshots are of these meters, spelt alike")
        return
    for name in unknown[:IDS_MATCHED]:
        if match := closest(name, silent):
            cause = f"no meter has the id {name!r:.60}"
            fault = Fault(cause, "values", file, survey.unknown[name])
            yield Finding("warning", fault, f"did you mean {silent.pop(match)}?")
            unknown.remove(name)
    if unknown:
        cause = f"no meter has these ids: {listed(unknown)}"
        fault = Fault(cause, "values", file, survey.unknown[unknown[0]])
        yield Finding("note", fault, "add them to the meters, if their readings are to be used")
    if silent:
        fault = Fault(f"these meters never have a reading: {listed(list(silent))}", file=file)
        yield Finding("note", fault, "see that the ids are spelt as in the meters file")
