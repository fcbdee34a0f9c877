"""What the estimator returns. docs/reference/messages.md defines the fields that messages share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Literal, TypeAlias

from lavgrid.dataframes import Table, Tables, records_frame, result_frames, to_frame
from lavgrid.grid.flows import Flows
from lavgrid.grid.switching import Switching
from lavgrid.measurement.residuals import Residuals
from lavgrid.measurement.snapshot import Reading
from lavgrid.numerics.arrays import Floats
from lavgrid.plots import plot_margins, plot_residuals, plot_voltages
from lavgrid.reprs import short_repr
from lavgrid.wording import listed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

Status: TypeAlias = Literal["ok", "partial", "unobservable", "not_converged"]
Quality: TypeAlias = Literal["good", "degraded", "doubtful"]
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

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Estimate:
    """The bus voltages of one snapshot, and how far to trust them.

    Attributes:
        topology: The configuration's fingerprint.
        status: "ok" if every live bus has a voltage, and "partial" if some have. The others say
            why none has.
        buses: The buses' ids, in the order of the arrays.
        vm_pu: Magnitudes, NaN where unknown and in the DC model.
        va_deg: Angles, NaN where unknown.
        objective: The first fit's sum of weighted absolute residuals. None without an estimate.
        iterations: The first fit's linear programs or Newton steps. 0 if the solver "fast" had no
            need of LAV; `objective` is then that of the estimate itself.
        solve_seconds: The time from the readings to the state.
        fallbacks: The solves that the interior solver could not prove, and left to `linprog`.
        vm_sd_pu: The standard deviations of the magnitudes, NaN where those are.
        va_sd_deg: The standard deviations of the angles.
        chi_square: The sum of squared residuals in sigmas, over the meters that were believed.
        degrees_of_freedom: Their rows less the states: the mean of `chi_square` under noise.
        quality: "good"; "degraded" if the error bars hold but are wide, or buses are lacking; or
            "doubtful" if some numbers may be wrong beyond their bars. None without an estimate.
        reasons: Short sentences: why it is not good, or why there is no estimate.
        angle_references: Empty if all angles of each electrical island can be compared. Else, for
            each bus, the id of the bus from which its angle counts, or "" for the usual reference.
    """

    topology: str
    status: Status
    buses: tuple[str, ...]
    vm_pu: Floats
    va_deg: Floats
    objective: float | None
    iterations: int
    solve_seconds: float
    fallbacks: int = 0
    vm_sd_pu: Floats | None = None
    va_sd_deg: Floats | None = None
    chi_square: float | None = None
    degrees_of_freedom: int | None = None
    quality: Quality | None = None
    reasons: tuple[str, ...] = ()
    angle_references: tuple[str, ...] = ()

    __repr__ = short_repr


@dataclass(frozen=True)
class BadReading:
    """A reading that disagrees with the others.

    Attributes:
        id: The meter's id.
        measured: Its reading, in its own unit. A phasor's is its magnitude and angle.
        estimated: What it would read at the estimate.
        sigmas: The distance between the two, over the meter's sigma.
    """

    id: str
    measured: Reading
    estimated: Reading
    sigmas: float


@dataclass(frozen=True)
class Flags:
    """What is amiss in one snapshot. Lists hold ids, in the order of the meters or the buses.

    Attributes:
        topology: The configuration's fingerprint.
        analysis: "pending" while an interim plan stands in for this configuration's own.
        leverage: The leverage points.
        critical: The meters that nothing checks.
        dropped: The meters that the plan leaves out of LAV.
        exposed: The meters whose gross error can still bias LAV.
        downweighted: The factor on the weight of each meter that the plan lowers.
        missing: The meters without a usable reading.
        unknown: The ids in the snapshot that no meter has.
        bad: The readings that disagree with the others.
        unobservable_buses: The live buses without an estimate.
        dead_buses: The buses without a voltage.
        suspect_branches: The branches and switches whose opposite status would explain the readings
            better, the likeliest first.
        ambiguous: Groups of meters of which one is bad, where the readings cannot say which.
            `bad` names the likeliest.
        jumped: Meters that nothing checks well, and whose reading jumped within the lookback.
        doubtful_buses: Where the estimate may be wrong beyond its error bars.
        pseudo_buses: The buses that are seen only through pseudo-measurements.
        assumed_branches: The uncertain branches and switches whose position the readings could not
            decide, and on which the estimate depends.
        overruled: The uncertain ones that the readings show to be in the opposite of their last
            known position.
    """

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
    ambiguous: tuple[tuple[str, ...], ...] = ()
    jumped: tuple[str, ...] = ()
    doubtful_buses: tuple[str, ...] = ()
    pseudo_buses: tuple[str, ...] = ()
    assumed_branches: tuple[str, ...] = ()
    overruled: tuple[str, ...] = ()

    __repr__ = short_repr


@dataclass(frozen=True, eq=False)
class Result:
    """All that comes of one snapshot.

    Attributes:
        grid: The snapshot's grid.
        time: The snapshot's time.
        id: The snapshot's id.
        configuration: Its switching state and missing meters, as `Estimator.analyse` takes them.
        estimate: The voltages.
        flags: What is amiss.
        residuals: Every meter's reading and estimate. An estimator always gives them.
        flows: The flows and injections with their error bars, if they were asked for.
    """

    grid: str
    time: datetime
    id: str | int | None
    configuration: Configuration
    estimate: Estimate
    flags: Flags
    residuals: Residuals | None = field(default=None, repr=False)
    flows: Flows | None = field(default=None, repr=False)
    _tabulate: Callable[["Result"], Mapping[str, Table]] | None = field(default=None, repr=False)

    def tables(self) -> Tables:
        """Give the result as DataFrames, whose columns docs/results/tables.md lists.

        Returns:
            `buses`, `branches` and `meters`, each indexed by id. Bus ids are integers if all of
            them are whole numbers, as in pandapower's `res_bus`.

        Raises:
            ImportError: pandas is not installed.
            ValueError: No estimator made this result.
        """
        return result_frames(columns_of(self))

    def plot_voltages(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the voltage profile, with bars of two standard deviations.

        Args:
            ax: Where to draw. By default, in a new figure.

        Returns:
            The axes.

        Raises:
            ImportError: matplotlib is not installed.
        """
        return plot_voltages(columns_of(self)["buses"], ax)

    def plot_residuals(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each meter's normalised residual, and mark the bad meters.

        Args:
            ax: Where to draw. By default, in a new figure.

        Returns:
            The axes.

        Raises:
            ImportError: matplotlib is not installed.
        """
        return plot_residuals(columns_of(self)["meters"], ax)

    def __repr__(self) -> str:
        estimate, bad = self.estimate, [reading.id for reading in self.flags.bad]
        words = [estimate.status, estimate.quality, bad and f"bad: {listed(bad, 4)}"]
        time = f" at {self.time.isoformat()}" if self.time.timestamp() else ""
        return f"<Result{time}: {', '.join(str(word) for word in words if word)}>"


def columns_of(result: Result) -> Mapping[str, Table]:
    """The tables of `Result.tables` as arrays, with every id as text. They need no pandas."""
    if result._tabulate is None:
        raise ValueError("only a result that an estimator made has tables")
    return result._tabulate(result)


@dataclass(frozen=True)
class Diagnostics:
    """The statistics of a WLS fit to all of a snapshot. See docs/benchmarks/estimators.md.

    Attributes:
        chi_square: The sum of squared residuals, in sigmas.
        degrees_of_freedom: The rows less the states.
        p_value: The chance that noise alone gives so large a `chi_square`.
        normalised_residuals: By meter id, the residual over its own standard deviation. None for a
            meter that nothing checks.
        cooks_distances: By meter id, how far the fitted readings move when the meter is left out,
            in squared sigmas over the number of states. Above 1 is influential. None as above.
    """

    chi_square: float
    degrees_of_freedom: int
    p_value: float
    normalised_residuals: Mapping[str, float | None]
    cooks_distances: Mapping[str, float | None]

    def table(self) -> "DataFrame":
        """Give both statistics as a DataFrame, indexed by meter id. It needs pandas."""
        ids = list(self.normalised_residuals)
        table: Table = {
            "meter": ids,
            "normalised_residual": [self.normalised_residuals[name] for name in ids],
            "cooks_distance": [self.cooks_distances[name] for name in ids],
        }
        return to_frame(table).astype(float)

    __repr__ = short_repr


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

    def table(self) -> "DataFrame":
        """Give the verdicts as a DataFrame, indexed by meter id. It needs pandas."""
        return records_frame(Verdict, self.rows)

    __repr__ = short_repr

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each meter's margin, and mark the leverage points.

        Args:
            ax: Where to draw. By default, in a new figure.

        Returns:
            The axes.

        Raises:
            ImportError: matplotlib is not installed.
        """
        return plot_margins(self.rows, ax)
