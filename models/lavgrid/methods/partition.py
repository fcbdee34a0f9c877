"""Leverage points by partition: the paper's method of judging each meter within a subsystem.

A subsystem leaves out rows that would resist an error, so its margins are never above the true
ones. It can flag a safe meter but cannot clear a leverage point. So a meter that any one subsystem
clears is safe, however many others flag it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from lavgrid.errors import Fault, raise_if_any
from lavgrid.leverage.full_lp import whole_margins
from lavgrid.leverage.margins import Progress
from lavgrid.leverage.weighted_jacobian import LEVERAGE_MARGIN, WeightedJacobian
from lavgrid.methods.input_matrix import InputMatrix
from lavgrid.methods.reports import PartitionRow
from lavgrid.numerics.arrays import Floats, Indices, Mask

Subsystems: TypeAlias = Mapping[str, Iterable[str]]
"""The ids of the meters in each subsystem, by its name."""

SPLITS = 3
BUSES_A_SUBSYSTEM = 20
NAMED = 10
"""An error lists no more meters than this."""


@dataclass(frozen=True, eq=False)
class _Subsystem:
    name: str
    members: Mask
    judged: Mask


def by_partition(
    inputs: InputMatrix, progress: Progress, subsystems: Subsystems | None = None
) -> tuple[PartitionRow, ...]:
    """Find each subsystem's margins by linear programs, which give the same as enumeration."""
    parts = list(_automatic(inputs) if subsystems is None else _given(inputs, subsystems))
    found: list[dict[str, float]] = [{} for _ in inputs.ids]
    for done, part in enumerate(parts, 1):
        meters = np.flatnonzero(part.judged)
        for meter, margin in zip(meters, _margins(inputs.jacobian, part).tolist(), strict=True):
            found[meter][part.name] = margin
        progress(done, len(parts))
    return tuple(_row(inputs, meter, margins) for meter, margins in enumerate(found))


def _margins(jacobian: WeightedJacobian, part: _Subsystem) -> Floats:
    members = np.flatnonzero(part.members)
    own = np.flatnonzero(part.members[jacobian.row_meter])
    matrix = jacobian.matrix[own]
    if not matrix.nnz:
        return np.full(part.judged.sum(), np.inf)
    matrix = sparse.csr_array(matrix[:, np.unique(matrix.indices)])
    within = WeightedJacobian(
        matrix, members.searchsorted(jacobian.row_meter[own]), jacobian.exact[members]
    )
    return whole_margins(within, np.ones(len(members)), np.flatnonzero(part.judged[members]))


def _row(inputs: InputMatrix, meter: int, margins: dict[str, float]) -> PartitionRow:
    row = inputs.margin_row(meter, max(margins.values(), default=np.inf), is_exact=False)
    flagging = [name for name, margin in margins.items() if margin <= LEVERAGE_MARGIN]
    fields = asdict(row)
    if row.leverage:
        fields["reason"] = f"flagged in {', '.join(flagging)}, and cleared in none"
    elif flagging:
        clearing = ", ".join(name for name in margins if name not in flagging)
        fields["reason"] = f"disputed: flagged in {', '.join(flagging)}, but cleared in {clearing}"
    shown = {name: margin if margin < np.inf else None for name, margin in margins.items()}
    return PartitionRow(**fields, disputed=bool(flagging) and not row.leverage, subsystems=shown)


def _given(inputs: InputMatrix, subsystems: Subsystems) -> list[_Subsystem]:
    index = {name: meter for meter, name in enumerate(inputs.ids)}
    parts, faults, covered = [], [], ~inputs.judged
    for name, ids in subsystems.items():
        members = np.zeros(len(index), bool)
        for meter in map(str, ids):
            if meter in index:
                members[index[meter]] = True
            else:
                faults.append(Fault(f"subsystem {name!r:.40}: no meter has the id {meter!r:.60}"))
        parts.append(_Subsystem(name, members & inputs.active, members & inputs.judged))
        covered = covered | members
    if left := [inputs.ids[meter] for meter in np.flatnonzero(~covered)]:
        more = f" and {len(left) - NAMED} more" if len(left) > NAMED else ""
        faults.append(Fault(f"no subsystem holds {', '.join(left[:NAMED])}{more}"))
    raise_if_any(faults)
    return parts


def _automatic(inputs: InputMatrix) -> Iterator[_Subsystem]:
    """Partition the buses SPLITS times: draw some, and assign each bus to the nearest drawn one.

    A subsystem holds all meters that depend on its buses, so neighbouring subsystems overlap. It
    judges only the meters that are most sensitive to one of its own buses. The rest serve as checks
    on those.
    """
    jacobian = inputs.jacobian
    if not jacobian.matrix.nnz:
        return
    place = np.unique(inputs.place, return_inverse=True)[1]
    gather = sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
    sensitivity = sparse.csr_array(jacobian.meter_rows @ abs(jacobian.matrix) @ gather)
    neighbours = sparse.csr_array(sensitivity.T @ sensitivity)
    home = np.asarray(sensitivity.argmax(axis=1)).ravel()
    for split in range(SPLITS):
        region = _regions(neighbours, np.random.default_rng(split))
        for number, centre in enumerate(np.unique(region), 1):
            members = sensitivity @ (region == centre) > 0
            judged = members & inputs.judged & (region[home] == centre)
            if judged.any():
                yield _Subsystem(f"{split + 1}.{number}", members, judged)


def _regions(neighbours: "sparse.csr_array[np.float64]", rng: np.random.Generator) -> Indices:
    """For each bus, the nearest drawn one. An island in which none was drawn is one region."""
    buses = neighbours.shape[0]
    count = min(buses, max(2, round(buses / BUSES_A_SUBSYSTEM)))
    centres = rng.choice(buses, count, replace=False)
    *_, nearest = dijkstra(
        neighbours, indices=centres, unweighted=True, min_only=True, return_predecessors=True
    )
    return np.where(nearest >= 0, nearest, buses + connected_components(neighbours)[1])
