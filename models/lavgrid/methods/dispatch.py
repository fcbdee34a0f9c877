"""One way in to every method."""

import time
from collections.abc import Callable
from functools import partial

from lavgrid.errors import Fault, InputError, choose
from lavgrid.leverage.margins import Progress
from lavgrid.methods.classical import by_hat, by_projection
from lavgrid.methods.enumeration import by_enumeration
from lavgrid.methods.input_matrix import Source, Subject
from lavgrid.methods.partition import Subsystems, by_partition
from lavgrid.methods.reports import MethodReport, Row
from lavgrid.results import Configuration


def _by_linear_programs(subject: Subject, progress: Progress) -> tuple[Row, ...]:
    return tuple(
        subject.margin_row(meter, row.margin, row.margin_exact)
        if row.margin is not None and subject.judged[meter]
        else subject.margin_row(meter, float("inf"), row.margin_exact)
        for meter, row in enumerate(subject.analyse(progress=progress).rows)
    )


METHODS: dict[str, Callable[[Subject, Progress], tuple[Row, ...]]] = {
    "exact": _by_linear_programs,
    "enumerate": by_enumeration,
    "partition": by_partition,
    "projection": by_projection,
    "hat": by_hat,
}


def find_leverage(
    source: Source,
    method: str = "exact",
    *,
    configuration: Configuration | None = None,
    subsystems: Subsystems | None = None,
    progress: Progress | None = None,
) -> MethodReport:
    """Judge an Estimator's meters, or the rows of a weighted matrix, by one method.

    `method` is exact, enumerate, partition, projection or hat. `subsystems` names the meters in
    each subsystem of a partition; without it, three splits are drawn. Raises InputError, also
    for a job too large for the method.
    """
    choose(METHODS, method, "method")
    if subsystems is not None and method != "partition":
        raise InputError(Fault("only the partition method takes subsystems", "subsystems"))
    return apply(method, Subject.of(source, configuration), subsystems, progress)


def apply(
    method: str, subject: Subject, subsystems: Subsystems | None, progress: Progress | None
) -> MethodReport:
    started = time.perf_counter()
    methods = METHODS | {"partition": partial(by_partition, subsystems=subsystems)}
    rows = methods[method](subject, progress or (lambda done, total: None))[: subject.given]
    return MethodReport(subject.topology, subject.open, method, time.perf_counter() - started, rows)
