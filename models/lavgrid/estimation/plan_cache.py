"""The leverage plans of one set of meters, each made once for its configuration."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.estimation.deferred_flags import Lists
from lavgrid.leverage.analysis import Reuse, analyse, with_exposure_at
from lavgrid.leverage.certificate_cache import CertificateCache
from lavgrid.leverage.margins import CRITICAL, SAFE, Margins, Progress
from lavgrid.leverage.verdicts import Verdicts
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Mask, Matrix, scale_rows
from lavgrid.numerics.cache import Cache
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.observability.zero_injection import ZeroInjections
from lavgrid.options import PolicyName
from lavgrid.results import LeverageReport

Recall = Callable[[str], LeverageReport | None]
"""Gives the stored report of a configuration's fingerprint, if there is one."""

RESTORED_WEIGHT = 0.5
"""While an analysis is pending, the weight of the meters that the borrowed plan had dropped."""


@dataclass(frozen=True, eq=False)
class WeightPlan:
    """A leverage report as arrays by meter, which is the form that each snapshot needs."""

    meters: Meters
    active: Mask
    weights: Floats
    """The factor on each meter's 1/sigma. 0 drops it."""
    leverage: Mask
    critical: Mask
    exposed: Mask
    report: LeverageReport | None
    """None for an interim plan."""
    later: Lists | None = None
    """If the analysis has been put off, gives the `names` that it finds."""

    @classmethod
    def of(cls, meters: Meters, report: LeverageReport) -> Self:
        rows = report.rows
        return cls(
            meters,
            np.array([row.action != "unused" for row in rows]),
            np.array([row.weight for row in rows]),
            np.array([row.leverage for row in rows]),
            np.array([row.critical for row in rows]),
            np.array([row.exposed for row in rows]),
            report,
        )

    @cached_property
    def row_weights(self) -> Floats:
        """Each row's weight in LAV: its meter's factor over sigma."""
        meters = self.meters
        return (np.where(self.weights > 0, meters.weight, 0.0) * self.weights)[meters.row_meter]

    @cached_property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """The ids of the leverage points, and of the critical, dropped and exposed meters."""
        dropped = self.active & (self.weights == 0)
        return tuple(map(self.meters.names, (self.leverage, self.critical, dropped, self.exposed)))

    @cached_property
    def downweighted(self) -> dict[str, float]:
        lowered = (self.weights > 0) & (self.weights < 1) & ~self.meters.is_pseudo
        return dict(zip(self.meters.names(lowered), self.weights[lowered].tolist(), strict=True))


class _ReusedCertificates:
    """Starts each analysis from the certificates of the one before."""

    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._jacobian: object = None
        self._certificates: CertificateCache | None = None

    def margins(self, jacobian: Matrix, progress: Progress | None) -> Margins:
        earlier = self._certificates
        same = earlier is not None and jacobian is self._jacobian
        rows = earlier.jacobian if earlier and same else weighted_jacobian(self._meters, jacobian)
        margins = Margins(rows, earlier, progress)
        self._jacobian, self._certificates = jacobian, margins.pool
        return margins


class _Analyser:
    """Analyses one configuration after another, and reuses all that still holds."""

    def __init__(self, meters: Meters, policy: PolicyName, exact_margins: bool) -> None:
        self._meters, self._options = meters, (policy, exact_margins, Reuse(len(meters)))
        self._flat, self._loaded = _ReusedCertificates(meters), _ReusedCertificates(meters)
        self._verdicts = Verdicts(meters.ids)

    def plan(self, system: ObservedSystem, progress: Progress | None) -> WeightPlan:
        started = time.perf_counter()
        topology, deciding = system.model.topology, system.deciding
        margins = self._flat.margins(system.jacobian, progress)
        found = analyse(margins, deciding, system.active & ~deciding, system.gain, *self._options)
        if isinstance(system.model, AcModel):
            loaded = self._loaded.margins(system.model.loaded_design, None)
            found = with_exposure_at(loaded, margins, deciding, found)
        rows = self._verdicts.of(found, why_unused(system))
        opened = np.flatnonzero(topology.network.branches.in_service & ~topology.closed)
        names = tuple(topology.network.branch_names[branch] for branch in opened)
        seconds = time.perf_counter() - started
        report = LeverageReport(system.fingerprint, names, "exact", seconds, rows)
        lists = found.verdict < SAFE, found.verdict == CRITICAL, found.exposed
        return WeightPlan(self._meters, system.active, found.weights, *lists, report)


