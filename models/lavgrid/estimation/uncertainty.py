"""Error bars: the standard deviations of the estimated voltages and flows."""

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from lavgrid.estimation.refinement import Verification
from lavgrid.grid.flows import Flows
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.linear import DcModel, PmuModel
from lavgrid.measurement.meter import Meter
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Floats, Matrix, with_entries, wrap
from lavgrid.numerics.gain import GainPattern
from lavgrid.observability.pseudo_measurements import COMMON_ERROR


class ErrorBars(NamedTuple):
    """Standard deviations by bus. The DC model has NaN for magnitudes."""

    vm_pu: Floats
    va_rad: Floats


def error_bars(verification: Verification, state: Floats) -> ErrorBars:
    """The root-mean-square errors of the voltages in a state, if the believed meters are sound.

    The error of least squares is independent of its residuals, and so of how far any other fit to
    the same readings lies from it. For such a fit the two add in squares.
    """
    model, least_squares = verification.problem.model, verification.linearisation.least_squares
    node, (vm, va) = model.topology.node, verification.voltages(verification.fit.state)
    variances = least_squares.state_variances
    of_va, of_vm = (variances[part :: model.parts][node] for part in (0, model.parts - 1))
    if isinstance(model, PmuModel):  # Those are of the real and imaginary part.
        size = np.where(vm > 0, vm, 1)
        twice = (verification.fit.state.view(complex)[node] / size) ** 2
        mean = (of_va + of_vm) / 2
        along = (of_va - mean) * twice.real + least_squares.part_covariances[node] * twice.imag
        of_vm, of_va = abs(mean + along), abs(mean - along) / size**2
    if (shift := _common_shift(verification)) is not None:
        by_bus = shift.reshape(-1, model.parts)[node] ** 2
        of_vm, of_va = of_vm + by_bus[:, -1], of_va + by_bus[:, 0]
    if state is not verification.fit.state:
        own_vm, own_va = model.voltages(state)
        of_vm, of_va = of_vm + (own_vm - vm) ** 2, of_va + wrap(own_va - va) ** 2
    return ErrorBars(np.sqrt(of_vm + 0 * vm), np.sqrt(of_va))  # NaN where there is no magnitude


def with_error_bars(flows: Flows, verification: Verification, state: Floats) -> Flows:
    """Add the standard deviations of the flows and injections of a state, as `error_bars` does."""
    model, refined = verification.problem.model, verification.fit.state
    if (powers := _powers.get(model)) is None:
        powers = _powers[model] = _Powers(model)
    slopes = powers.jacobian(refined)
    variances = verification.linearisation.least_squares.variances_of(slopes, powers.pattern)
    variances += (powers.predict(state) - powers.predict(refined)) ** 2
    if (shift := _common_shift(verification)) is not None:
        variances += np.asarray(slopes @ shift) ** 2
    network = model.topology.network
    p, q = np.sqrt(variances).reshape(2, -1) * network.base_mva
    ends = [len(network.branches), 2 * len(network.branches)]
    (p_from, p_to, p_bus), (q_from, q_to, q_bus) = np.split(p, ends), np.split(q, ends)
    # Adding 0 times a flow leaves NaN where the flow is unknown.
    return replace(
        flows,
        p_from_sd_mw=p_from + 0 * flows.p_from_mw,
        q_from_sd_mvar=q_from + 0 * flows.q_from_mvar,
        p_to_sd_mw=p_to + 0 * flows.p_to_mw,
        q_to_sd_mvar=q_to + 0 * flows.q_to_mvar,
        p_injected_sd_mw=p_bus + 0 * flows.p_injected_mw,
        q_injected_sd_mvar=q_bus + 0 * flows.q_injected_mvar,
    )


def _common_shift(verification: Verification) -> Floats | None:
    """How the state moves if all pseudo-measured injections are off together, by one sigma."""
    problem, meters = verification.problem, verification.problem.model.meters
    if not (guessed := meters.is_pseudo & meters.reads_injection).any():
        return None
    rows = guessed[meters.row_meter] & (problem.weights > 0)
    misfits = np.zeros(len(rows))
    misfits[rows] = COMMON_ERROR * problem.z[rows] * problem.weights[rows]
    return verification.linearisation.least_squares.step(misfits)


class _Powers:
    """P, and then Q, at all from ends, all to ends and all buses, as a function of a state."""

    def __init__(self, model: MeasurementModel) -> None:
        network = model.topology.network
        places = [("", name, side) for side in (1, 2) for name in network.branch_names]
        meters = (
            Meter(f"{kind}{number}", kind, bus, 1.0, equipment=branch, side=side)
            for kind in "pq"
            for number, (bus, branch, side) in enumerate(
                [*places, *((bus, None, None) for bus in network.buses.ids)]
            )
        )
        kind = DcModel if isinstance(model, DcModel) else AcModel
        self._model = kind(model.topology, Meters(network, meters))
        self._rectangular = isinstance(model, PmuModel)
        self.pattern = GainPattern(
            sparse.csr_array(sparse.vstack([model.pattern, self._model.pattern], format="csr"))
        )

    def predict(self, state: Floats) -> Floats:
        return self._model.predict(self._own(state))

    def jacobian(self, state: Floats) -> Matrix:
        own = self._own(state)
        jacobian = self._model.jacobian(own)
        if not self._rectangular:
            return jacobian
        # Each variable has two neighbouring entries: by its angle, and by its magnitude.
        variable, (by_angle, by_size) = jacobian.indices[::2] // 2, jacobian.data.reshape(-1, 2).T
        angle, size = own[2 * variable], own[2 * variable + 1]
        polar = (by_size + 1j * by_angle / np.where(size > 0, size, 1)) * np.exp(1j * angle)
        is_bus = variable < len(self._model.topology.node)
        return with_entries(jacobian, np.where(is_bus, polar, by_angle + 1j * by_size).view(float))

    def _own(self, state: Floats) -> Floats:
        if self._rectangular and isinstance(self._model, AcModel):
            return self._model.state(state.view(complex))
        return state


_powers: WeakKeyDictionary[MeasurementModel, _Powers] = WeakKeyDictionary()
