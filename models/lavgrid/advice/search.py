"""A greedy search for few candidates that leave no meter exposed, and pruning of the result."""

from collections import defaultdict

import numpy as np

from lavgrid.advice.evaluation import CandidateEvaluator, Evaluation, find_unobservable
from lavgrid.advice.observability import restore_observability
from lavgrid.advice.screening import ExposingDirections
from lavgrid.numerics.arrays import Mask, Matrix, pattern

PATIENCE = 3
"""Rounds without progress before giving up: a new meter may itself need checks at first."""


class Search:
    """Adds candidates in order of benefit, then removes those that prove unnecessary."""

    def __init__(self, evaluator: CandidateEvaluator) -> None:
        self._evaluator = evaluator
        self._reach: Matrix = pattern(evaluator.members @ evaluator.reach)
        self.checked = defaultdict[int, list[int]](list)
        """For each candidate that was chosen, the exposed meters that it was chosen for."""

    def run(self, budget: int) -> list[int]:
        """Choose at most `budget` candidates. Budget freed by pruning is reused while it helps."""
        best: list[int] = []
        while True:
            grown, evaluation = self._grow(
                restore_observability(self._evaluator, best, budget), budget
            )
            if grown == best:
                return best
            pruned, evaluation = self._prune(grown, evaluation)
            stuck = best and evaluation.faults >= self._evaluator.evaluate(best).faults
            if stuck or not pruned:
                return best
            best = pruned
            if evaluation.faults == (0, 0) or len(grown) < budget or len(best) == budget:
                return best

    def _grow(self, chosen: list[int], budget: int) -> tuple[list[int], Evaluation]:
        evaluation = self._evaluator.evaluate(chosen)
        best, least, idle = chosen, evaluation, 0
        while evaluation.exposed.any() and len(chosen) < budget and idle < PATIENCE:
            directions = ExposingDirections.of(self._evaluator, evaluation)
            if not (more := directions.cover(budget - len(chosen))):
                break
            self.checked.update((each, directions.checked_by(each)) for each in more)
            chosen, idle = chosen + more, idle + 1
            evaluation = self._evaluator.evaluate(chosen)
            if evaluation.faults < least.faults:
                best, least, idle = chosen, evaluation, 0
        return best, least

    def _prune(self, chosen: list[int], evaluation: Evaluation) -> tuple[list[int], Evaluation]:
        """Try removing each candidate, in batches: distant ones hardly affect each other."""
        untried = chosen[::-1]
        while untried:
            batch = self._far_apart(untried)
            untried = [candidate for candidate in untried if candidate not in batch]
            while batch:
                rest = [candidate for candidate in chosen if candidate not in batch]
                if not (harm := self._lost_observability(rest, evaluation)).any():
                    trial = self._evaluator.evaluate(rest)
                    harmed = (
                        trial.exposed & ~evaluation.exposed | trial.critical & ~evaluation.critical
                    )
                    if not harmed.any():
                        chosen, evaluation = rest, trial
                        break
                    harm = harmed @ self._evaluator.reach > 0
                batch = self._without_nearest(batch, harm)
        return chosen, evaluation

    def _lost_observability(self, chosen: list[int], before: Evaluation) -> Mask:
        system = self._evaluator.system(chosen)
        lost = system.model.topology.node[
            find_unobservable(system) & ~find_unobservable(before.system)
        ]
        return np.isin(range(self._reach.shape[1]), lost)

    def _far_apart(self, candidates: list[int]) -> list[int]:
        taken, apart = set[int](), []
        for candidate in candidates:
            if taken.isdisjoint(looks_at := self._reach[[candidate]].indices.tolist()):
                taken.update(looks_at)
                apart.append(candidate)
        return apart

    def _without_nearest(self, batch: list[int], harm: Mask) -> list[int]:
        """The batch without those nearest to the harmed variables."""
        reach = self._evaluator.reach
        while not (near := self._reach[batch] @ harm > 0).any():
            wider = harm | ((reach @ harm) @ reach > 0)
            if (wider == harm).all():
                return []
            harm = wider
        return [candidate for candidate, is_near in zip(batch, near, strict=True) if not is_near]


def random_additions(evaluator: CandidateEvaluator, goal: tuple[int, int], seed: int) -> int | None:
    """Count how many candidates, taken in a random order, it takes to reach a goal.

    Args:
        evaluator: The candidates.
        goal: The `Evaluation.faults` to reach or beat.
        seed: The seed of the order.
    Returns:
        A count, found by bisection, that reaches the goal when one fewer does not. None if all the
        candidates together do not reach it.
    """
    order = np.random.default_rng(seed).permutation(len(evaluator)).tolist()
    failing, enough = -1, len(order) + 1
    while enough - failing > 1:
        middle = (failing + enough) // 2
        if evaluator.evaluate(order[:middle]).faults <= goal:
            enough = middle
        else:
            failing = middle
    return enough if enough <= len(order) else None
