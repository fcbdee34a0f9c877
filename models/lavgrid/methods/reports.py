"""The reports of the leverage methods. They hold verdicts and no plan, so no meter is dropped."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

from lavgrid.dataframes import records_frame
from lavgrid.reprs import short_repr
from lavgrid.results import Action

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True)
class MarginRow:
    """One meter's verdict from a method that computes margins.

    Attributes:
        id: The meter's id.
        leverage: Whether it is a leverage point: its margin is at most 1.
        critical: Whether its margin is 0.
        margin: None for a meter that is not judged, or that cannot move the estimate at all.
        margin_exact: False if `margin` is only a bound.
        action: "use", or "unused" for a meter that takes no part.
        reason: The verdict in words.
    """

    id: str
    leverage: bool
    critical: bool
    margin: float | None
    margin_exact: bool
    action: Action
    reason: str


@dataclass(frozen=True)
class PartitionRow(MarginRow):
    """One meter's verdict from the partition method.

    Its margin is the highest that any subsystem gave, which is a lower bound on the true one.

    Attributes:
        disputed: Whether one subsystem flagged the meter and another cleared it.
        subsystems: Its margin in each subsystem that judged it, by name. None where infinite.
    """

    disputed: bool
    subsystems: Mapping[str, float | None]


@dataclass(frozen=True)
class StatisticRow:
    """One meter's verdict from a classical statistic.

    Attributes:
        id: The meter's id.
        leverage: Whether the statistic is above the cutoff.
        critical: Whether it is critical, by the exact analysis: the statistics cannot tell.
        statistic: Its projection statistic or hat value. None for a meter that is not judged.
        cutoff: The value above which it is flagged. None for a meter that is not judged.
        action: "use", or "unused" for a meter that takes no part.
        reason: The verdict in words.
    """

    id: str
    leverage: bool
    critical: bool
    statistic: float | None
    cutoff: float | None
    action: Action
    reason: str


Row: TypeAlias = MarginRow | StatisticRow


@dataclass(frozen=True)
class MethodReport:
    """The verdicts of one method on all meters.

    Attributes:
        topology: The fingerprint of the configuration, or of the matrix.
        open: The names of the branches that the switching state opens.
        method: The method's name.
        seconds: The time that it took.
        rows: One for each meter, in the meters' order.
    """

    topology: str
    open: tuple[str, ...]
    method: str
    seconds: float
    rows: tuple[Row, ...]

    __repr__ = short_repr

    def table(self) -> "DataFrame":
        """Give the rows as a DataFrame, indexed by meter id. It needs pandas."""
        return records_frame(type(self.rows[0]), self.rows)


@dataclass(frozen=True)
class Trial:
    """The effect on plain LAV of a gross error on one meter, with every other reading exact.

    Attributes:
        id: The meter's id.
        biased: Whether the estimate followed the error. None if the meter is not judged, or a fit
            failed.
        tied: Whether following the error costs the same as rejecting it. That counts as biased.
        followed: The largest share of the error that the estimate took on, from 0 (rejected) to 1
            (followed in full). None where `biased` is.
    """

    id: str
    biased: bool | None
    tied: bool
    followed: float | None


@dataclass(frozen=True)
class Comparison:
    """The verdicts of all methods, and the real effect of a gross error on each meter.

    Attributes:
        reports: By name, the report of each method that was run.
        refused: By name, why each other method was not.
        trials: One for each meter, in the meters' order.
    """

    reports: Mapping[str, MethodReport]
    refused: Mapping[str, str]
    trials: tuple[Trial, ...]

    __repr__ = short_repr

    def table(self) -> "DataFrame":
        """Give the trials, and each method's verdict, as a DataFrame indexed by meter id."""
        verdicts = {name: report.table()["leverage"] for name, report in self.reports.items()}
        return records_frame(Trial, self.trials).assign(**verdicts)
