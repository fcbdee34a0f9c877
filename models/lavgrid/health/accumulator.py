"""`Health`: takes estimates one by one, and reports what is lastingly wrong."""

import math
import threading
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from itertools import chain

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.grid.switching import Switching
from lavgrid.health.causes import Causes
from lavgrid.health.findings import Findings, unexplained
from lavgrid.health.period_fit import PeriodFit
from lavgrid.health.periods import Frame, Periods
from lavgrid.health.repeats import Repeats
from lavgrid.health.report import HealthReport
from lavgrid.health.search import explain
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.residuals import Residuals, rows_of
from lavgrid.numerics.arrays import Floats
from lavgrid.observability.preparation import Preparation
from lavgrid.options import ModelName, ZeroInjectionRule
from lavgrid.results import Result

MOST_FRAMES = 1000
"""More frames count as this many. Real errors are not independent from frame to frame, so a longer
mean is no more certain."""

FAILURE_MEMORY = 1000
"""About so many of the latest frames decide whether most have no estimate."""


class Health:
    """Finds failing meters and wrong model data, from running sums of the estimates' residuals.

    Its memory does not grow with the frames. One thread may `add` while another runs `report`,
    or pickles it for another process to do so.

    Args:
        meters: The estimator's meters.
        model: The estimator's measurement model.
        zero_injection: The estimator's rule for zero injections.
        window: Frames are forgotten after about this many seconds, by their own times. By default
            none is.

    Raises:
        InputError: The window is not positive.
    """

    def __init__(
        self,
        meters: Meters,
        *,
        model: ModelName = "auto",
        zero_injection: ZeroInjectionRule = "off",
        window: float = math.inf,
    ) -> None:
        if not window > 0:
            raise InputError(Fault(f"give a positive number of seconds, not {window}", "window"))
        self._meters, self._options = meters, (model, zero_injection)
        self._periods, self._lock = Periods(meters, window), threading.Lock()
        self._failures = 0.0

    def add(self, result: Result) -> None:
        """Add the next estimate. It takes a few passes over the readings, and solves nothing.

        Args:
            result: From an estimator with these meters.

        Raises:
            ValueError: The result has no residuals, or those of other meters.
        """
        if result.residuals is None:
            raise ValueError("the result has no residuals")
        estimate, flags = result.estimate, result.flags
        self.add_residuals(
            result.time,
            result.configuration.switching,
            result.residuals,
            estimate.vm_pu,
            estimate.va_deg,
            bad=chain((reading.id for reading in flags.bad), *flags.ambiguous),
            suspect_branches=flags.suspect_branches,
        )

    def add_residuals(
        self,
        time: datetime,
        switching: Switching,
        residuals: Residuals,
        vm_pu: Floats,
        va_deg: Floats,
        *,
        bad: Iterable[str] = (),
        suspect_branches: Iterable[str] = (),
    ) -> None:
        """As `add`, for a reader of published estimates, who has no `Result`.

        Args:
            time: The snapshot's.
            switching: The state in which it was estimated.
            residuals: Its residuals at the estimate.
            vm_pu: The estimate's magnitudes, of shape (buses,), NaN where unknown.
            va_deg: Its angles, likewise.
            bad: The ids of the meters that were flagged as bad or as ambiguous.
            suspect_branches: As the flags give them.

        Raises:
            ValueError: The residuals or the voltages are of other meters or another network.
        """
        readings, predicted = rows_of(residuals)
        meters = self._meters
        if len(readings) != len(meters.row_meter) or len(va_deg) != len(meters.network.buses):
            raise ValueError("the estimate is not of these meters")
        failed, va = bool(np.isnan(va_deg).all()), np.radians(va_deg)
        frame = Frame(time, switching, readings, predicted, vm_pu, va, bad, suspect_branches)
        with self._lock:
            self._failures += (1 if failed else -1) - self._failures / FAILURE_MEMORY
            if not failed:
                self._periods.add(frame)

    def report(self) -> HealthReport:
        """Explain the sums by the fewest causes. It costs as much as hundreds of estimates.

        Returns:
            Every meter's condition, and the values of the model that do not fit.

        Raises:
            InputError: `model` or `zero_injection` is unknown.
        """
        with self._lock:
            periods, failing = self._periods.copies(), self._failures > 0
        meters, preparation = self._meters, self._preparation
        if failing or not periods:
            return unexplained(
                meters, periods, "most snapshots have no estimate" if failing else None
            )
        repeats = Repeats(meters, periods)
        share = min(1.0, MOST_FRAMES / sum(period.frames for period in periods))
        causes = Causes.of(
            preparation.meters, len(meters), periods, preparation.model_type.parts == 1
        )
        try:
            fits = [PeriodFit(period, preparation, repeats.fresh, share) for period in periods]
            explanation = explain(fits, causes, np.flatnonzero(repeats.frozen).tolist())
        except (RuntimeError, np.linalg.LinAlgError):
            return unexplained(meters, periods, "no state of the network fits the mean readings")
        return Findings(meters, explanation, repeats).report()

    def __getstate__(self) -> dict[str, object]:
        with self._lock:
            periods = deepcopy(self._periods, {id(self._meters): self._meters})
        kept = "_meters", "_options", "_failures"
        return {name: getattr(self, name) for name in kept} | {"_periods": periods}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @cached_property
    def _preparation(self) -> Preparation:
        """A meter that is out of use is judged like any other."""
        meters = self._meters
        if not meters.in_use.all():
            meters = Meters(meters.network, (replace(meter, in_use=True) for meter in meters))
        return Preparation(meters, *self._options)
