"""The angle through which all the phasors of an island turn when its frequency is off nominal."""

from weakref import WeakKeyDictionary

import numpy as np

from lavgrid.measurement.base import MeasurementModel
from lavgrid.numerics.arrays import Complexes, Floats, Indices, median, rotations


class AngleMeters:
    """The meters of one model that read an angle, island by island."""

    def __init__(self, model: MeasurementModel) -> None:
        self._meters = meters = model.meters
        self._buses, island = len(model.topology.island), model.topology.island[meters.bus]
        telling, is_current = meters.gives_angle & model.usable, meters.kind == "i_phasor"
        self._witnesses = {
            label: [
                np.flatnonzero(telling & (island == label) & (is_current == currents))
                for currents in (False, True)
            ]
            for label in np.unique(island[telling]).tolist()
        }
        self._island, self._is_angle = island, model.is_angle
        self._inverse_variance = np.where(telling & (meters.sigma > 0), meters.weight, 0.0) ** 2
        self._phasors, self._angles = map(np.flatnonzero, (meters.is_phasor, model.is_angle))

    def turn(self, z: Floats, before: Floats, error: Floats) -> tuple[Floats, Floats]:
        """Find the turn between two frames. Currents tell it only where no voltage does.

        Args:
            z: The readings by row.
            before: Those of the earlier frame.
            error: By how much those were off.
        Returns:
            At each island's first bus, the angle; and the variance that one frame's noise gives it.
        """
        turn, variance = np.zeros((2, self._buses))
        for label, ranks in self._witnesses.items():
            for own in ranks:
                first = self._meters.first_row[own]
                rows = first, first + self._meters.is_phasor[own]
                now = self._as_phasors(own, z[rows[0]], z[rows[1]])
                then = self._as_phasors(own, *(before[each] - error[each] for each in rows))
                size = abs(change := now * then.conj())
                if (known := size > 0).any():
                    change = change[known]
                    noise = median(self._meters.sigma[own[known]] ** 2 / size[known])
                    centre = np.angle(change.sum())
                    turn[label] = centre + median(np.angle(change * np.exp(-1j * centre)))
                    variance[label] = noise / len(change)
                    break
        return turn, variance

    def jitter(self, z: Floats, variance: Floats) -> Floats | float:
        """By meter, what that variance does to its reading, in its sigmas squared.

        For a large current that is far more than its own noise.
        """
        if not self._witnesses:
            return 0.0
        squares = self._meters.reduced(z * z)
        squares[self._angles] = 1.0
        return np.asarray(variance.take(self._island) * self._inverse_variance * squares)

    def turned(self, values: Floats, turn: Floats, of_angles: bool) -> Floats:
        """Values by row, with the phasors turned; and angles too, if `of_angles`."""
        if not turn.any():
            return values
        factors, turned = rotations(turn), values.copy()
        if 2 * len(self._phasors) == len(values):
            turned.view(complex)[:] *= factors.take(self._island)
            return turned
        first, angles = self._meters.first_row[self._phasors], self._angles
        phasors = (values[first] + 1j * values[first + 1]) * factors[self._island[self._phasors]]
        turned[first], turned[first + 1] = phasors.real, phasors.imag
        turned[self._meters.first_row[angles]] += of_angles * turn[self._island[angles]]
        return turned

    def _as_phasors(self, own: Indices, first: Floats, second: Floats) -> Complexes:
        phasors = first + 1j * second
        if len(self._angles):
            phasors[self._is_angle[own]] = np.exp(1j * first[self._is_angle[own]])
        return phasors


_of_model: WeakKeyDictionary[MeasurementModel, AngleMeters] = WeakKeyDictionary()


def angle_meters_of(model: MeasurementModel) -> AngleMeters:
    """They are found once, and kept for as long as the model."""
    if (found := _of_model.get(model)) is None:
        found = _of_model[model] = AngleMeters(model)
    return found
