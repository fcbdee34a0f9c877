"""Evaluation of sets of candidate meters by the estimator's own leverage analysis.

All candidates share one H, so that each analysis reuses the previous one's certificates.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse

from lavgrid.advice.candidates import Candidate
from lavgrid.estimator import Estimator, report_of, system_of
from lavgrid.leverage.margins import Progress
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Mask, Matrix, pattern
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.options import ModelName, PolicyName
from lavgrid.results import Configuration


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The observability and the leverage plan of one set of meters.

    Attributes:
        system: The result of the observability analysis.
        weights: By meter, the plan's factor on 1/sigma.
        critical: By meter, whether it is critical.
        exposed: By meter, whether it is still a leverage point under the plan.
    """

    system: ObservedSystem
    weights: Floats
    critical: Mask
    exposed: Mask

    @classmethod
    def of(cls, estimator: Estimator, configuration: Configuration) -> "Evaluation":
        rows = report_of(estimator, configuration).rows
        return cls(
            system_of(estimator, configuration).tied,
            np.array([row.weight for row in rows]),
            np.array([row.critical for row in rows]),
            np.array([row.exposed for row in rows]),
        )

    @property
    def faults(self) -> tuple[int, int]:
        """The counts of unobservable buses and of exposed meters. A critical one counts twice."""
        return int(find_unobservable(self.system).sum()), int(
            self.exposed.sum() + self.critical.sum()
        )


def find_unobservable(system: ObservedSystem) -> Mask:
    """The live buses whose voltage is not determined."""
    return system.model.topology.live & ~system.observable_buses


class CandidateEvaluator:
    """One estimator over a grid's meters followed by all the candidates' meters.

    A set of candidates is a list of their indices. The meters of the others count as missing.
    """

    def __init__(
        self,
        meters: Meters,
        candidates: Sequence[Candidate],
        model: ModelName,
        policy: PolicyName,
        progress: Progress | None = None,
    ) -> None:
        every = chain(meters, *candidates)
        self._estimator = Estimator(meters.network, every, model=model, policy=policy)
        model_in_use = system_of(self._estimator, Configuration()).model
        self.meters = model_in_use.meters
        self._progress, self._done = progress, 0
        starts = np.cumsum([0, *map(len, candidates)])
        self.members: Matrix = sparse.csr_array(
            (np.ones(starts[-1]), len(meters) + np.arange(starts[-1]), starts),
            (len(candidates), len(self.meters)),
        )
        """For each candidate, its meters."""
        self._installed = self.members.sum(axis=0) == 0
        rows = model_in_use.pattern.tocoo()
        looks_at = self.meters.row_meter[rows.row], rows.col // model_in_use.parts
        shape = len(self.meters), model_in_use.topology.size
        self.reach = pattern(sparse.csr_array((np.ones(rows.nnz), looks_at), shape))
        """For each meter, the variables that it depends on: bus voltages, then coupler currents."""

    def __len__(self) -> int:
        return self.members.shape[0]

    def present(self, chosen: Sequence[int]) -> Mask:
        present: Mask = self._installed | (np.isin(range(len(self)), chosen) @ self.members > 0)
        return present

    def system(self, chosen: Sequence[int]) -> ObservedSystem:
        return system_of(self._estimator, self._configuration(chosen)).tied

    def _configuration(self, chosen: Sequence[int]) -> Configuration:
        return Configuration(missing=self.meters.names(~self.present(chosen)))

    def evaluate(self, chosen: Sequence[int]) -> Evaluation:
        evaluation = Evaluation.of(self._estimator, self._configuration(chosen))
        self._done += 1
        if self._progress:
            self._progress(self._done, self._done + 1)
        return evaluation
