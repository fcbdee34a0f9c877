"""The paper's way round enumeration: judge each meter within a subsystem.

A subsystem leaves out rows that would resist, so its margins are never above the true ones. It can
flag a safe meter but cannot clear a leverage point, and so one subsystem that clears a meter is
proof against any number that flag it.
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
from lavgrid.methods.input_matrix import Subject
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
    subject: Subject, progress: Progress, subsystems: Subsystems | None = None
) -> tuple[PartitionRow, ...]:
    """Linear programs give each subsystem's margins, the same that enumeration would."""
    parts = list(_automatic(subject) if subsystems is None else _given(subject, subsystems))
    found: list[dict[str, float]] = [{} for _ in subject.ids]
    for done, part in enumerate(parts, 1):
        meters = np.flatnonzero(part.judged)
        for meter, margin in zip(meters, _margins(subject.rows, part).tolist(), strict=True):
            found[meter][part.name] = margin
        progress(done, len(parts))
    return tuple(_row(subject, meter, margins) for meter, margins in enumerate(found))


def _margins(rows: WeightedJacobian, part: _Subsystem) -> Floats:
    members = np.flatnonzero(part.members)
    own = np.flatnonzero(part.members[rows.row_meter])
    matrix = rows.matrix[own]
    if not matrix.nnz:
        return np.full(part.judged.sum(), np.inf)
    matrix = sparse.csr_array(matrix[:, np.unique(matrix.indices)])
    within = WeightedJacobian(
        matrix, members.searchsorted(rows.row_meter[own]), rows.exact[members]
    )
    return whole_margins(within, np.ones(len(members)), np.flatnonzero(part.judged[members]))


def _row(subject: Subject, meter: int, margins: dict[str, float]) -> PartitionRow:
    row = subject.margin_row(meter, max(margins.values(), default=np.inf), is_exact=False)
    flagging = [name for name, margin in margins.items() if margin <= LEVERAGE_MARGIN]
    fields = asdict(row)
    if row.leverage:
        fields["reason"] = f"flagged in {', '.join(flagging)}, and cleared in none"
    elif flagging:
        clearing = ", ".join(name for name in margins if name not in flagging)
        fields["reason"] = f"disputed: flagged in {', '.join(flagging)}, but cleared in {clearing}"
    shown = {name: margin if margin < np.inf else None for name, margin in margins.items()}
    return PartitionRow(**fields, disputed=bool(flagging) and not row.leverage, subsystems=shown)


def _given(subject: Subject, subsystems: Subsystems) -> list[_Subsystem]:
    index = {name: meter for meter, name in enumerate(subject.ids)}
    parts, faults, covered = [], [], ~subject.judged
    for name, ids in subsystems.items():
        members = np.zeros(len(index), bool)
        for meter in map(str, ids):
            if meter in index:
                members[index[meter]] = True
            else:
                faults.append(Fault(f"subsystem {name!r:.40}: no meter has the id {meter!r:.60}"))
        parts.append(_Subsystem(name, members & subject.active, members & subject.judged))
        covered = covered | members
    if left := [subject.ids[meter] for meter in np.flatnonzero(~covered)]:
        more = f" and {len(left) - NAMED} more" if len(left) > NAMED else ""
        faults.append(Fault(f"no subsystem holds {', '.join(left[:NAMED])}{more}"))
    raise_if_any(faults)
    return parts


def _automatic(subject: Subject) -> Iterator[_Subsystem]:
    """Each split draws some buses, and gives every other bus to the nearest of them.

    A subsystem holds all meters that look at its buses, so neighbours overlap. It judges those
    that look hardest at one of its own: the rest are there as witnesses.
    """
    rows = subject.rows
    if not rows.matrix.nnz:
        return
    place = np.unique(subject.place, return_inverse=True)[1]
    gather = sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
    looks = sparse.csr_array(rows.meter_rows @ abs(rows.matrix) @ gather)
    neighbours = sparse.csr_array(looks.T @ looks)
    home = np.asarray(looks.argmax(axis=1)).ravel()
    for split in range(SPLITS):
        region = _regions(neighbours, np.random.default_rng(split))
        for number, centre in enumerate(np.unique(region), 1):
            members = looks @ (region == centre) > 0
            judged = members & subject.judged & (region[home] == centre)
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
