"""The analyses and plans of one network's meters, each made once for its configuration."""

import threading
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavgrid.leverage.analysis import add_ammeters, analyse, with_exposure_at
from lavgrid.leverage.certificate_cache import CertificateCache
from lavgrid.leverage.margins import Margins, Progress
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Mask, Matrix, scale_rows
from lavgrid.numerics.cache import Cache
from lavgrid.numerics.gain import cap_exact_weights
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import LeverageReport

RECALLED_WEIGHT = 0.5
"""While an analysis is pending, the weight of the meters that the borrowed plan had dropped."""


@dataclass(frozen=True, eq=False)
class WeightPlan:
    """A plan in the form that each snapshot needs."""

    meters: Meters
    active: Mask
    weights: Floats
    leverage: Mask
    critical: Mask
    exposed: Mask
    report: LeverageReport | None
    """None while the analysis is pending."""

    @classmethod
    def of(cls, meters: Meters, report: LeverageReport) -> "WeightPlan":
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
        meters = self.meters
        return (np.where(self.weights > 0, meters.weight, 0.0) * self.weights)[meters.row_meter]

    @cached_property
    def names(self) -> tuple[tuple[str, ...], ...]:
        """The ids of the leverage points, and of the critical, dropped and exposed meters."""
        dropped = self.active & (self.weights == 0)
        return tuple(map(self.meters.names, (self.leverage, self.critical, dropped, self.exposed)))

    @cached_property
    def downweighted(self) -> dict[str, float]:
        lowered = (self.weights > 0) & (self.weights < 1)
        return dict(zip(self.meters.names(lowered), self.weights[lowered].tolist(), strict=True))


class _Memory:
    """Hands each analysis the certificates of the one before."""

    def __init__(self, meters: Meters) -> None:
        self._meters = meters
        self._design: object = None
        self._pool: CertificateCache | None = None

    def margins(self, design: Matrix, progress: Progress | None) -> Margins:
        same = self._pool is not None and design is self._design
        rows = self._pool.rows if self._pool and same else weighted_jacobian(self._meters, design)
        margins = Margins(rows, self._pool, progress)
        self._design, self._pool = design, margins.pool
        return margins


class PlanCache:
    def __init__(self, meters: Meters, policy: str, exact_margins: bool, cache_size: int) -> None:
        self._meters, self._policy, self._exact_margins = meters, policy, exact_margins
        self._plans: Cache[WeightPlan] = Cache(cache_size)
        self._flat, self._loaded = _Memory(meters), _Memory(meters)
        self._analysing = threading.Lock()

    def __contains__(self, topology: str) -> bool:
        return topology in self._plans

    def plan(self, system: ObservedSystem, progress: Progress | None = None) -> WeightPlan:
        """The configuration's plan, analysing it first if it has none."""
        if (plan := self._plans.get(system.fingerprint)) is not None:
            return plan
        with self._analysing:
            return self._plans.fetch(
                system.fingerprint,
                lambda: WeightPlan.of(self._meters, self._analyse(system, progress)),
            )

    def plan_or_interim(self, system: ObservedSystem) -> WeightPlan:
        """The configuration's plan, or else one that is safe to use until there is one.

        That borrows the weights of the analysed configuration with the most similar meters, but
        drops nothing: the grid may now need any of them, and a weight cannot cost observability.
        """
        if (plan := self._plans.get(system.fingerprint)) is not None:
            return plan
        active, nobody = system.active, np.zeros_like(system.active)
        if not (known := self._plans.values()):
            return WeightPlan(
                self._meters, active, active.astype(float), nobody, nobody, nobody, None
            )
        near = min(known, key=lambda plan: np.count_nonzero(plan.active != active))
        weights = np.where(
            near.weights > 0, near.weights, np.where(near.active, RECALLED_WEIGHT, 1)
        )
        recalled = near.active & (near.weights == 0)
        lists = near.leverage & active, near.critical & active, (near.exposed | recalled) & active
        return WeightPlan(self._meters, active, weights * active, *lists, None)

    def adopt(self, report: LeverageReport) -> None:
        if tuple(row.id for row in report.rows) != self._meters.ids:
            raise ValueError("the report was made for other meters")
        self._plans.put(report.topology, WeightPlan.of(self._meters, report))

    def _analyse(self, system: ObservedSystem, progress: Progress | None) -> LeverageReport:
        started = time.perf_counter()
        meters, topology = self._meters, system.model.topology
        margins = self._flat.margins(system.jacobian, progress)
        in_gain = (system.decisive_weights > 0).astype(float)
        options = self._policy, self._exact_margins
        analysis = analyse(margins, system.deciding, system.gain, in_gain, *options)
        if isinstance(system.model, AcModel):
            loaded = self._loaded.margins(system.model.loaded_design, None)
            analysis = with_exposure_at(loaded, margins, analysis)
        if (ammeters := system.active & ~system.deciding).any():
            analysis = add_ammeters(margins, analysis, system.active, ammeters, *options)
        verdicts = analysis.verdicts(meters.ids, why_unused(system))
        opened = np.flatnonzero(topology.network.branches.in_service & ~topology.closed)
        names = tuple(topology.network.branch_names[branch] for branch in opened)
        return LeverageReport(
            system.fingerprint, names, "exact", time.perf_counter() - started, verdicts
        )


def weighted_jacobian(meters: Meters, design: Matrix) -> WeightedJacobian:
    """H over sigma. Reference angles keep their columns: turning a whole island moves no row, so
    they change no margin, and a certificate near the reference stays as local as any other."""
    matrix = scale_rows(design, cap_exact_weights(meters.weight)[meters.row_meter]).copy()
    matrix.eliminate_zeros()
    return WeightedJacobian(matrix, meters.row_meter, meters.sigma == 0)


def why_unused(system: ObservedSystem) -> dict[int, str]:
    model, meters = system.model, system.model.meters

    def why(meter: int) -> str:
        if meters.kind[meter] not in model.kinds:
            return f"the {model.name.upper()} model has no use for a {meters.kind[meter]} meter"
        if not model.topology.live[meters.bus[meter]]:
            return "its bus is dead"
        if not model.usable[meter]:
            return "its branch is open"
        return "it depends on an unobservable bus" if system.reporting[meter] else "it is missing"

    return {meter: why(meter) for meter in np.flatnonzero(~system.active).tolist()}
