"""Meter placement advice: which meters to add so that none is critical or exposed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from lavgrid.advice.candidates import Candidate, gather_candidates
from lavgrid.advice.evaluation import CandidateEvaluator, Evaluation, find_unobservable
from lavgrid.advice.search import Search, random_additions
from lavgrid.dataframes import records_frame
from lavgrid.errors import Fault, InputError
from lavgrid.estimator import Estimator
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.options import ModelName, PolicyName
from lavgrid.reprs import short_repr
from lavgrid.results import Configuration

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class Standing:
    """The weaknesses of a set of meters, from an estimator's analysis of exactly that set.

    Attributes:
        unobservable_buses: The ids of live buses whose voltage the meters do not determine.
        critical: The ids of the critical meters.
        exposed: The ids of the meters that remain leverage points under the plan, including the
            critical ones.
    """

    unobservable_buses: tuple[str, ...]
    critical: tuple[str, ...]
    exposed: tuple[str, ...]

    __repr__ = short_repr


@dataclass(frozen=True)
class Proposal:
    """One candidate that is proposed, and what it achieves.

    Attributes:
        meters: The meter to install, or all the phasors of one PMU.
        observes: The ids of the buses that it makes observable, given the proposals before it.
        fixes: The ids of the meters that it was chosen to check, and that are no longer exposed, or
            no longer critical, once all proposals are installed. It may take several proposals to
            fix one meter.
    """

    meters: Candidate
    observes: tuple[str, ...]
    fixes: tuple[str, ...]

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Advice:
    """The meters to add, and the grid's weaknesses before and after adding them.

    Attributes:
        proposals: Those that restore observability first, then those that fix the most meters.
        meters: The given meters, followed by the proposed ones.
        before: The weaknesses of the given meters.
        after: The weaknesses that remain with all proposals installed.
        candidates: The number of candidates considered.
        random: For each random order of the candidates, how many it took to do as well. None if all
            of them together did not.
    """

    proposals: tuple[Proposal, ...]
    meters: Meters
    before: Standing
    after: Standing
    candidates: int
    random: tuple[int | None, ...] = ()

    __repr__ = short_repr

    def table(self) -> "DataFrame":
        """Give the proposed meters as a DataFrame that `read_meters` takes. It needs pandas."""
        meters = (meter for proposal in self.proposals for meter in proposal.meters)
        return records_frame(Meter, meters).drop(columns="line")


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

    The search is greedy, so a smaller set may exist.

    Args:
        meters: The meters that are installed.
        candidates: What could be installed. By default, `gather_candidates(meters)`.
        budget: The most candidates to propose. By default there is no limit.
        model: The measurement model, as for `Estimator`.
        policy: The leverage policy under which meters count as exposed, as for `Estimator`.
        random_orders: How many random orders of the candidates to try, for comparison.
        progress: Called with the number of analyses done, and the total known so far.
    Returns:
        The proposals. There are none if nothing is wrong, or if no candidate helps.
    Raises:
        InputError: The budget is negative, the model or policy is unknown, or the model can use
            none of the candidates.
    """
    if budget is not None and budget < 0:
        raise InputError(Fault(f"must be 0 or more, not {budget}", "budget"))
    candidates = gather_candidates(meters) if candidates is None else candidates
    before = _standing(meters, model, policy)
    nothing = Advice((), meters, before, before, len(candidates))
    if not candidates or not (before.unobservable_buses or before.exposed):
        return nothing
    evaluator = CandidateEvaluator(meters, candidates, model, policy, progress)
    in_use = evaluator.system([]).model
    if not (usable := evaluator.members @ in_use.usable > 0).any():
        raise InputError(Fault(f"the {in_use.name} model can use none of the candidates"))
    if not usable.all():
        candidates = [candidates[place] for place in np.flatnonzero(usable).tolist()]
        evaluator = CandidateEvaluator(meters, candidates, model, policy, progress)

    search = Search(evaluator)
    if not (chosen := search.run(len(candidates) if budget is None else budget)):
        return replace(nothing, candidates=len(candidates))
    end = evaluator.evaluate(chosen)
    proposals = tuple(_in_order(evaluator, candidates, search.checked, chosen, end))
    enlarged = Meters(meters.network, chain(meters, *(each.meters for each in proposals)))
    random = tuple(random_additions(evaluator, end.faults, seed) for seed in range(random_orders))
    after = _standing(enlarged, model, policy)
    return Advice(proposals, enlarged, before, after, len(candidates), random)


def _standing(meters: Meters, model: ModelName, policy: PolicyName) -> Standing:
    estimator = Estimator(meters.network, meters, model=model, policy=policy)
    evaluation = Evaluation.of(estimator, Configuration())
    buses = tuple(
        meters.network.buses.ids[bus]
        for bus in np.flatnonzero(find_unobservable(evaluation.system))
    )
    names = evaluation.system.model.meters.names
    return Standing(buses, names(evaluation.critical), names(evaluation.exposed))


def _in_order(
    evaluator: CandidateEvaluator,
    candidates: Sequence[Candidate],
    checked: dict[int, list[int]],
    chosen: list[int],
    end: Evaluation,
) -> Iterator[Proposal]:
    buses, ids = evaluator.meters.network.buses.ids, evaluator.meters.ids
    start = evaluator.evaluate([])
    fixed = end.system.active & (~end.exposed | start.critical & ~end.critical)
    fixes = {each: [meter for meter in checked[each] if fixed[meter]] for each in chosen}
    waiting, placed, observable = list(chosen), list[int](), start.system.observable_buses
    while waiting:
        restoring = (end.system.observable_buses & ~observable).any()
        best = waiting[0] if restoring else max(waiting, key=lambda each: len(fixes[each]))
        waiting.remove(best)
        placed.append(best)
        now_observable = evaluator.system(placed).observable_buses if restoring else observable
        observed, observable = np.flatnonzero(now_observable & ~observable), now_observable
        yield Proposal(
            candidates[best],
            tuple(buses[bus] for bus in observed),
            tuple(ids[meter] for meter in fixes[best]),
        )
