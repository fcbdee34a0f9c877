"""What the estimator returns. docs/messages.md defines the fields that messages share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, TypeAlias

from lavgrid.grid.switching import Switching
from lavgrid.measurement.residuals import Residuals
from lavgrid.measurement.snapshot import Reading
from lavgrid.numerics.arrays import Floats

Status: TypeAlias = Literal["ok", "partial", "unobservable", "not_converged"]
Action: TypeAlias = Literal["use", "downweight", "drop", "unused"]


@dataclass(frozen=True)
class Configuration:
    """What fixes H for a given network and its meters.

    Attributes:
        switching: How the grid differs from its network file.
        missing: The ids of the meters that do not report. In a result, also those that the
            readings set aside: the meters of an island that has lost its voltage, and automatic
            zero injections that a meter contradicts.
    """

    switching: Switching = field(default_factory=Switching)
    missing: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Estimate:
    topology: str
    """The configuration's fingerprint."""
    status: Status
    buses: tuple[str, ...]
    vm_pu: Floats
    """NaN where unknown, as is `va_deg`."""
    va_deg: Floats
    objective: float | None
    iterations: int
    solve_seconds: float
    fallbacks: int = 0
    """The solves that the interior solver could not prove, and left to `linprog`."""


@dataclass(frozen=True)
class BadReading:
    """A reading beside what the estimate says that it should be, both in the meter's unit."""

    id: str
    measured: Reading
    estimated: Reading
    sigmas: float


@dataclass(frozen=True)
class Flags:
    topology: str
    analysis: Literal["current", "pending"]
    leverage: tuple[str, ...]
    critical: tuple[str, ...]
    dropped: tuple[str, ...]
    exposed: tuple[str, ...]
    downweighted: Mapping[str, float]
    missing: tuple[str, ...]
    unknown: tuple[str, ...]
    bad: tuple[BadReading, ...]
    unobservable_buses: tuple[str, ...]
    dead_buses: tuple[str, ...]
    suspect_branches: tuple[str, ...] = ()
    """Those whose opposite status would explain the readings better, the likeliest first."""


@dataclass(frozen=True, eq=False)
class Result:
    """All that comes of one snapshot, whose grid, time and id it repeats."""

    grid: str
    time: datetime
    id: str | int | None
    configuration: Configuration
    estimate: Estimate
    flags: Flags
    residuals: Residuals | None = field(default=None, repr=False)
    """Every meter's reading and estimate. An estimator always gives them."""


@dataclass(frozen=True)
class Diagnostics:
    """The statistics of a least-squares fit to all of a snapshot. docs/estimators.md has more.

    Attributes:
        chi_square: The sum of squared residuals, in sigmas.
        degrees_of_freedom: The rows less the states.
        p_value: The chance that noise alone gives so large a `chi_square`.
        normalised_residuals: By meter id, the residual over its own standard deviation. None for a
            meter that nothing checks.
        cooks_distances: By meter id, how far the fit moves when the meter is left out; or None.
    """

    chi_square: float
    degrees_of_freedom: int
    p_value: float
    normalised_residuals: Mapping[str, float | None]
    cooks_distances: Mapping[str, float | None]


@dataclass(frozen=True, slots=True)
class Verdict:
    """One meter in a leverage report.

    Attributes:
        id: The meter's id.
        leverage: Whether one gross error in it moves plain LAV.
        critical: Whether no other meter checks it.
        margin: How strongly the others outvote it; at or below 1 it is a leverage point. None for
            a meter that cannot move the estimate at all, and for an exact constraint.
        margin_exact: False if `margin` is only the bound that decided the verdict.
        action: What the plan does with it.
        weight: The factor that the plan puts on 1/sigma.
        exposed: Whether a gross error in it can move LAV even under the plan.
        reason: The verdict in words.
    """

    id: str
    leverage: bool
    critical: bool
    margin: float | None
    margin_exact: bool
    action: Action
    weight: float
    exposed: bool
    reason: str


@dataclass(frozen=True)
class LeverageReport:
    """The leverage analysis of one configuration, with its plan.

    Attributes:
        topology: The configuration's fingerprint.
        open: The branches that the network file has in service and this configuration has not.
        method: How the leverage points were found.
        seconds: How long that took.
        rows: A verdict on each meter, in the meters' order.
    """

    topology: str
    open: tuple[str, ...]
    method: str
    seconds: float
    rows: tuple[Verdict, ...]
