"""Few candidates that leave nothing exposed: add by gain, then take back the needless."""

from collections import defaultdict

import numpy as np

from lavgrid.advice.evaluation import Outcome, Trials, unseen
from lavgrid.advice.observability import restore_observability
from lavgrid.advice.screening import Weaknesses
from lavgrid.numerics.arrays import Mask, Matrix, pattern

PATIENCE = 3
"""Rounds without progress before giving up: a new meter may itself need checks at first."""


class Search:
    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._reach: Matrix = pattern(trials.members @ trials.reach)
        self.checked = defaultdict[int, list[int]](list)
        """For each candidate that was chosen, the exposed meters that it was chosen for."""

    def run(self, budget: int) -> list[int]:
        """At most `budget` candidates. What pruning frees of it is spent again while that helps."""
        best: list[int] = []
        while True:
            grown, outcome = self._grow(restore_observability(self._trials, best, budget), budget)
            if grown == best:
                return best
            pruned, outcome = self._prune(grown, outcome)
            stuck = best and outcome.faults >= self._trials.outcome(best).faults
            if stuck or not pruned:
                return best
            best = pruned
            if outcome.faults == (0, 0) or len(grown) < budget or len(best) == budget:
                return best

    def _grow(self, chosen: list[int], budget: int) -> tuple[list[int], Outcome]:
        outcome = self._trials.outcome(chosen)
        best, least, idle = chosen, outcome, 0
        while outcome.exposed.any() and len(chosen) < budget and idle < PATIENCE:
            weaknesses = Weaknesses.of(self._trials, outcome)
            if not (more := weaknesses.cover(budget - len(chosen))):
                break
            self.checked.update((each, weaknesses.checked_by(each)) for each in more)
            chosen, idle = chosen + more, idle + 1
            outcome = self._trials.outcome(chosen)
            if outcome.faults < least.faults:
                best, least, idle = chosen, outcome, 0
        return best, least

    def _prune(self, chosen: list[int], outcome: Outcome) -> tuple[list[int], Outcome]:
        """Try to do without each, many at a time: those far apart hardly affect each other."""
        untried = chosen[::-1]
        while untried:
            batch = self._apart(untried)
            untried = [candidate for candidate in untried if candidate not in batch]
            while batch:
                rest = [candidate for candidate in chosen if candidate not in batch]
                if not (harm := self._lost_sight(rest, outcome)).any():
                    trial = self._trials.outcome(rest)
                    harmed = trial.exposed & ~outcome.exposed | trial.critical & ~outcome.critical
                    if not harmed.any():
                        chosen, outcome = rest, trial
                        break
                    harm = harmed @ self._trials.reach > 0
                batch = self._blameless(batch, harm)
        return chosen, outcome

    def _lost_sight(self, chosen: list[int], before: Outcome) -> Mask:
        system = self._trials.system(chosen)
        lost = system.model.topology.node[unseen(system) & ~unseen(before.system)]
        return np.isin(range(self._reach.shape[1]), lost)

    def _apart(self, candidates: list[int]) -> list[int]:
        taken, apart = set[int](), []
        for candidate in candidates:
            if taken.isdisjoint(looks_at := self._reach[[candidate]].indices.tolist()):
                taken.update(looks_at)
                apart.append(candidate)
        return apart

    def _blameless(self, batch: list[int], harm: Mask) -> list[int]:
        """The batch without those nearest to the harmed variables."""
        reach = self._trials.reach
        while not (near := self._reach[batch] @ harm > 0).any():
            wider = harm | ((reach @ harm) @ reach > 0)
            if (wider == harm).all():
                return []
            harm = wider
        return [candidate for candidate, blamed in zip(batch, near, strict=True) if not blamed]


def random_additions(trials: Trials, goal: tuple[int, int], seed: int) -> int | None:
    """How many candidates, in a random order, leave no more faults than the goal; None if all of
    them do not. Found by bisection: that many do, and one fewer do not."""
    order = np.random.default_rng(seed).permutation(len(trials)).tolist()
    failing, enough = -1, len(order) + 1
    while enough - failing > 1:
        middle = (failing + enough) // 2
        if trials.outcome(order[:middle]).faults <= goal:
            enough = middle
        else:
            failing = middle
    return enough if enough <= len(order) else None
