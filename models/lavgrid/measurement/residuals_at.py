"""A snapshot's residuals at given bus voltages, for readers who have no estimator's result."""

from collections.abc import Sequence

import numpy as np

from lavgrid.grid.flows import ends_apart, is_dc, variables_of
from lavgrid.grid.switching import resolve
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.linear import DcModel
from lavgrid.measurement.meter import BUS_KINDS
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.placement import placement_key
from lavgrid.measurement.residuals import Residuals
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.cache import Cache

_models: Cache[AcModel | DcModel] = Cache(4)
"""Building a model's matrices takes far longer than using them."""


def residuals_at(
    meters: Meters,
    snapshot: Snapshot,
    vm_pu: Floats,
    va_deg: Floats,
    angle_references: Sequence[str] = (),
) -> Residuals:
    """Compare a snapshot's readings with what the meters would read at the given voltages.

    Args:
        meters: The meters, with their network.
        snapshot: The readings, and the switching state.
        vm_pu: Magnitudes of shape (buses,), NaN where unknown. If all are NaN, as in a DC
            estimate, the DC model is used.
        va_deg: Angles of shape (buses,), NaN where unknown.
        angle_references: The estimate's, where observable islands have their own.
    Returns:
        Residuals in the meters' order. They are NaN for a meter that depends on an unknown voltage,
        or on the flow through a closed coupler, which voltages do not determine.
    Raises:
        InputError: The snapshot does not fit the network or the meters.
    """
    positions = resolve(meters.network, snapshot.switching)
    kind = DcModel if is_dc(vm_pu, va_deg) else AcModel
    model = _models.fetch(
        # A cached model keeps its meters alive, so their id cannot be reused.
        f"{id(meters)} {kind.name} {placement_key(meters, positions)}",
        lambda: kind(Topology(meters.network, positions), meters),
    )
    angle = np.radians(va_deg)
    if isinstance(model, AcModel):
        predicted = model.measure(variables_of(model.topology, vm_pu * np.exp(1j * angle)))
    else:
        predicted = model.predict(variables_of(model.topology, angle).real)
        predicted = np.where(np.isin(model.row_kind, DcModel.kinds), predicted, np.nan)
    predicted[~model.placement.defined[meters.row_meter]] = np.nan
    if len(angle_references):
        ends = ends_apart(model.topology, angle_references)
        at_bus = (model.topology.bus_ends @ ends > 0)[model.meters.bus] & ~np.isin(
            meters.kind, BUS_KINDS
        )
        unknown = np.where(model.on_branch, ends[meters.end], at_bus)
        unknown |= meters.gives_angle & (np.array(angle_references) != "")[meters.bus]
        predicted[unknown[meters.row_meter]] = np.nan
    return Residuals(meters, meters.rows(snapshot), predicted)