class PlanCache:
    """Analyses configurations one at a time, and keeps the plans of up to `size` of them.

    Raises:
        InputError: `size` is less than 1.
    """

    def __init__(
        self, zero_injections: ZeroInjections, policy: PolicyName, exact_margins: bool, size: int
    ) -> None:
        if size < 1:
            raise InputError(Fault("the cache must hold at least one plan", "cache_size"))
        self._zero_injections, self._meters = zero_injections, zero_injections.meters
        self._policy, self._exact_margins = policy, exact_margins
        self._plans: Cache[WeightPlan] = Cache(size)
        self._analyser: _Analyser | None = None
        self._analysing = threading.Lock()
        self.recall: Recall = lambda _: None

    def __contains__(self, fingerprint: str) -> bool:
        return fingerprint in self._plans

    def plan(self, system: ObservedSystem, progress: Progress | None = None) -> WeightPlan:
        """The configuration's plan. If it has none, it is analysed first."""
        if (plan := self._at_hand(system)) is not None:
            return plan
        with self._analysing:
            return self._plans.fetch(system.fingerprint, lambda: self._analyse(system, progress))

    def plan_or_interim(self, system: ObservedSystem) -> WeightPlan:
        """The configuration's plan, or else one that is safe to use until it has one.

        That borrows the weights of the analysed configuration with the most similar meters, but
        drops nothing: the grid may now need any meter, and a weight cannot cost observability.
        """
        if (plan := self._at_hand(system)) is not None:
            return plan
        active, none = system.active, np.zeros_like(system.active)
        if not (known := self._plans.values()):
            return WeightPlan(self._meters, active, active.astype(float), none, none, none, None)
        near = min(known, key=lambda plan: np.count_nonzero(plan.active != active))
        restored = near.active & (near.weights == 0)
        weights = np.select([restored, near.weights > 0], [RESTORED_WEIGHT, near.weights], 1.0)
        lists = near.leverage & active, near.critical & active, (near.exposed | restored) & active
        return WeightPlan(self._meters, active, weights * active, *lists, None)

    def for_wls(self, system: ObservedSystem, wait: bool) -> WeightPlan:
        """Weight 1 for every active meter, with all but exact constraints exposed.

        WLS uses no analysis, so none is made here. With `wait` it is put off until it is read.
        """
        active, none = system.active, np.zeros_like(system.active)
        plan = self._at_hand(system) if wait else self.plan_or_interim(system)
        if plan is None:
            plan = WeightPlan(self._meters, active, active.astype(float), none, none, none, None)
            plan = replace(plan, later=lambda: self.plan(system).names)
        exposed = active & (self._meters.sigma > 0)
        return replace(plan, active=active, weights=active.astype(float), exposed=exposed)

    def adopt(self, report: LeverageReport) -> WeightPlan:
        """Keep the plan of a report on the user's meters. Raises ValueError if it is on others."""
        report = self._zero_injections.restore(report)
        if tuple(row.id for row in report.rows) != self._meters.ids:
            raise ValueError("the report was made for other meters")
        self._plans.put(report.topology, plan := WeightPlan.of(self._meters, report))
        return plan

    def _at_hand(self, system: ObservedSystem) -> WeightPlan | None:
        plan = self._plans.get(system.fingerprint)
        if plan is None and (report := self.recall(system.fingerprint)) is not None:
            return self.adopt(report)
        return plan

    def _analyse(self, system: ObservedSystem, progress: Progress | None) -> WeightPlan:
        analyser = self._analyser or _Analyser(self._meters, self._policy, self._exact_margins)
        self._analyser = None  # An analysis that is interrupted may leave its caches half changed.
        plan = analyser.plan(system, progress)
        self._analyser = analyser
        return plan


def weighted_jacobian(meters: Meters, jacobian: Matrix) -> WeightedJacobian:
    """H with each row over its sigma.

    Reference angles keep their columns. Turning a whole island moves no row, so they change no
    margin, and a certificate near the reference stays as local as any other.
    """
    matrix = scale_rows(jacobian, cap_exact_weights(meters.weight)[meters.row_meter]).copy()
    matrix.eliminate_zeros()
    return WeightedJacobian(matrix, meters.row_meter, meters.sigma == 0)


def why_unused(system: ObservedSystem) -> dict[int, str]:
    """The reason why each inactive meter takes no part, by the meter's index."""
    model, meters = system.model, system.model.meters

    def why(meter: int) -> str:
        if not meters.in_use[meter]:
            return "it is out of use"
        if meters.kind[meter] not in model.kinds:
            return f"the {model.name.upper()} model has no use for a {meters.kind[meter]} meter"
        if not model.topology.live[meters.bus[meter]]:
            return "its bus is dead"
        if not model.understood[meter]:
            return "the switching leaves open what it measures"
        if not model.usable[meter]:
            return "its branch is open" if model.on_branch[meter] else "its equipment is off"
        if not system.present[meter] and (system.active & meters.is_pseudo).any():
            return "it is missing, or only pseudo-measurements could check it"
        return "it depends on an unobservable bus" if system.present[meter] else "it is missing"

    return {meter: why(meter) for meter in np.flatnonzero(~system.active).tolist()}
