"""Candidates that make a grid observable."""

import numpy as np
from scipy.linalg import null_space

from lavgrid.advice.evaluation import Trials, unseen
from lavgrid.numerics.arrays import Floats, Indices, Matrix, pattern, scale_rows
from lavgrid.observability.observed_system import ObservedSystem

NEW_SIGHT = 1e-6
"""A row of unit length sees an unseen direction if that moves it by more than this."""


def restore_observability(trials: Trials, chosen: list[int], budget: int) -> list[int]:
    """These candidates and more, until all buses are observed or nothing is left that helps."""
    chosen = list(chosen)
    while len(chosen) < budget and unseen(system := trials.system(chosen)).any():
        more = _raising_rank(trials, system) or _at_unseen_bus(trials, system, chosen)
        if not more:
            break
        chosen += more[: budget - len(chosen)]
    return chosen


def _raising_rank(trials: Trials, system: ObservedSystem) -> list[int]:
    """Greedily, the candidate that sees the most unseen directions; of equals, the one that looks
    at the fewest unseen columns, so that the observed part grows from its edge."""
    if not system.unobservable_states.any():
        return []
    meters, hidden = trials.meters, np.flatnonzero(system.unobservable_states)
    lengths = np.sqrt((system.jacobian**2).sum(axis=1))
    factors = (system.model.row_kind != "im") / np.where(lengths > 0, lengths, np.inf)
    rows = scale_rows(system.jacobian, factors)[:, hidden]
    telling = abs(rows).sum(axis=1) > 0
    present = rows[np.flatnonzero(telling & system.present[meters.row_meter])].toarray()
    null = null_space(np.vstack([present, np.zeros(len(hidden))]), NEW_SIGHT)

    owner = np.full(len(meters), -1)
    owner[trials.members.indices] = trials.members.tocoo().row
    offered = np.flatnonzero(telling & ~system.present[meters.row_meter])
    rows, owner = rows[offered], owner[meters.row_meter[offered]]
    chosen = []
    while null.size and (best := _best(rows, owner, null)) is not None:
        chosen.append(best)
        null = null @ _unmoved(rows[np.flatnonzero(owner == best)] @ null)
    return chosen


def _best(rows: Matrix, owner: Indices, null: Floats) -> int | None:
    sees = np.linalg.norm(rows @ null, axis=1) > NEW_SIGHT
    if not sees.any():
        return None
    open_columns = np.linalg.norm(null, axis=1) > NEW_SIGHT
    breadth = np.bincount(owner, pattern(rows) @ open_columns.astype(float))
    return int(np.lexsort((breadth, -np.bincount(owner, sees)))[0])


def _unmoved(moves: Floats) -> Floats:
    """A basis of the directions that move none of these rows."""
    _, sizes, directions = np.linalg.svd(moves)
    return directions[np.count_nonzero(sizes > NEW_SIGHT) :].T


def _at_unseen_bus(trials: Trials, system: ObservedSystem, chosen: list[int]) -> list[int]:
    """Rank is not all: a bus may be seen too faintly, or only through exact constraints."""
    lacking = np.zeros(system.model.topology.size)
    lacking[system.model.topology.node[unseen(system)]] = 1.0
    looks = trials.members @ (trials.reach @ lacking)
    looks[chosen] = 0
    return [int(looks.argmax())] if looks.any() else []
