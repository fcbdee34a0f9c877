"""The causes that compete to explain residuals, and how each would change the readings.

A cause has two columns. Only a phasor and a branch's status use the second.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import get_args

import numpy as np
from scipy import sparse

from lavgrid.grid.switching import resolve
from lavgrid.health.periods import Period
from lavgrid.health.report import Parameter
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, Matrix, scale_rows

PARAMETERS: tuple[Parameter, ...] = get_args(Parameter)
RATIO, SHIFT, R, X, B, SHUNT, LOAD, STATUS = range(len(PARAMETERS))
METER = -1

SMALLEST_CHANGE = 1e-7
"""A parameter that is not yet suspected gets its slope from a change of this size."""

MOST_CURVATURE = 0.1

LARGEST_RATIO_ERROR = 0.25
LARGEST_POWER_PU = 10.0
LARGEST_FACTOR = 5.0
"""An impedance or a charging is not wrong by a larger factor. Without such limits, an idle
branch's would explain any error of a meter on it."""


@dataclass(frozen=True, eq=False)
class Causes:
    """The user's meters in their order, and then the parameters. Arrays have shape (causes,).

    Attributes:
        meters: The user's meters, followed by the added zero injections.
        kind: METER, or a position in PARAMETERS.
        place: The index of the meter, branch or bus.
        value: A parameter's value in the latest period, in pu or radians.
    """

    meters: Meters
    kind: Indices
    place: Indices
    value: Floats
    _reads: dict[MeasurementModel, Matrix] = field(default_factory=dict)

    @classmethod
    def of(cls, meters: Meters, given: int, periods: Sequence[Period], is_dc: bool) -> "Causes":
        """List the causes, where `given` of the meters are the user's own."""
        network = meters.network
        branches, positions = network.branches, resolve(network, periods[-1].switching)
        z, kv = branches.impedance, network.buses.base_kv[branches.ends]
        tapped, doubted = np.zeros((2, len(branches)), bool)
        for period in periods:
            tapped[[*map(network.find_branch, period.switching.taps)]] = True
            doubted[_doubted_branches(period, meters)] = True
        tapped |= (branches.ratio != 1) | (branches.shift != 0) | (kv[0] != kv[1])
        exact = meters.reads_injection & (meters.sigma == 0) & (meters.kind != "q")
        everywhere, ac = network.buses.in_service, (z != 0) & (not is_dc)
        offered = [
            (tapped & ac, positions.ratio),
            ((positions.shift != 0) & (z != 0), positions.shift),
            (ac & (z.real != 0), z.real),
            (z.imag != 0, z.imag),
            (ac & (branches.charging.imag != 0), branches.charging.imag),
            (everywhere & (not is_dc), positions.shunt.imag),
            (np.isin(np.arange(len(everywhere)), meters.bus[exact]), np.zeros(len(everywhere))),
            (doubted, 1.0 * (positions.from_closed & positions.to_closed)),
        ]
        offered.insert(0, (np.ones(given, bool), np.zeros(given)))
        kind = np.repeat(np.arange(METER, len(PARAMETERS)), [mask.sum() for mask, _ in offered])
        place = np.concatenate([np.flatnonzero(mask) for mask, _ in offered])
        return cls(meters, kind, place, np.concatenate([value[mask] for mask, value in offered]))

    def __len__(self) -> int:
        return len(self.kind)

    @property
    def is_meter(self) -> Mask:
        is_meter: Mask = self.kind == METER
        return is_meter

    @property
    def is_steady(self) -> Mask:
        """The parameters, which are wrong by one amount. A meter's error may take any course."""
        is_steady: Mask = (self.kind != METER) & (self.kind != STATUS)
        return is_steady

    def limits(self, offsets: Floats) -> Floats:
        """The least and the largest plausible error of each cause, of shape (2, causes).

        Args:
            offsets: The errors at which the signatures are taken. Flows follow 1/x, so a slope at
                the model's value overstates a fall of x and understates a rise.
        """
        limits, size, kind = (
            np.outer([-np.inf, np.inf], np.ones(len(self))),
            abs(self.value),
            self.kind,
        )
        limits[:, kind == RATIO] = [[-LARGEST_RATIO_ERROR], [LARGEST_RATIO_ERROR]]
        limits[:, np.isin(kind, (SHUNT, LOAD))] = [[-LARGEST_POWER_PU], [LARGEST_POWER_PU]]
        shares = np.array([[1 / LARGEST_FACTOR - 1], [LARGEST_FACTOR - 1]])
        limits[:, np.isin(kind, (R, X, B))] = shares * size[np.isin(kind, (R, X, B))]
        at_slope = (kind == X) & (offsets == 0)
        limits[:, at_slope] = -shares[::-1] * size[at_slope]
        negative = np.isin(kind, (R, X, B)) & (self.value < 0)
        limits[:, negative] = -limits[::-1, negative]
        return limits

    def curvature(self, cause: int, error: float) -> float:
        """The share of its gain that an r or x may lack while its signature is only a slope.

        A large error changes the angle of the impedance, and with it that of the signature.
        """
        if self.kind[cause] not in (R, X):
            return 0.0
        z = complex(self.meters.network.branches.impedance[self.place[cause]])
        across = z.real if self.kind[cause] == X else z.imag
        return min(3 * (error * across / abs(z) ** 2) ** 2, MOST_CURVATURE)

    def signatures(
        self,
        model: MeasurementModel,
        state: Floats,
        axes: PhasorAxes | None,
        offsets: Floats,
        period: Period,
    ) -> "sparse.csc_array[np.float64]":
        """How much each row changes for a unit of each cause, of shape (rows, 2 * causes).

        Args:
            model: The period's.
            state: Where the signatures are taken.
            axes: Those of the phasors' rows, if not real and imaginary.
            offsets: By cause, the error that a parameter is thought to have. Its signature is the
                secant to there, so that the error times the signature is exact.
            period: The period.
        """
        vm, va = model.voltages(state)
        voltage = np.where(np.isnan(vm), 1.0, vm) * np.exp(1j * va)
        currents, changes = self._current_changes(model, voltage, offsets, period)
        if (reads := self._reads.get(model)) is None:
            self._reads[model] = reads = _currents_read(model)
        slopes = _slopes_by_current(model, voltage, np.asarray(reads @ currents))
        of_meters = self._of_meters(model.predict(state), axes)
        if axes:
            slopes = axes.turned(slopes.real) + 1j * axes.turned(slopes.imag)
        return sparse.csc_array(of_meters + (scale_rows(reads, slopes) @ changes).real)

    def _of_meters(self, predicted: Floats, axes: PhasorAxes | None) -> Matrix:
        """A phasor's two errors lie along and across its true value."""
        meters, own = self.meters, self.place[self.is_meter]
        own = own[meters.sigma[own] > 0]
        plain, phasors = own[~meters.is_phasor[own]], own[meters.is_phasor[own]]
        predicted, first = axes.turned(predicted) if axes else predicted, meters.first_row[phasors]
        angle = np.arctan2(predicted[first + 1], predicted[first])
        cos, sin = np.cos(angle), np.sin(angle)
        rows = np.concatenate([meters.first_row[plain], first, first + 1, first, first + 1])
        columns = np.concatenate([2 * plain, *[2 * phasors] * 2, *[2 * phasors + 1] * 2])
        entries = np.concatenate([np.ones(len(plain)), cos, sin, -sin, cos])
        return sparse.csr_array((entries, (rows, columns)), (len(predicted), 2 * len(self)))

    def _current_changes(
        self, model: MeasurementModel, voltage: Complexes, offsets: Floats, period: Period
    ) -> tuple[Complexes, Matrix]:
        """The currents into the from ends, to ends and shunts, and their changes by column."""
        topology = model.topology
        branches, positions, count = (
            topology.network.branches,
            topology.positions,
            len(topology.closed),
        )
        z = np.where(branches.impedance == 0, 1j, branches.impedance)
        resistance = z.real if model.parts == 2 else np.where(z.imag == 0, z.real, 0.0)
        values = np.stack([positions.ratio, positions.shift, resistance, z.imag, np.zeros(count)])
        at_from, at_to = voltage[branches.ends]
        grounds = np.stack(branches.grounds) * (model.parts == 2)

        def end_currents(
            ratio: Floats, shift: Floats, r: Floats, x: Floats, b: Floats
        ) -> Complexes:
            tap = ratio * np.exp(1j * shift)
            series, ground = (at_from / tap - at_to) / (r + 1j * x), grounds + 0.5j * b
            ends = (series + ground[0] * at_from / tap) / tap.conj(), ground[1] * at_to - series
            return np.where(topology.closed, ends, 0j)

        parts: list[tuple[Indices, Indices, Complexes]] = []
        currents = end_currents(*values)
        for kind in (RATIO, SHIFT, R, X, B):  # Each secant starts where the one before ended.
            causes = np.flatnonzero(self.kind == kind)
            branch = self.place[causes]
            change = np.where(offsets[causes] == 0, SMALLEST_CHANGE, offsets[causes])
            values[kind, branch] += change
            before, currents = currents, end_currents(*values)
            slopes = (currents - before)[:, branch] / change
            parts += [(branch + end * count, 2 * causes, slopes[end]) for end in (0, 1)]
        for kind, drawn in ((SHUNT, 1j * voltage), (LOAD, np.exp(1j * np.angle(voltage)))):
            causes = np.flatnonzero(self.kind == kind)
            bus = topology.joined[self.place[causes]]
            size = 1.0 if kind == SHUNT else 1 / np.maximum(abs(voltage[bus]), 0.1)
            parts.append((2 * count + bus, 2 * causes, drawn[bus] * size))
        doubted = np.isin(self.place, _doubted_branches(period, self.meters))
        causes = np.flatnonzero((self.kind == STATUS) & doubted)
        through = np.exp(1j * np.angle(at_from[self.place[causes]]))
        for end, part in np.ndindex(2, model.parts):
            rows = self.place[causes] + end * count
            parts.append((rows, 2 * causes + part, through * (-1) ** end * 1j**part))
        rows, columns, entries = (np.concatenate(each) for each in zip(*parts, strict=True))
        shape = 2 * count + len(voltage), 2 * len(self)
        everywhere = np.append(currents, positions.shunt * voltage)
        return everywhere, sparse.csr_array((entries, (rows, columns)), shape)


