"""The tables of a MATPOWER case, by the column names of its manual."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.matpower.matlab.statements import strings_assigned
from lavgrid.formats.networks.matpower.matlab.workspace import MatlabWorkspace
from lavgrid.numerics.arrays import Floats, Mask


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), start=first)}


BUS_TYPES = _numbered("PQ PV REF NONE")
COLUMNS = {
    "bus": _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "branch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "dcline": _numbered("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT") | _numbered("LOSS0 LOSS1", 16),
}
"""In the order in which MATPOWER's idx_ functions return them."""

_USED = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS VM VA BASE_KV",
    "gen": "GEN_BUS PG QG VG GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF QF QT VF VT LOSS0 LOSS1",
}
_NOT_MODELLED = {
    "a DC grid": "busdc convdc branchdc dcbus dcconv dcbranch",
    "three-phase elements": "bus3p line3p xfmr3p load3p gen3p shunt3p buslink",
    "elements outside the bus, gen and branch tables": "switch storage shunt load",
}
"""Tables by which extensions of the format add to the circuit."""

LARGEST_NUMBER = 1e15
"""Bus numbers stay exact below this, and nothing physical comes near it."""


class CaseVariables(Protocol):
    """The matrices of a case, and the lines that they come from if it is text."""

    @property
    def variables(self) -> Mapping[str, Floats | InputError]: ...

    @property
    def assigned_on(self) -> Mapping[str, int]: ...

    def matrix(self, name: str) -> Floats | None: ...

    def line(self, name: str, row: int) -> int | None: ...


@dataclass(frozen=True)
class CaseTable:
    workspace: CaseVariables
    variable: str
    columns: dict[str, Floats]

    def __getitem__(self, column: str) -> Floats:
        return self.columns[column]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def optional(self, number: int) -> Floats:
        """The column of this number, from 1, unchecked. All NaN if the table is too narrow."""
        count = len(self)
        matrix = self.workspace.matrix(self.variable)
        if matrix is None or not count or matrix.shape[1] < number:
            return np.full(count, np.nan)
        return matrix[:, number - 1]

    def faults(self, wrong: Mask, column: str, cause: str) -> Iterator[Fault]:
        """A fault for each wrong row. The cell's value stands for {} in `cause`."""
        for row in np.flatnonzero(wrong).tolist():
            line = self.workspace.line(self.variable, row)
            field = column if line else f"{self.variable}({row + 1}, {column})"
            yield Fault(cause.format(f"{self[column][row]:.15g}"), field, line=line)


@dataclass(frozen=True)
class Case:
    """A case's base power and tables, with the columns that we use, all of them finite."""

    base_mva: float
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable
    dcline: CaseTable
    unused: tuple[str, ...]
    """The names of its other fields, such as its costs."""
    bus_names: tuple[str, ...] = ()
    """One for each bus, or none."""


def read_case(source: str) -> Case:
    functions = {"idx_bus": BUS_TYPES | COLUMNS["bus"], "idx_gen": COLUMNS["gen"]}
    workspace = MatlabWorkspace(source, functions | {"idx_brch": COLUMNS["branch"]})
    # Version 1 of the format returns its tables one by one; version 2 returns a struct.
    outputs = workspace.outputs or ["mpc"]
    prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
    if f"{prefix}bus" not in workspace.variables:
        cause = f"this is not a MATPOWER case: it does not write out the table {prefix}bus"
        raise InputError(Fault(cause, line=workspace.assigned_on.get(outputs[0])))
    case, field = case_in(workspace, prefix), f"{prefix}bus_name"
    line = workspace.assigned_on.get(field)
    names = strings_assigned(source, field, line) if line else []
    if len(names) != len(case.bus):
        return case
    unused = tuple(name for name in case.unused if name != field)
    return replace(case, bus_names=tuple(names), unused=unused)


def case_in(workspace: CaseVariables, prefix: str) -> Case:
    """The case whose tables are the variables with this prefix."""
    base_mva, tables, faults = 0.0, {}, list(_not_modelled(workspace, prefix))
    for name in ("baseMVA", *_USED):
        try:
            if name == "baseMVA":
                base_mva = _base_mva(workspace, prefix + name)
            else:
                tables[name] = _table(workspace, prefix + name, name)
        except InputError as error:
            faults.extend(error.faults)
    if faults:
        raise InputError(*sorted(dict.fromkeys(faults), key=lambda fault: fault.line or 0))
    fields = (name for name in workspace.variables if prefix and name.startswith(prefix))
    used = {prefix + name for name in ("version", "baseMVA", *_USED)}
    unused = tuple(name for name in fields if name not in used)
    return Case(base_mva, **tables, unused=unused, bus_names=())


def _base_mva(workspace: CaseVariables, variable: str) -> float:
    value = workspace.matrix(variable)
    if value is None or value.size != 1 or not 1 / LARGEST_NUMBER < value.item() < LARGEST_NUMBER:
        line = workspace.assigned_on.get(variable)
        raise InputError(Fault("the case needs one positive number here", variable, line=line))
    return float(value.item())


def _table(workspace: CaseVariables, variable: str, name: str) -> CaseTable:
    matrix = workspace.matrix(variable)
    if matrix is None and name != "dcline":
        raise InputError(Fault("the table is missing", variable))
    places = {column: COLUMNS[name][column] for column in _USED[name].split()}
    width = max(places.values())
    if matrix is None or not matrix.size:
        matrix = np.empty((0, width))
    if matrix.shape[1] < width:
        cause = f"the table has {matrix.shape[1]} columns, and needs at least {width}"
        raise InputError(Fault(cause, variable, line=workspace.assigned_on.get(variable)))
    table = CaseTable(workspace, variable, {c: matrix[:, place - 1] for c, place in places.items()})
    if faults := [
        fault
        for column, values in table.columns.items()
        for fault in table.faults(~(abs(values) < LARGEST_NUMBER), column, "{} cannot be used")
    ]:
        raise InputError(*faults)
    return table


def _not_modelled(workspace: CaseVariables, prefix: str) -> Iterator[Fault]:
    for what, names in _NOT_MODELLED.items():
        for variable in (prefix + name for name in names.split()):
            value = workspace.variables.get(variable)
            if value is not None and (isinstance(value, InputError) or value.size):
                line = workspace.assigned_on.get(variable)
                yield Fault(f"{what} cannot be modelled", variable, line=line)
