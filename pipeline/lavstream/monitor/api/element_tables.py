"""The page's tables of meters, branches and buses for one result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from lavgrid import Verdict
from lavgrid._service import Floats, Mask
from lavstream.messages import FlagsMessage
from lavstream.monitor.api.paging import UNKNOWN, Column, PagedTable, figure, index_of
from lavstream.monitor.diagram.display_data import DisplayData
from lavstream.monitor.state.conditions import branches_for
from lavstream.monitor.state.frames import JoinedReport, ResultFrame
from lavstream.monitor.state.values import COLUMNS, FrameValues

_ACTIONS = {"downweight": "down-weight"}


@dataclass(frozen=True, eq=False)
class ElementTables:
    """The three tables of one result, the latest or a past one. Each is built when first read."""

    frame: ResultFrame
    values: FrameValues
    display: DisplayData | None
    report: JoinedReport | None

    @classmethod
    def of(
        cls,
        frame: ResultFrame,
        values: FrameValues,
        display: DisplayData | None,
        report: JoinedReport | None,
    ) -> "ElementTables":
        """Build them without the display data, if those have other names than the values."""
        fits = display is not None and values.names.fit(display)
        return cls(frame, values, display if fits else None, report)

    @property
    def flags(self) -> FlagsMessage:
        return self.frame.flags

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        return self.report.verdicts if self.report else {}

    @cached_property
    def meter_ids(self) -> tuple[str, ...]:
        """The grid's meters or, without its files, those that the messages name."""
        if self.values.names.meters:
            return self.values.names.meters
        flags = self.flags
        lists = *flags.ambiguous, flags.jumped, flags.leverage, flags.critical, flags.exposed
        flagged = chain(*lists, flags.missing)
        return tuple(dict.fromkeys([*self.verdicts, *(bad.id for bad in flags.bad), *flagged]))

    @cached_property
    def _readings(self) -> Floats:
        """The meters' numbers. Where a bad meter has none, they are taken from the flags."""
        index = index_of(self.meter_ids)
        readings = _padded(self.values.tables["meters"], len(self.meter_ids))
        for bad in self.flags.bad:
            if (row := index.get(bad.id)) is not None and np.isnan(readings[row, -1]):
                measured, estimated = readings[row, :-1].reshape(2, 2)
                measured[: np.size(bad.measured)] = bad.measured
                estimated[: np.size(bad.estimated)] = bad.estimated
                readings[row, -1] = bad.sigmas
        return readings

    @cached_property
    def meters(self) -> PagedTable:
        names, flags, sigmas = self.meter_ids, self.flags, self._readings[:, -1]
        verdicts = list(map(self.verdicts.get, names))
        margins = np.array([verdict and verdict.margin for verdict in verdicts], float)
        actions = [_ACTIONS.get(v.action, v.action) if v else UNKNOWN for v in verdicts]
        for row in np.flatnonzero(_among(names, (bad.id for bad in flags.bad))):
            actions[row] = "distrust"  # The plan's action is that for a sound reading.

        def residual(row: int) -> str:
            text = figure(sigmas[row], 1)
            return text if text == UNKNOWN else f"{text} \N{GREEK SMALL LETTER SIGMA}"

        def margin(row: int) -> str:
            verdict, text = verdicts[row], figure(margins[row], 2)
            if verdict is None or verdict.margin_exact or text == UNKNOWN:
                return text
            return f"≤ {text}" if verdict.leverage else f"≥ {text}"

        columns = [
            self._values("Reading", self._readings[:, 0:2]),
            self._values("Estimate", self._readings[:, 2:4]),
            Column("Residual", abs(sigmas), residual),
            Column("Margin", margins, margin),
            Column.of_words("Action", actions),
        ]
        lists = {
            "bad": [bad.id for bad in flags.bad],
            "ambiguous": [meter for group in flags.ambiguous for meter in group],
            "jumped": flags.jumped,
            "missing": flags.missing,
            "critical": flags.critical,
            "exposed": flags.exposed,
            "dropped": flags.dropped,
            "leverage": flags.leverage,
        }
        return PagedTable(
            "Meter", names, columns, {m: _among(names, ids) for m, ids in lists.items()}
        )

    @cached_property
    def branches(self) -> PagedTable:
        flags, opened = self.flags, self.report.open if self.report else ()
        names = self.values.names.branches or (*dict.fromkeys([*flags.suspect_branches, *opened]),)
        numbers = _padded(self.values.tables["branches"], len(names))
        closed = numbers[:, COLUMNS["branches"].index("closed")]
        is_open = _among(names, opened)
        if self.display is not None:
            is_open |= ~self.display.network.branches.in_service
        labels = "From, MW", "From, MVAr", "To, MW", "To, MVAr", "Loading, %"
        marks = {
            "suspect": _among(names, branches_for(flags.suspect_branches, self.display)),
            "overloaded": _among(names, self.frame.violations.overloaded),
            "assumed": _among(names, branches_for(flags.assumed_branches, self.display)),
            "open": np.where(np.isnan(closed), is_open, closed == 0),
        }
        return PagedTable("Branch", names, _with_bars(labels, numbers, (1, 1, 1, 1, 0)), marks)

    @cached_property
    def buses(self) -> PagedTable:
        names, flags, violations = self.values.names.buses, self.flags, self.frame.violations
        labels = "Voltage, pu", "Angle, °", "Injection, MW", "Injection, MVAr"
        columns = _with_bars(labels, self.values.tables["buses"], (4, 2, 1, 1))
        aliases: Sequence[str] = ()
        if self.display is not None:
            buses = self.display.network.buses
            if (buses.base_kv > 0).any():
                base_kv = np.where(buses.base_kv > 0, buses.base_kv, np.nan)
                kv = base_kv * self.values["vm_pu"]
                decimals = np.select([base_kv < 5, base_kv < 50], [3, 2], 1)
                columns.insert(1, Column("kV", kv, lambda row: figure(kv[row], decimals[row])))
            if any(aliases := buses.names):
                columns.insert(0, Column.of_words("Name", aliases))
        lists = {
            "unobservable": flags.unobservable_buses,
            "doubtful": flags.doubtful_buses,
            "low": violations.low,
            "high": violations.high,
            "pseudo": flags.pseudo_buses,
            "dead": flags.dead_buses,
        }
        marks = {mark: _among(names, ids) for mark, ids in lists.items()}
        return PagedTable("Bus", names, columns, marks, aliases)

    @staticmethod
    def kind_of(name: str) -> str:
        """The table that a browser means by a name: the meters, unless it names another."""
        return name if name in COLUMNS else "meters"

    def named(self, name: str) -> PagedTable:
        table: PagedTable = getattr(self, self.kind_of(name))
        return table

    def numbers(self, kind: str) -> Floats:
        """A table's numbers, of shape (its rows, its COLUMNS)."""
        if kind == "meters":
            return self._readings
        return _padded(self.values.tables[kind], len(self.named(kind).names))

    def labels(self, kind: str) -> dict[str, Sequence[str | float]]:
        """What an export adds to each row of a table, by column: a unit, or a name and kV."""
        if kind == "meters":
            return {"unit": [*map(self.unit, range(len(self.meter_ids)))]}
        if kind != "buses" or self.display is None:
            return {}
        buses = self.display.network.buses
        return {"name": buses.names or [""] * len(buses), "base_kv": buses.base_kv.tolist()}

    def unit(self, meter: int) -> str:
        units = self.values.names.units
        return units[meter] if units else ""

    def _values(self, label: str, values: Floats) -> Column:
        def text(row: int) -> str:
            (size, angle), unit = values[row], self.unit(row)
            if np.isnan(size):
                return UNKNOWN
            number = f"{figure(size, 4 if unit in ('pu', 'rad', '') else 1)} {unit}".strip()
            return number if np.isnan(angle) else f"{number} ∠ {figure(angle, 2)}"

        return Column(label, values[:, 0], text)


def _with_bars(labels: Sequence[str], numbers: Floats, decimals: Sequence[int]) -> list[Column]:
    """Columns from numbers in which each value is followed by its standard deviation."""
    return [
        Column.of(label, numbers[:, 2 * k], decimals[k], numbers[:, 2 * k + 1])
        for k, label in enumerate(labels)
    ]


def _padded(numbers: Floats, rows: int) -> Floats:
    """A copy of a table's numbers. NaN if only the flags name its rows."""
    return numbers.copy() if len(numbers) else np.full((rows, numbers.shape[1]), np.nan)


def _among(names: tuple[str, ...], chosen: Iterable[str]) -> Mask:
    index, mask = index_of(names), np.zeros(len(names), bool)
    mask[[index[name] for name in chosen if name in index]] = True
    return mask
