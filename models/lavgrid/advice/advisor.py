"""Where to put the next meters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from lavgrid.advice.candidates import Candidate, gather_candidates
from lavgrid.advice.evaluation import Outcome, Trials, unseen
from lavgrid.advice.search import Search, random_additions
from lavgrid.errors import Fault, InputError
from lavgrid.estimator import Estimator
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.meter_set import Meters
from lavgrid.options import ModelName, PolicyName
from lavgrid.results import Configuration


@dataclass(frozen=True)
class Standing:
    """What is wrong with a set of meters, by an estimator's own analysis of exactly that set."""

    unobservable_buses: tuple[str, ...]
    critical: tuple[str, ...]
    exposed: tuple[str, ...]
    """The critical meters are among these."""


@dataclass(frozen=True)
class Proposal:
    meters: Candidate
    observes: tuple[str, ...]
    """The buses that become observable with it, given the proposals before it."""
    fixes: tuple[str, ...]
    """The meters that it was chosen to check, and that are no longer exposed, or no longer
    critical, once all proposals are installed. It may take several to fix one meter."""


@dataclass(frozen=True, eq=False)
class Advice:
    proposals: tuple[Proposal, ...]
    """Those for observability first, then by falling gain."""
    meters: Meters
    """The given meters, followed by the proposed ones."""
    before: Standing
    after: Standing
    candidates: int
    random: tuple[int | None, ...] = ()
    """For each random order, how many candidates did as well; None if all of them did not."""


def advise(
    meters: Meters,
    candidates: Sequence[Candidate] | None = None,
    *,
    budget: int | None = None,
    model: ModelName = "auto",
    policy: PolicyName = "drop",
    random_orders: int = 0,
    progress: Progress | None = None,
) -> Advice:
    """Propose few candidates that make the grid observable, with no meter critical or exposed.

    They come from `gather_candidates`. Raises InputError if the model can use none of them.
    """
    if budget is not None and budget < 0:
        raise InputError(Fault(f"must be 0 or more, not {budget}", "budget"))
    candidates = gather_candidates(meters) if candidates is None else candidates
    before = _standing(meters, model, policy)
    nothing = Advice((), meters, before, before, len(candidates))
    if not candidates or not (before.unobservable_buses or before.exposed):
        return nothing
    trials = Trials(meters, candidates, model, policy, progress)
    in_use = trials.system([]).model
    if not (usable := trials.members @ in_use.usable > 0).any():
        raise InputError(Fault(f"the {in_use.name} model can use none of the candidates"))
    if not usable.all():
        candidates = [candidates[place] for place in np.flatnonzero(usable).tolist()]
        trials = Trials(meters, candidates, model, policy, progress)

    search = Search(trials)
    if not (chosen := search.run(len(candidates) if budget is None else budget)):
        return replace(nothing, candidates=len(candidates))
    end = trials.outcome(chosen)
    proposals = tuple(_in_order(trials, candidates, search.checked, chosen, end))
    enlarged = Meters(meters.network, chain(meters, *(each.meters for each in proposals)))
    random = tuple(random_additions(trials, end.faults, seed) for seed in range(random_orders))
    after = _standing(enlarged, model, policy)
    return Advice(proposals, enlarged, before, after, len(candidates), random)


def _standing(meters: Meters, model: ModelName, policy: PolicyName) -> Standing:
    estimator = Estimator(meters.network, meters, model=model, policy=policy)
    outcome = Outcome.of(estimator, Configuration())
    buses = tuple(meters.network.buses.ids[bus] for bus in np.flatnonzero(unseen(outcome.system)))
    return Standing(buses, meters.names(outcome.critical), meters.names(outcome.exposed))


def _in_order(
    trials: Trials,
    candidates: Sequence[Candidate],
    checked: dict[int, list[int]],
    chosen: list[int],
    end: Outcome,
) -> Iterator[Proposal]:
    buses, ids = trials.meters.network.buses.ids, trials.meters.ids
    start = trials.outcome([])
    cured = end.system.active & (~end.exposed | start.critical & ~end.critical)
    fixes = {each: [meter for meter in checked[each] if cured[meter]] for each in chosen}
    waiting, placed, known = list(chosen), list[int](), start.system.observable_buses
    while waiting:
        seeking_sight = (end.system.observable_buses & ~known).any()
        best = waiting[0] if seeking_sight else max(waiting, key=lambda each: len(fixes[each]))
        waiting.remove(best)
        placed.append(best)
        now_known = trials.system(placed).observable_buses if seeking_sight else known
        observed, known = np.flatnonzero(now_known & ~known), now_known
        yield Proposal(
            candidates[best],
            tuple(buses[bus] for bus in observed),
            tuple(ids[meter] for meter in fixes[best]),
        )
