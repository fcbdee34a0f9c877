"""The page's tables of meters, branches and buses for one result."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from lavgrid import Verdict
from lavgrid._service import Floats, Mask
from lavstream.messages import FlagsMessage
from lavstream.monitor.api.paging import UNKNOWN, Column, PagedTable, figure, index_of
from lavstream.monitor.state.alarms import FULL_LOAD_PERCENT
from lavstream.monitor.state.derived_values import DerivedValues
from lavstream.monitor.state.frames import JoinedReport

_ACTIONS = {"downweight": "down-weight"}


@dataclass(frozen=True, eq=False)
class _MeterValues:
    """The arrays of `Residuals`, in a form that the flags can complete."""

    measured: Floats
    estimated: Floats
    sigmas: Floats


@dataclass(frozen=True, eq=False)
class ElementTables:
    """The three tables of one result. Each is built when it is first read."""

    derived: DerivedValues
    flags: FlagsMessage
    report: JoinedReport | None

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        return self.report.verdicts if self.report else {}

    @cached_property
    def meter_ids(self) -> tuple[str, ...]:
        """The grid's meters or, without its files, those that the messages name."""
        if self.derived.display:
            return self.derived.display.meters.ids
        flags = self.flags
        lists = *flags.ambiguous, flags.jumped, flags.leverage, flags.critical, flags.exposed
        flagged = chain(*lists, flags.missing)
        return tuple(dict.fromkeys([*self.verdicts, *(bad.id for bad in flags.bad), *flagged]))

    @cached_property
    def readings(self) -> _MeterValues:
        """The residuals. Where a bad meter has none, its figures are taken from the flags."""
        count, index = len(self.meter_ids), index_of(self.meter_ids)
        if (known := self.derived.residuals) is None:
            shapes = (count, 2), (count, 2), (count,)
            readings = _MeterValues(*(np.full(shape, np.nan) for shape in shapes))
        else:
            readings = _MeterValues(*map(np.copy, (known.measured, known.estimated, known.sigmas)))
        for bad in self.flags.bad:
            if (row := index.get(bad.id)) is not None and np.isnan(readings.sigmas[row]):
                width = 2 if isinstance(bad.measured, tuple) else 1
                readings.measured[row, :width] = bad.measured
                readings.estimated[row, : np.size(bad.estimated)] = bad.estimated
                readings.sigmas[row] = bad.sigmas
        return readings

    @cached_property
    def meters(self) -> PagedTable:
        names, flags, readings = self.meter_ids, self.flags, self.readings
        verdicts = list(map(self.verdicts.get, names))
        margins = np.array([verdict and verdict.margin for verdict in verdicts], float)
        actions = [_ACTIONS.get(v.action, v.action) if v else UNKNOWN for v in verdicts]

        def residual(row: int) -> str:
            text = figure(readings.sigmas[row], 1)
            return text if text == UNKNOWN else f"{text} \N{GREEK SMALL LETTER SIGMA}"

        def margin(row: int) -> str:
            verdict, text = verdicts[row], figure(margins[row], 2)
            if verdict is None or verdict.margin_exact or text == UNKNOWN:
                return text
            return f"≤ {text}" if verdict.leverage else f"≥ {text}"

        columns = [
            self._values("Reading", readings.measured),
            self._values("Estimate", readings.estimated),
            Column("Residual", abs(readings.sigmas), residual),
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
        derived, flows = self.derived, self.derived.flows
        opened = self.report.open if self.report else ()
        if flows is not None:
            names = flows.branches
        elif derived.display is not None:
            names = derived.display.network.branch_names
        else:
            names = tuple(dict.fromkeys([*self.flags.suspect_branches, *opened]))
        unknown = np.full(len(names), np.nan)
        loading = flows.loading_percent if flows else unknown
        if derived.closed is not None:
            is_open = ~derived.closed
        else:
            is_open = _among(names, opened)
            if derived.display is not None and derived.display.network.branch_names == names:
                is_open |= ~derived.display.network.branches.in_service
        columns = [
            Column.of("From, MW", flows.p_from_mw if flows else unknown, 1),
            Column.of("From, MVAr", flows.q_from_mvar if flows else unknown, 1),
            Column.of("To, MW", flows.p_to_mw if flows else unknown, 1),
            Column.of("To, MVAr", flows.q_to_mvar if flows else unknown, 1),
            Column.of("Loading, %", loading, 0),
        ]
        suspects = self.flags.suspect_branches
        behind = derived.display.branches_behind(suspects) if derived.display else []
        suspect = _among(names, [*suspects, *behind])
        marks = {"suspect": suspect, "overloaded": loading > FULL_LOAD_PERCENT, "open": is_open}
        return PagedTable("Branch", names, columns, marks)

    @cached_property
    def buses(self) -> PagedTable:
        derived, flows = self.derived, self.derived.flows
        names, unknown = derived.buses, np.full(len(derived.buses), np.nan)
        columns = [
            Column.of("Voltage, pu", derived.vm_pu, 4),
            Column.of("Std. dev., pu", derived.vm_sd_pu, 4),
            Column.of("Angle, degrees", derived.va_deg, 2),
            Column.of("Injection, MW", flows.p_injected_mw if flows else unknown, 1),
            Column.of("Injection, MVAr", flows.q_injected_mvar if flows else unknown, 1),
        ]
        low, high = derived.out_of_limits
        marks = {
            "unobservable": _among(names, self.flags.unobservable_buses),
            "doubtful": _among(names, self.flags.doubtful_buses),
            "low": low,
            "high": high,
            "dead": _among(names, self.flags.dead_buses),
        }
        return PagedTable("Bus", names, columns, marks)

    def named(self, name: str) -> PagedTable:
        return (
            self.branches if name == "branches" else self.buses if name == "buses" else self.meters
        )

    def unit(self, meter: int) -> str:
        return self.derived.display.units[meter] if self.derived.display else ""

    def _values(self, label: str, values: Floats) -> Column:
        def text(row: int) -> str:
            (size, angle), unit = values[row], self.unit(row)
            if np.isnan(size):
                return UNKNOWN
            number = f"{figure(size, 4 if unit in ('pu', 'rad', '') else 1)} {unit}".strip()
            return number if np.isnan(angle) else f"{number} ∠ {figure(angle, 2)}"

        return Column(label, values[:, 0], text)


def _among(names: tuple[str, ...], chosen: Iterable[str]) -> Mask:
    index, mask = index_of(names), np.zeros(len(names), bool)
    mask[[index[name] for name in chosen if name in index]] = True
    return mask
