"""A comparison of every method's verdicts with the real effect of a gross error on each meter."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from lavgrid.leverage.margins import Progress
from lavgrid.leverage.weighted_jacobian import WeightedJacobian
from lavgrid.measurement.ac import AcModel
from lavgrid.methods.dispatch import METHODS, apply
from lavgrid.methods.input_matrix import InputMatrix, Source, TooLargeError
from lavgrid.methods.partition import Subsystems
from lavgrid.methods.reports import Comparison, Trial
from lavgrid.numerics.arrays import Floats
from lavgrid.observability.observed_system import ObservedSystem
from lavgrid.results import Configuration
from lavgrid.solvers.lav import fit_lav
from lavgrid.solvers.linprog import solve_linprog
from lavgrid.solvers.problem import Problem

GROSS_ERROR_SIGMAS = 20.0

BIASED_SHARE = 1e-2
"""An estimate is biased if it follows more than this share of an error. A rejected error leaves
none, except at a tie that only the AC model's curvature breaks: there TIE_BREAK lets in a few
tenths of a per cent."""

TIE_BREAK = 1e-4
"""At a tie, a solver's answer is arbitrary. So the meter is tried with this much more weight, and
if the estimate follows it, again with this much less."""

_DIRECTIONS = {
    1: np.array([[1.0], [-1.0]]),
    2: np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) / np.sqrt(2),
}
"""The errors to try, by a meter's number of rows. Whether LAV follows a phasor depends only on the
signs of its two errors."""

_Response: TypeAlias = Callable[[Floats, Floats], Floats | None]
"""From errors on the rows and factors on their weights, to how far the estimate moves each row,
in sigmas. None if the fit fails."""


def compare_methods(
    source: Source,
    *,
    configuration: Configuration | None = None,
    subsystems: Subsystems | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Run every method that can finish, then put a gross error on each meter in turn.

    Each error is 20 sigmas, on otherwise exact readings. It goes to plain LAV, with no plan.

    Args:
        source: An estimator, or a matrix of shape (rows, states) whose rows are already divided by
            their sigmas.
        configuration: For an estimator, the switching state and the missing meters.
        subsystems: For the partition method, the ids of the meters in each subsystem, by its name.
        progress: Called with the number of work items done, and their total, for each step in turn.
    Returns:
        Each method's report, or why it was not run, and the effect of each error.
    Raises:
        InputError: The matrix is not usable, or the configuration or subsystems do not fit.
    """
    inputs = InputMatrix.of(source, configuration)
    reports, refused = {}, {}
    for method in METHODS:
        try:
            reports[method] = apply(method, inputs, subsystems, progress)
        except TooLargeError as error:
            refused[method] = str(error)

    respond = _of_network(inputs.system) if inputs.system else _of_matrix(inputs.jacobian)
    trials = []
    for meter in range(len(inputs.ids)):
        trials.append(_trial(inputs, meter, respond))
        if progress:
            progress(meter + 1, len(inputs.ids))
    return Comparison(reports, refused, tuple(trials[: inputs.given]))


def _trial(inputs: InputMatrix, meter: int, respond: _Response) -> Trial:
    name, jacobian = inputs.ids[meter], inputs.jacobian
    followed = _followed(jacobian, meter, 1 + TIE_BREAK, respond) if inputs.judged[meter] else None
    if followed is None:
        return Trial(name, None, False, None)
    if followed <= BIASED_SHARE:
        return Trial(name, False, False, followed)
    lighter = _followed(jacobian, meter, 1 - TIE_BREAK, respond)
    return Trial(name, True, lighter is not None and lighter <= BIASED_SHARE, followed)


def _followed(
    jacobian: WeightedJacobian, meter: int, factor: float, respond: _Response
) -> float | None:
    factors = np.where(jacobian.row_meter == meter, factor, 1.0)
    own, worst = np.flatnonzero(jacobian.row_meter == meter), 0.0
    for direction in _DIRECTIONS[len(own)]:
        errors = np.zeros(len(jacobian.row_meter))
        errors[own] = GROSS_ERROR_SIGMAS * direction
        if (moved := respond(errors, factors)) is None:
            return None
        worst = max(worst, float(np.linalg.norm(moved[own])) / GROSS_ERROR_SIGMAS)
    return worst


def _of_matrix(jacobian: WeightedJacobian) -> _Response:
    free = np.ones(jacobian.matrix.shape[1], bool)
    matrix = jacobian.matrix / jacobian.lengths.max(initial=np.finfo(float).tiny)

    def respond(errors: Floats, factors: Floats) -> Floats | None:
        step = solve_linprog(matrix, errors, factors, free)
        return None if step is None else matrix @ step

    return respond


def _of_network(system: ObservedSystem) -> _Response:
    """The AC model is tried at the file's power flow. For a linear model, any state will do."""
    model, meters = system.model, system.model.meters
    truth = model.loaded_start() if isinstance(model, AcModel) else model.flat_start()
    readings, sigma = model.predict(truth), meters.sigma[meters.row_meter]
    per_sigma = 1 / np.where(sigma > 0, sigma, np.inf)

    def respond(errors: Floats, factors: Floats) -> Floats | None:
        problem = Problem(model, readings + errors * sigma, system.weights * factors, system.free)
        fit = fit_lav(problem, truth)
        moved: Floats = model.residual(readings, fit.state) * per_sigma
        return moved if fit.converged else None

    return respond
