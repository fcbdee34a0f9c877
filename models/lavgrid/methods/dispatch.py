"""The table of methods that find leverage points, and `find_leverage`, which runs one."""

import time
from collections.abc import Callable
from functools import partial
from typing import Literal

from lavgrid.errors import Fault, InputError, choose
from lavgrid.leverage.margins import Progress
from lavgrid.methods.classical import by_hat, by_projection
from lavgrid.methods.enumeration import by_enumeration
from lavgrid.methods.input_matrix import InputMatrix, Source
from lavgrid.methods.partition import Subsystems, by_partition
from lavgrid.methods.reports import MethodReport, Row
from lavgrid.results import Configuration

MethodName = Literal["exact", "enumerate", "partition", "projection", "hat"]


def _by_linear_programs(inputs: InputMatrix, progress: Progress) -> tuple[Row, ...]:
    return tuple(
        inputs.margin_row(meter, row.margin, row.margin_exact)
        if row.margin is not None and inputs.judged[meter]
        else inputs.margin_row(meter, float("inf"), row.margin_exact)
        for meter, row in enumerate(inputs.analyse(progress=progress).rows)
    )


METHODS: dict[str, Callable[[InputMatrix, Progress], tuple[Row, ...]]] = {
    "exact": _by_linear_programs,
    "enumerate": by_enumeration,
    "partition": by_partition,
    "projection": by_projection,
    "hat": by_hat,
}


def find_leverage(
    source: Source,
    method: MethodName = "exact",
    *,
    configuration: Configuration | None = None,
    subsystems: Subsystems | None = None,
    progress: Progress | None = None,
) -> MethodReport:
    """Find the leverage points by one method.

    Args:
        source: An estimator, or a matrix of shape (rows, states) whose rows are already divided by
            their sigmas.
        method: "exact" solves linear programs. "enumerate" tries every basis, and "partition"
            judges each meter within subsystems. "projection" and "hat" compare projection
            statistics and hat values with their cutoffs.
        configuration: For an estimator, the switching state and the missing meters.
        subsystems: For "partition", the ids of the meters in each subsystem, by its name. By
            default, three random partitions are used.
        progress: Called with the number of work items done, and the total known so far.
    Returns:
        A report with one row for each meter.
    Raises:
        InputError: The method is unknown or would take too long on this H, the matrix is not
            usable, or the configuration or subsystems do not fit the source or the method.
    """
    choose(METHODS, method, "method")
    if subsystems is not None and method != "partition":
        raise InputError(Fault("only the partition method takes subsystems", "subsystems"))
    return apply(method, InputMatrix.of(source, configuration), subsystems, progress)


def apply(
    method: str, inputs: InputMatrix, subsystems: Subsystems | None, progress: Progress | None
) -> MethodReport:
    started = time.perf_counter()
    methods = METHODS | {"partition": partial(by_partition, subsystems=subsystems)}
    rows = methods[method](inputs, progress or (lambda done, total: None))[: inputs.given]
    return MethodReport(inputs.topology, inputs.open, method, time.perf_counter() - started, rows)
