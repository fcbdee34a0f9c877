"""The closing summary of `lavstream estimate`: what came of a file, and the likely cause."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from lavgrid import Meters, Snapshot
from lavgrid._service import listed
from lavstream.cli.common.unit_hints import unit_hints
from lavstream.estimation import Estimated
from lavstream.messages import RejectedMessage

NAMES_SHOWN = 4
MOST_KEPT = 1000
"""Different reasons, and different unknown ids. A file may hold any number of either."""

SAMPLE = 9
"""The first snapshots, whose readings are compared in size with the network file's."""

MOST = 0.5
"""What happens in more than this share of the snapshots is a lasting fault."""

OFTEN = 0.1
OFTEN_AT_LEAST = 3
"""A meter that is bad in this share of the snapshots, and so many times, is named."""

WHOLESALE = 0.2
WHOLESALE_AT_LEAST = 4
"""If this share of a snapshot's readings is bad, and so many, the meters are not the cause."""

_TOO_FEW = "If each reading has a time of its own, give --scan. `lavstream check` says more."
_OUTCOMES = {"not_converged": "not converged"}
_ORDER = ("good", "degraded", "doubtful", "not converged", "unobservable", "rejected")


class RunSummary:
    """Counts what comes of each snapshot, in memory that does not grow with the file.

    Args:
        meters: The grid's meters.
    """

    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self.outcomes: Counter[str] = Counter()
        self._bad, self._suspect = Counter[str](), Counter[str]()
        self._reasons, self._unknown = Counter[str](), Counter[str]()
        self._examples: dict[str, str] = {}
        self._reported = np.zeros(len(meters), bool)
        self._sample: list[Snapshot] = []
        self._troubled, self._misfits, self._first_rejection = 0, 0, ""

    def add(self, snapshot: object, answer: Estimated | RejectedMessage) -> None:
        """Count one answer. `snapshot` is what was read, which for a rejection may be an error."""
        if isinstance(answer, RejectedMessage):
            self.outcomes["rejected"] += 1
            line, reason = getattr(answer.source, "line", "?"), answer.reason.partition("\n")[0]
            self._first_rejection = self._first_rejection or f"line {line}: {reason}"
            return
        result = answer.result
        estimate, flags, residuals = result.estimate, result.flags, result.residuals
        assert residuals is not None
        self.outcomes[estimate.quality or _OUTCOMES.get(estimate.status, estimate.status)] += 1
        self._bad.update(bad.id for bad in flags.bad)
        self._suspect.update(flags.suspect_branches[:1])
        for reason in estimate.reasons[:1]:
            # Reasons of one kind differ only in names and numbers, and the first stands for all.
            kind = " ".join(word for word in reason.split() if word.isalpha() and word.islower())
            if kind in self._examples or len(self._examples) < MOST_KEPT:
                self._reasons[self._examples.setdefault(kind, reason)] += 1
        if len(self._unknown) < MOST_KEPT:
            self._unknown.update(flags.unknown)
        reported = ~np.isnan(residuals.measured[:, 0])
        self._reported |= reported
        self._troubled += bool(flags.bad) or estimate.quality != "good"
        is_wholesale = len(flags.bad) >= max(WHOLESALE * reported.sum(), WHOLESALE_AT_LEAST)
        self._misfits += bool(is_wholesale or estimate.status == "not_converged")
        if len(self._sample) < SAMPLE and isinstance(snapshot, Snapshot):
            self._sample.append(snapshot)

    def facts(self, explained: bool) -> Iterator[str]:
        """Sentences on what came of the snapshots. Unless `explained`, they may give advice."""
        total = self.outcomes.total()
        counts = ", ".join(f"{self.outcomes[k]:,} {k}" for k in _ORDER if self.outcomes[k])
        yield f"{total:,} snapshot{'s' * (total != 1)}: {counts}."
        if self._first_rejection:
            yield f"The first rejection is on {self._first_rejection}"
        for reason, count in self._reasons.most_common(1):
            yield f"The commonest reason, in {count:,} of them, is like this one: {reason}"
        if self._bad:
            names = [f"{name} ({count:,})" for name, count in self._bad.most_common()]
            yield f"Meters with bad readings: {listed(names, NAMES_SHOWN)}."
            if not explained and max(self._bad.values()) >= max(OFTEN * total, OFTEN_AT_LEAST):
                yield "`lavstream health` on the same files says what is lastingly wrong."

    def causes(self) -> list[str]:
        """Sentences on what is likely to be wrong with the files, if anything seems to be."""
        estimated = self.outcomes.total() - self.outcomes["rejected"]
        if not estimated:
            return []
        causes = list(unit_hints(self._meters, self._sample, self._troubled > MOST * estimated))
        silent = self._meters.names(~self._reported & self._meters.in_use)
        if self._unknown and silent:
            unknown = listed(list(self._unknown), NAMES_SHOWN)
            cause = f"the file has readings of {unknown}, which are no meters, and none of "
            cause += f"{listed(silent, NAMES_SHOWN)}. "
            is_foreign = len(silent) > MOST * len(self._meters)
            hint = "Are these another grid's meters? If the file has its own tags, give --map."
            causes.append(cause + (hint if is_foreign else "Are the ids spelled alike?"))
        if causes:
            return causes
        for branch, count in self._suspect.most_common(1):
            if count > MOST * estimated:
                return [f"branch {branch} is not in the position that the snapshots give it."]
        if self._misfits > MOST * estimated:
            return [
                "the readings do not fit this network. They or the meters may be another grid's, "
                "or have the wrong signs or units. `lavstream check` on the same files says more."
            ]
        if self.outcomes["unobservable"] > MOST * estimated:
            few = f"{len(silent)} of {len(self._meters)} meters have no usable reading."
            return [f"{few if silent else 'too few meters report together.'} {_TOO_FEW}"]
        return []
