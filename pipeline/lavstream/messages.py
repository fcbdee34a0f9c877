"""The four published messages, and their encoding. docs/reference/messages.md has the fields."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec import UNSET, Struct, UnsetType

from lavgrid import Flows, LeverageReport, Result, Verdict
from lavgrid._service import Changes, Floats, Quality, Status, format_time

SCHEMA = 1

PART_BYTES = 500_000
"""The most that a report's rows take in one message: half of Kafka's default limit."""

PAYLOAD_BYTES = 200
"""How much of a rejected payload is repeated: enough to tell who sent it."""

FLOW_DECIMALS = 6
"""To the watt. All the digits would double the size of the message."""

SD_DIGITS = 3
"""The significant digits of a standard deviation. More would only make the message larger."""

SD_DECIMALS = 9
"""Anything less is the rounding error of a standard deviation that is 0."""

REASON_CHARACTERS = 2_000
"""A reason may quote its input, and a rejection must always fit in a message."""


_POWERS_OF_TEN = 10.0 ** np.arange(SD_DECIMALS + 1)


class NumberList(Sequence[float]):
    """A message's list of numbers, which stays an array unless it is written as JSON.

    Args:
        numbers: Of shape (n,). NaN and infinity become null.
    """

    def __init__(self, numbers: Floats) -> None:
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, place: Any) -> Any:
        return self._numbers[place].tolist()

    def __iter__(self) -> Iterator[float]:
        yield from self[:]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sequence) and list(self) == list(other)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self._numbers, dtype, copy=copy)


class KafkaSource(Struct, frozen=True):
    topic: str
    partition: int
    offset: int


class FileSource(Struct, frozen=True):
    file: str
    line: int


Origin = KafkaSource | FileSource


class FlowsMessage(Struct, frozen=True):
    branches: Sequence[str]
    p_from_mw: Sequence[float | None]
    q_from_mvar: Sequence[float | None]
    p_to_mw: Sequence[float | None]
    q_to_mvar: Sequence[float | None]
    loading_percent: Sequence[float | None]
    p_injected_mw: Sequence[float | None]
    q_injected_mvar: Sequence[float | None]
    p_from_sd_mw: Sequence[float | None] = ()
    q_from_sd_mvar: Sequence[float | None] = ()
    p_to_sd_mw: Sequence[float | None] = ()
    q_to_sd_mvar: Sequence[float | None] = ()
    p_injected_sd_mw: Sequence[float | None] = ()
    q_injected_sd_mvar: Sequence[float | None] = ()

    def columns(self) -> dict[str, Sequence[float | None]]:
        """The lists of numbers by name, without the error bars that an older worker omits."""
        named = ((name, getattr(self, name)) for name in self.__struct_fields__[1:])
        return {name: column for name, column in named if column or "_sd_" not in name}


class EstimateMessage(Struct, frozen=True, kw_only=True):
    """Here and in the other messages, an older worker omits the fields that have a default."""

    schema: int = SCHEMA
    grid: str
    time: str
    id: str | int | UnsetType = UNSET
    source: Origin | UnsetType = UNSET
    topology: str
    status: Status
    buses: Sequence[str]
    vm_pu: Sequence[float | None]
    va_deg: Sequence[float | None]
    objective: float | None
    iterations: int
    solve_seconds: float
    flows: FlowsMessage | UnsetType = UNSET
    vm_sd_pu: Sequence[float | None] = ()
    va_sd_deg: Sequence[float | None] = ()
    chi_square: float | None = None
    degrees_of_freedom: int | None = None
    quality: Quality | None = None
    reasons: Sequence[str] = ()
    angle_references: Sequence[str] | UnsetType = UNSET


class BadMeter(Struct, frozen=True):
    id: str
    measured: float | tuple[float, float]
    estimated: float | tuple[float, float]
    sigmas: float


class FlagsMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    grid: str
    time: str
    id: str | int | UnsetType = UNSET
    source: Origin | UnsetType = UNSET
    topology: str
    analysis: Literal["current", "pending"]
    leverage: Sequence[str]
    critical: Sequence[str]
    dropped: Sequence[str]
    exposed: Sequence[str]
    downweighted: dict[str, float]
    missing: Sequence[str]
    unknown: Sequence[str]
    bad: Sequence[BadMeter]
    unobservable_buses: Sequence[str]
    dead_buses: Sequence[str]
    suspect_branches: Sequence[str]
    ambiguous: Sequence[Sequence[str]] = ()
    jumped: Sequence[str] = ()
    doubtful_buses: Sequence[str] = ()
    pseudo_buses: Sequence[str] = ()
    assumed_branches: Sequence[str] = ()
    overruled: Sequence[str] = ()


class ReportMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    grid: str
    topology: str
    open: Sequence[str]
    method: str
    seconds: float
    changes: Changes | UnsetType = UNSET
    part: int = 1
    parts: int = 1
    rows: Sequence[Verdict]

    @property
    def key(self) -> str:
        """The Kafka key. A compacted topic keeps the latest message for each."""
        return f"{self.grid}/{self.topology}/{self.part}"


class RejectedMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    grid: str | None
    reason: str
    source: Origin
    payload: str


Message = EstimateMessage | FlagsMessage | ReportMessage | RejectedMessage


def _plain(value: object) -> object:
    """A `NumberList` as a list, and a numpy scalar as the Python value that it holds."""
    if isinstance(value, NumberList):
        return value[:]
    if hasattr(value, "item"):
        return value.item()
    raise NotImplementedError(f"a message cannot hold a {type(value).__name__}")


def encode(message: object) -> bytes:
    """Encode a message, or a dict of messages, as JSON without a line end.

    Returns:
        UTF-8 text, in which NaN and infinity are null.
    """
    return msgspec.json.encode(message, enc_hook=_plain)


def estimate_message(result: Result, source: Origin | UnsetType = UNSET) -> EstimateMessage:
    """Build the message that publishes a result's voltages, and its flows if it has them.

    Args:
        result: The estimator's result.
        source: Where its snapshot was read, if that is to be published.
    """
    estimate = result.estimate
    return EstimateMessage(
        grid=result.grid,
        time=format_time(result.time),
        id=UNSET if result.id is None else result.id,
        source=source,
        topology=estimate.topology,
        status=estimate.status,
        buses=estimate.buses,
        vm_pu=NumberList(estimate.vm_pu),
        va_deg=NumberList(estimate.va_deg),
        objective=estimate.objective,
        iterations=estimate.iterations,
        solve_seconds=estimate.solve_seconds,
        flows=UNSET if result.flows is None else _flows_message(result.flows),
        vm_sd_pu=_error_bars(estimate.vm_sd_pu, estimate.vm_pu),
        va_sd_deg=_error_bars(estimate.va_sd_deg, estimate.va_deg),
        chi_square=estimate.chi_square,
        degrees_of_freedom=estimate.degrees_of_freedom,
        quality=estimate.quality,
        reasons=estimate.reasons,
        angle_references=estimate.angle_references or UNSET,
    )


def _flows_message(flows: Flows) -> FlowsMessage:
    def column(name: str) -> NumberList:
        if "_sd_" in name:
            return _error_bars(getattr(flows, name), getattr(flows, name.replace("_sd_", "_")))
        return NumberList(getattr(flows, name).round(FLOW_DECIMALS) + 0.0)

    return FlowsMessage(flows.branches, *map(column, FlowsMessage.__struct_fields__[1:]))


def _error_bars(deviations: Floats | None, values: Floats) -> NumberList:
    """Standard deviations to SD_DIGITS, or NaN for each of the values if there are none."""
    if deviations is None:
        return NumberList(np.full(len(values), np.nan))
    exponents = np.floor(np.log10(np.fmax(deviations, 10.0**-SD_DECIMALS)))
    scale = _POWERS_OF_TEN[np.clip(SD_DIGITS - 1 - exponents, 0, SD_DECIMALS).astype(int)]
    return NumberList(np.rint(deviations * scale) / scale)


def flags_message(result: Result, source: Origin | UnsetType = UNSET) -> FlagsMessage:
    """Build the message that publishes a result's flags.

    Args:
        result: The estimator's result.
        source: Where its snapshot was read, if that is to be published.
    """
    flags = result.flags
    return FlagsMessage(
        grid=result.grid,
        time=format_time(result.time),
        id=UNSET if result.id is None else result.id,
        source=source,
        topology=flags.topology,
        analysis=flags.analysis,
        leverage=flags.leverage,
        critical=flags.critical,
        dropped=flags.dropped,
        exposed=flags.exposed,
        downweighted=dict(flags.downweighted),
        missing=flags.missing,
        unknown=flags.unknown,
        bad=[BadMeter(bad.id, bad.measured, bad.estimated, bad.sigmas) for bad in flags.bad],
        unobservable_buses=flags.unobservable_buses,
        dead_buses=flags.dead_buses,
        suspect_branches=flags.suspect_branches,
        ambiguous=flags.ambiguous,
        jumped=flags.jumped,
        doubtful_buses=flags.doubtful_buses,
        pseudo_buses=flags.pseudo_buses,
        assumed_branches=flags.assumed_branches,
        overruled=flags.overruled,
    )


def report_message(
    report: LeverageReport, grid: str = "default", changes: Changes | None = None
) -> ReportMessage:
    """Build one message that holds a whole leverage report, as part 1 of 1.

    Args:
        report: The report.
        grid: The grid's name.
        changes: How it differs from the previous configuration's, if that is known.
    """
    return ReportMessage(
        grid=grid,
        topology=report.topology,
        open=report.open,
        method=report.method,
        seconds=report.seconds,
        changes=changes or UNSET,
        rows=report.rows,
    )


def report_parts(
    report: LeverageReport, grid: str, limit: int = PART_BYTES, changes: Changes | None = None
) -> list[ReportMessage]:
    """Split a leverage report into messages that a broker accepts.

    Args:
        report: The report.
        grid: The grid's name.
        limit: The most bytes that the rows of one message may take.
        changes: How it differs from the previous configuration's. Every part repeats this.
    Returns:
        At least one message, with the rows in the meters' order.
    """
    whole = report_message(report, grid, changes)
    shares = list(_split_rows(whole.rows, limit))
    return [
        msgspec.structs.replace(whole, part=part, parts=len(shares), rows=rows)
        for part, rows in enumerate(shares, start=1)
    ]


def _split_rows(rows: Sequence[Verdict], limit: int) -> Iterator[Sequence[Verdict]]:
    start = taken = 0
    for end, row in enumerate(rows):
        size = len(encode(row)) + len(",")
        if taken and taken + size > limit:
            yield rows[start:end]
            start, taken = end, 0
        taken += size
    yield rows[start:]


def rejected_message(
    reason: str, source: Origin, payload: bytes, grid: str | None = None
) -> RejectedMessage:
    """Build the message that says why an input has no result.

    Args:
        reason: The cause. A long one is cut short.
        source: Where the input was read.
        payload: The input. Only its start is quoted.
        grid: The grid's name, or None if it is not known.
    """
    return RejectedMessage(
        grid=grid,
        reason=reason[:REASON_CHARACTERS].encode(errors="backslashreplace").decode(),
        source=source,
        payload=payload[:PAYLOAD_BYTES].decode(errors="replace"),
    )
