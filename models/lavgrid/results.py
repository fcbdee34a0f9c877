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
    """What fixes H for a given network and its meters: the switching, and who does not report."""

    switching: Switching = field(default_factory=Switching)
    missing: tuple[str, ...] = ()
    """In a result, also what the readings set aside: the meters of an island that has lost its
    voltage, and automatic zero injections that a meter contradicts."""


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
    """The statistics of a least-squares fit to all of a snapshot. docs/estimators.md has more."""

    chi_square: float
    degrees_of_freedom: int
    p_value: float
    """The chance that noise alone gives so large a `chi_square`."""
    normalised_residuals: Mapping[str, float | None]
    """By meter id. None for a meter that nothing checks, as in `cooks_distances`."""
    cooks_distances: Mapping[str, float | None]


@dataclass(frozen=True, slots=True)
class Verdict:
    """One meter in a leverage report."""

    id: str
    leverage: bool
    critical: bool
    margin: float | None
    """None for a meter that cannot move the estimate at all, and for an exact constraint."""
    margin_exact: bool
    action: Action
    weight: float
    """The factor that the plan puts on 1/sigma."""
    exposed: bool
    reason: str


@dataclass(frozen=True)
class LeverageReport:
    topology: str
    open: tuple[str, ...]
    """The branches that the network file has in service and this configuration has not."""
    method: str
    seconds: float
    rows: tuple[Verdict, ...]
