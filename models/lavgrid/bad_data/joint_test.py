"""The joint test: the cheapest explanation of the residuals, and the rivals that come close."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lavgrid.bad_data.explanation import DEPARTED_REACH, LEAST_GAIN, Explanation
from lavgrid.numerics.arrays import Indices, Mask

RIVAL_MARGIN = 9.0
"""An explanation that costs less than this more is one that noise may have put second."""

CLEAR_LEAD = 1.5 * RIVAL_MARGIN
"""No rival is sought where every substitute costs this much more, even if it fits as well."""

NEIGHBOURS = 24
LEAST_CORRELATION = 0.02
"""A bad meter's place may be taken by so many of the candidates most correlated with it, if the
square of that correlation is above this."""

FIRST_MOVES = 8
HOPELESS_PRICES = 2.0
"""The search for an explanation that clears a meter starts from each of so many substitutes. The
best is always followed up, and the others unless they cost this many meters' prices more."""

TRIES_A_METER = 4

USUAL_ERROR_SIGMAS = 30.0
TIE_BREAK = 0.5


class Rival(NamedTuple):
    """Another explanation, by how it differs. Both are indices into all meters."""

    cleared: Indices
    blamed: Indices
    cost: float = 0.0
    """What it costs more."""
    severity: float = 0.0
    """What it adds to the sum of log(error squared) over the bad meters, in usual gross errors."""
    price: float = 0.0
    """The part of its cost that is the prices of meters. The rest is chi-square."""

    @property
    def preference(self) -> float:
        """Its cost, with near ties going to the smaller errors: if wrong, they do less harm."""
        return self.cost + TIE_BREAK * self.severity

    def lead(self, rebate: float) -> float:
        """How far the chosen explanation is ahead of it.

        That is its cost, or less if one more fault, or a milder one, is no great surprise. `rebate`
        comes off the price of each meter by which it blames more than it clears.
        """
        more = max(0, len(self.blamed) - len(self.cleared))
        return min(self.cost, self.cost + self.severity - rebate * more)


def best_explanation(explanation: Explanation, departed: Mask) -> list[Rival]:
    """Change an explanation until no swap lowers its cost.

    Each bad meter is cleared in turn, and the best explanation without it is sought nearby.

    Args:
        explanation: One that no single move improves. It is changed in place.
        departed: By meter, those that the previous frame speaks against. They are a second start.
    Returns:
        The best of the explanations that blame other meters, however much more they cost.
    """
    untried = explanation.bad.copy()
    rivals: dict[int, list[Rival]] = {}
    for _ in range(TRIES_A_METER * len(untried)):
        if not (untried := untried & explanation.bad).any():
            break
        candidate = int(untried.argmax())
        untried[candidate] = False
        near = _neighbourhood(explanation, candidate, departed)
        if _is_beyond_doubt(explanation, near, departed):
            continue
        found = list(_alternatives(explanation.part(near), departed))
        best = min(found, key=lambda rival: rival.preference, default=None)
        rivals[candidate] = [rival for rival in found if len(rival.blamed)]
        if best is not None and best.preference < -LEAST_GAIN:
            before = explanation.bad.copy()
            for meter in (*best.cleared, *best.blamed):
                explanation.move(int(explanation.meters.searchsorted(meter)), 0.0)
            explanation.descend()
            untried[near] = True
            untried |= explanation.bad != before
    return [rival for each, found in rivals.items() if explanation.bad[each] for rival in found]


def _neighbourhood(explanation: Explanation, candidate: int, departed: Mask) -> Indices:
    """The candidate, and then those that could take its place or go with it."""
    correlations = explanation.correlations(np.array([candidate]))[0]
    correlations[departed[explanation.meters]] *= DEPARTED_REACH
    correlations[candidate] = np.inf
    nearest = np.argsort(-correlations)[: NEIGHBOURS + 1]
    return np.extract(correlations[nearest] > LEAST_CORRELATION, nearest)


def _is_beyond_doubt(explanation: Explanation, near: Indices, departed: Mask) -> bool:
    """Whether no neighbour could take the blame: there is none, or each costs far more to blame
    than the first, and none has a residual of its own that blaming it would remove."""
    others = near[1:]
    if explanation.bad[others].any() or departed[explanation.meters[others]].any():
        return False
    least = np.minimum(explanation.changes(), explanation.price)[others].min(initial=np.inf)
    return bool(least - explanation.price[near[0]] > CLEAR_LEAD)


def _alternatives(local: Explanation, departed: Mask) -> Iterator[Rival]:
    """Explanations that clear the first candidate."""
    was_bad, severity, seen = local.bad.copy(), _severity(local), set()
    for other in _searches(local, departed[local.meters]):
        if (key := other.bad.tobytes()) not in seen:
            seen.add(key)
            cleared, blamed = was_bad & ~other.bad, other.bad & ~was_bad
            price = local.price[blamed].sum() - local.price[cleared].sum()
            costs = other.cost, _severity(other) - severity, price
            yield Rival(local.meters[cleared], local.meters[blamed], *costs)


def _severity(explanation: Explanation) -> float:
    squares = (explanation.r**2).reshape(-1, explanation.parts).sum(axis=1)[explanation.bad]
    return float(np.log(np.maximum(squares / USUAL_ERROR_SIGMAS**2, 1.0)).sum())


def _searches(local: Explanation, departed: Mask) -> Iterator[Explanation]:
    local.move(0, local.changes()[0])
    changes = local.changes()
    changes[0] = np.inf
    hopeless = max(changes.min(), RIVAL_MARGIN + HOPELESS_PRICES * local.price[0] - local.cost)
    for first in np.argsort(changes)[:FIRST_MOVES].tolist():
        if changes[first] > hopeless or np.isinf(changes[first]):
            break
        other = local.copy()
        other.move(first, changes[first])
        other.descend(held=0)
        yield other
    if not departed[0] and (departed & ~local.bad).any():
        for wanted in (False, True):
            moving = (local.bad != departed) & (departed == wanted)
            for candidate in np.flatnonzero(moving).tolist():
                if np.isfinite(change := local.changes()[candidate]):
                    local.move(candidate, change)
        local.descend(held=0)
        yield local
