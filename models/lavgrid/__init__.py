"""Leverage-guarded state estimation for power grids: arrays in, results out.

The names exported here are public. The modules that define them may change.
"""

from lavgrid.errors import Fault, InputError
from lavgrid.estimator import Estimator
from lavgrid.formats.meters import read_meters
from lavgrid.formats.networks.pandapower.measurements import pandapower_measurements
from lavgrid.formats.networks.pandapower.network import from_pandapower
from lavgrid.formats.networks.reader import read_network
from lavgrid.formats.snapshots.reader import read_snapshots
from lavgrid.grid.flows import Flows, compute_flows
from lavgrid.grid.network import Network
from lavgrid.grid.switching import Switching, Tap
from lavgrid.leverage.matrix import analyse_matrix
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.results import (
    BadReading,
    Configuration,
    Diagnostics,
    Estimate,
    Flags,
    LeverageReport,
    Result,
    Verdict,
)

__all__ = [
    "BadReading",
    "Configuration",
    "Diagnostics",
    "Estimate",
    "Estimator",
    "Fault",
    "Flags",
    "Flows",
    "InputError",
    "LeverageReport",
    "Meter",
    "Meters",
    "Network",
    "Result",
    "Snapshot",
    "Switching",
    "Tap",
    "Verdict",
    "analyse_matrix",
    "compute_flows",
    "from_pandapower",
    "pandapower_measurements",
    "read_meters",
    "read_network",
    "read_snapshots",
]
