"""What `Health.report` returns, and its JSON form. docs/results/health.md defines the fields."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import datetime
from typing import Any, Literal, TypeAlias

from lavgrid.dataframes import Tables, records_frame
from lavgrid.formats.snapshots.json_codec import format_time
from lavgrid.reprs import short_repr

MeterFinding: TypeAlias = Literal[
    "ok", "bias", "drift", "frozen", "noisy", "reversed", "scale", "intermittent", "unchecked"
]
Parameter: TypeAlias = Literal["ratio", "shift", "r", "x", "b", "shunt", "load", "status"]

JSON_VERSION = 1


@dataclass(frozen=True, kw_only=True)
class LastingFault:
    """What a finding on a meter and one on the network have in common.

    Attributes:
        rank: 1 for the surest fault. Causes that tie share a rank. None if there is no fault.
        summary: What is wrong and by how much, as the words that follow its `name`.
        advice: What to change. None where causes tie.
        ties: The `name` of each other cause that would explain the readings as well.
        score: How sure: the evidence in standard deviations. Noise stays below about 5.
        since: When the fault began, to within a period.
        until: When it ended, likewise. None while it lasts.
        trend: Its value in each of the report's `periods`, None where nothing tells. For a meter
            that is its reading less what the others give, in sigmas.
        trend_sd: The standard deviation of each of those values.
    """

    rank: int | None = None
    summary: str = ""
    advice: str | None = None
    ties: tuple[str, ...] = ()
    score: float | None = None
    since: datetime | None = None
    until: datetime | None = None
    trend: tuple[float | None, ...] = ()
    trend_sd: tuple[float | None, ...] = ()


@dataclass(frozen=True)
class MeterHealth(LastingFault):
    """One meter's condition. See `LastingFault` for the fields that a fault fills.

    Attributes:
        id: The meter's id.
        finding: "ok"; "unchecked" if the others say too little about it; or the kind of fault.
        unit: That of `error` and `suggested_sigma`.
        error: Reading less truth: the mean of a bias, the latest of a drift or a frozen value,
            and the root mean square of the others.
        sigmas: `error` over the meter's sigma.
        ratio: For a wrong scale or sign, the reading over the truth.
        angle_deg: For a phasor, its angle less the true one.
        suggested_sigma: The standard deviation that its residuals show. None with too few.
        changes: The new value of each column of the meters file that would correct it.
        in_use: False if the meters file has it out of use. It is judged all the same.
    """

    id: str
    finding: MeterFinding
    unit: str = ""
    error: float | None = None
    sigmas: float | None = None
    ratio: float | None = None
    angle_deg: float | None = None
    suggested_sigma: float | None = None
    changes: Mapping[str, float | bool] = field(default_factory=dict)
    in_use: bool = True

    @property
    def name(self) -> str:
        """As `ties` and tables give it, such as "meter P12"."""
        return f"meter {self.id}"

    __repr__ = short_repr


@dataclass(frozen=True)
class NetworkFinding(LastingFault):
    """A value of the network model that does not fit. See `LastingFault` for its other fields.

    Attributes:
        parameter: A branch's "ratio", "r", "x" or "b" in pu, its "shift" in degrees, or its
            "status", 1 for closed; a bus's "shunt" in MVAr injected at 1 pu; or the "load" in MW
            at a bus that is said to have none.
        value: What the model has, with the latest snapshot's taps and shunts.
        suggested: The value that fits, if this cause is the true one among its `ties`.
        sd: The standard deviation of `suggested`.
        branch: The branch's name, or None.
        bus: The bus's id, or None.
    """

    parameter: Parameter
    value: float
    suggested: float
    sd: float
    branch: str | None = None
    bus: str | None = None

    @property
    def name(self) -> str:
        """As `ties` and tables give it, such as "ratio of branch 4-7"."""
        place = f"of branch {self.branch}" if self.bus is None else f"at bus {self.bus}"
        return f"{self.parameter} {place}"

    __repr__ = short_repr


@dataclass(frozen=True)
class HealthReport:
    """What is lastingly wrong with a grid's meters and model.

    Attributes:
        frames: How many estimates it rests on.
        start: The time of the first of them, or None if there is none.
        end: The time of the last.
        periods: The middle of each period into which they are summed, in order.
        meters: Every meter, in the meters' order.
        network: The values of the model that do not fit, the surest first.
        wholesale: If too much disagrees to blame any one meter, a sentence that says so. Every
            meter is then "unchecked".
        notes: Sentences on the report as a whole.
        noise_factors: For each kind of meter that is noisier as a whole than its sigmas say, by
            what factor. Its meters are judged by the noise that they have.
    """

    frames: int
    start: datetime | None
    end: datetime | None
    periods: tuple[datetime, ...]
    meters: tuple[MeterHealth, ...]
    network: tuple[NetworkFinding, ...] = ()
    wholesale: str | None = None
    notes: tuple[str, ...] = ()
    noise_factors: Mapping[str, float] = field(default_factory=dict)

    @property
    def faults(self) -> tuple[MeterHealth | NetworkFinding, ...]:
        """The findings on meters and on the network together, by rank."""
        both: list[MeterHealth | NetworkFinding] = [*self.meters, *self.network]
        return tuple(sorted((each for each in both if each.rank), key=lambda each: each.rank or 0))

    def as_json(self) -> dict[str, Any]:
        """The report as plain values for `json.dumps`, with times in ISO 8601."""
        return {"version": JSON_VERSION, **_plain(self)}

    def tables(self) -> Tables:
        """Give `meters` by id, and `network` by parameter, as DataFrames. It needs pandas."""
        meters = records_frame(MeterHealth, self.meters).reset_index().set_index("id")
        network = records_frame(NetworkFinding, self.network).reset_index().set_index("parameter")
        return Tables(meters=meters, network=network)

    __repr__ = short_repr


def _plain(value: object) -> Any:
    if isinstance(value, HealthReport | LastingFault):
        own_first = sorted(fields(value), key=lambda each: each.kw_only is True)
        return {each.name: _plain(getattr(value, each.name)) for each in own_first}
    if isinstance(value, tuple):
        return [*map(_plain, value)]
    if isinstance(value, Mapping):
        return dict(value)
    return format_time(value) if isinstance(value, datetime) else value