def _doubted_branches(period: Period, meters: Meters) -> Indices:
    """The branches whose status the estimator doubted in most of the period."""
    names = [name for name, count in period.suspected.items() if 2 * count >= period.frames]
    places = meters.network.find_switchable(names)
    return np.asarray(places[places < len(meters.network.branches)])


def _currents_read(model: MeasurementModel) -> Matrix:
    """For each row, which currents into from ends, to ends and shunts its meter adds up."""
    meters, topology = model.meters, model.topology
    buses, ends = topology.bus_ends.shape
    if meters.follow_equipment:
        at_bus = model.placement.injections[:, :buses]
    else:
        at_bus = scale_rows(
            sparse.eye_array(buses, format="csr")[meters.bus], meters.reads_injection
        )
    on_branch = np.flatnonzero(model.on_branch)
    own = np.ones(len(on_branch)), (on_branch, meters.end[on_branch])
    of_ends = at_bus @ topology.bus_ends + sparse.csr_array(own, (len(meters), ends))
    return sparse.csr_array(sparse.hstack([of_ends, at_bus], format="csr"))[meters.row_meter]


def _slopes_by_current(
    model: MeasurementModel, voltage: Complexes, current: Complexes
) -> Complexes:
    """For each row, the a with which a change dI of its current changes it by Re(a dI)."""
    meters, kind = model.meters, model.row_kind
    own = voltage[meters.bus[meters.row_meter]].conj()
    second = np.arange(len(kind)) != meters.first_row[meters.row_meter]
    choices = [own, 1j * own, np.exp(-1j * np.angle(current)), -1j]
    return np.select([kind == "p", kind == "q", kind == "im", second], choices, 1)
