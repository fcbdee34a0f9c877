"""What `lavstream` uses of the library beyond its public names. It is not for other programs.

The service may import this module and the public packages, and an import contract forbids the rest.
These names may change in any release.
"""

from lavgrid.checks.accounts import Accounts
from lavgrid.checks.findings import Finding
from lavgrid.checks.network_and_meters import check_model
from lavgrid.checks.snapshots import check_snapshots
from lavgrid.contingencies import Contingency, closed_branches, rank_outages, with_outage
from lavgrid.errors import choose, raise_if_any
from lavgrid.estimator import recall_plans_from
from lavgrid.formats import binary_message
from lavgrid.formats.matrix import read_matrix
from lavgrid.formats.meters import read_meter_list, write_meters
from lavgrid.formats.snapshots.binary_codec import BinaryEncoder
from lavgrid.formats.snapshots.historian import TableOptions
from lavgrid.formats.snapshots.historian_quality import GOOD_QUALITIES
from lavgrid.formats.snapshots.json_codec import (
    SnapshotLine,
    encode_snapshot,
    format_time,
    read_time,
)
from lavgrid.formats.snapshots.json_limits import MOST_BYTES, MOST_ITEMS
from lavgrid.formats.snapshots.messages import decode_snapshot, peek_grid
from lavgrid.formats.snapshots.reader import scan_snapshot_file, scan_snapshot_stream
from lavgrid.formats.tabular.cells import Numbers, as_label, guarded, write_rows
from lavgrid.formats.tabular.columns import Columns
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.formats.tabular.times import read_zone
from lavgrid.grid.limits import USUAL_VM_PU, Limits
from lavgrid.grid.reversal import with_reversed
from lavgrid.grid.switching import RATIO_RANGE, resolve
from lavgrid.leverage.changes import Changes, changes
from lavgrid.leverage.weighted_jacobian import LEVERAGE_MARGIN
from lavgrid.many_results import SUMMARY, summary_of
from lavgrid.measurement.meter import PHASOR_KINDS, UNITS, per_unit, radians_per
from lavgrid.measurement.meter_order import MeterOrder
from lavgrid.measurement.meter_set import NO_BRANCH
from lavgrid.measurement.residuals import Residuals
from lavgrid.measurement.residuals_at import residuals_at
from lavgrid.measurement.snapshot import Reading
from lavgrid.methods.comparison import GROSS_ERROR_SIGMAS
from lavgrid.methods.dispatch import MethodName
from lavgrid.methods.enumeration import normals
from lavgrid.methods.input_matrix import InputMatrix, Source
from lavgrid.methods.reports import MarginRow, PartitionRow, Row, StatisticRow, Trial
from lavgrid.methods.subsystems import COLUMNS, read_subsystems
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, Matrix, digest, pattern
from lavgrid.numerics.cache import Cache
from lavgrid.options import (
    EstimatorName,
    ModelName,
    PolicyName,
    PseudoRule,
    RefineRule,
    SolverName,
    ZeroInjectionRule,
)
from lavgrid.results import Quality, Status, columns_of
from lavgrid.robustness.methods import StreamMethod
from lavgrid.robustness.scoring import StreamScore
from lavgrid.robustness.streams import StreamName
from lavgrid.solvers.linprog import solve_linprog
from lavgrid.solvers.problem import limit_solves
from lavgrid.wording import how_to_install, listed

__all__ = [
    "COLUMNS",
    "GOOD_QUALITIES",
    "GROSS_ERROR_SIGMAS",
    "LEVERAGE_MARGIN",
    "MOST_BYTES",
    "MOST_ITEMS",
    "NO_BRANCH",
    "PHASOR_KINDS",
    "RATIO_RANGE",
    "SUMMARY",
    "UNITS",
    "USUAL_VM_PU",
    "Accounts",
    "BinaryEncoder",
    "Cache",
    "Changes",
    "Columns",
    "Complexes",
    "Contingency",
    "EstimatorName",
    "FilePath",
    "Finding",
    "Floats",
    "Indices",
    "InputMatrix",
    "Limits",
    "MarginRow",
    "Mask",
    "Matrix",
    "MeterOrder",
    "MethodName",
    "ModelName",
    "Numbers",
    "PartitionRow",
    "PolicyName",
    "PseudoRule",
    "Quality",
    "Reading",
    "RefineRule",
    "Residuals",
    "Row",
    "SnapshotLine",
    "SolverName",
    "Source",
    "StatisticRow",
    "Status",
    "StreamMethod",
    "StreamName",
    "StreamScore",
    "TableOptions",
    "Trial",
    "ZeroInjectionRule",
    "as_label",
    "binary_message",
    "changes",
    "check_model",
    "check_snapshots",
    "choose",
    "closed_branches",
    "columns_of",
    "decode_snapshot",
    "digest",
    "encode_snapshot",
    "faults_in",
    "format_time",
    "guarded",
    "how_to_install",
    "limit_solves",
    "listed",
    "normals",
    "pattern",
    "peek_grid",
    "per_unit",
    "radians_per",
    "raise_if_any",
    "rank_outages",
    "read_matrix",
    "read_meter_list",
    "read_subsystems",
    "read_text",
    "read_time",
    "read_zone",
    "recall_plans_from",
    "residuals_at",
    "resolve",
    "scan_snapshot_file",
    "scan_snapshot_stream",
    "solve_linprog",
    "summary_of",
    "with_outage",
    "with_reversed",
    "write_meters",
    "write_rows",
]
