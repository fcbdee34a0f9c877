"""The choice of candidate meters that restore observability."""

import numpy as np
from scipy.linalg import null_space

from lavgrid.advice.evaluation import CandidateEvaluator, find_unobservable
from lavgrid.numerics.arrays import Floats, Indices, Matrix, pattern, scale_rows
from lavgrid.observability.observed_system import ObservedSystem

RANK_TOLERANCE = 1e-6
"""A row of unit length raises the rank if a null direction moves it by more than this."""


def restore_observability(
    evaluator: CandidateEvaluator, chosen: list[int], budget: int
) -> list[int]:
    """Add candidates to `chosen` until all buses are observable, none helps, or `budget` is met."""
    chosen = list(chosen)
    while len(chosen) < budget and find_unobservable(system := evaluator.system(chosen)).any():
        more = _raising_rank(evaluator, system) or _at_unobservable_bus(evaluator, system, chosen)
        if not more:
            break
        chosen += more[: budget - len(chosen)]
    return chosen


def _raising_rank(evaluator: CandidateEvaluator, system: ObservedSystem) -> list[int]:
    """Choose greedily the candidates with the most rows that raise the rank of H.

    Of equals, the one with the fewest unobservable columns wins, so that the observable part grows
    from its edge.
    """
    if not system.unobservable_states.any():
        return []
    meters, unobservable = evaluator.meters, np.flatnonzero(system.unobservable_states)
    lengths = np.sqrt((system.jacobian**2).sum(axis=1))
    factors = (system.model.row_kind != "im") / np.where(lengths > 0, lengths, np.inf)
    rows = scale_rows(system.jacobian, factors)[:, unobservable]
    involved = abs(rows).sum(axis=1) > 0
    present = rows[np.flatnonzero(involved & system.present[meters.row_meter])].toarray()
    null = null_space(np.vstack([present, np.zeros(len(unobservable))]), RANK_TOLERANCE)

    owner = np.full(len(meters), -1)
    owner[evaluator.members.indices] = evaluator.members.tocoo().row
    offered = np.flatnonzero(involved & ~system.present[meters.row_meter])
    rows, owner = rows[offered], owner[meters.row_meter[offered]]
    chosen = []
    while null.size and (best := _best(rows, owner, null)) is not None:
        chosen.append(best)
        null = null @ _unmoved(rows[np.flatnonzero(owner == best)] @ null)
    return chosen


def _best(rows: Matrix, owner: Indices, null: Floats) -> int | None:
    raises_rank = np.linalg.norm(rows @ null, axis=1) > RANK_TOLERANCE
    if not raises_rank.any():
        return None
    open_columns = np.linalg.norm(null, axis=1) > RANK_TOLERANCE
    breadth = np.bincount(owner, pattern(rows) @ open_columns.astype(float))
    return int(np.lexsort((breadth, -np.bincount(owner, raises_rank)))[0])


def _unmoved(moves: Floats) -> Floats:
    """A basis of the directions that move none of these rows."""
    _, sizes, directions = np.linalg.svd(moves)
    return directions[np.count_nonzero(sizes > RANK_TOLERANCE) :].T


def _at_unobservable_bus(
    evaluator: CandidateEvaluator, system: ObservedSystem, chosen: list[int]
) -> list[int]:
    """Choose the candidate that involves the most unobservable buses.

    Full rank is not enough: a bus may be measured too weakly, or only by exact constraints.
    """
    lacking = np.zeros(system.model.topology.size)
    lacking[system.model.topology.node[find_unobservable(system)]] = 1.0
    touches = evaluator.members @ (evaluator.reach @ lacking)
    touches[chosen] = 0
    return [int(touches.argmax())] if touches.any() else []
