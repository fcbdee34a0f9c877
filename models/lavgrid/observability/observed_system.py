"""The observable part of one configuration: the meters that count, and the states they fix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.linear import PmuModel
from lavgrid.numerics.arrays import Floats, Indices, Mask, Matrix, digest, pattern
from lavgrid.numerics.gain import Gain, without_exact_weights
from lavgrid.observability.islands import NO_ISLAND, observable_islands, within_one
from lavgrid.observability.numerical import unobservable_states

USELESS_STANDARD_ERROR = 0.3
"""In per unit or radians. A voltage known no better than this is observable only on paper:
its error bar is wider than the range in which grids run."""

AMBIGUOUS_STANDARD_ERROR = 0.01
"""An angle that only reactive powers determine, or a magnitude that only active ones do, rests on
a faint slope. If it is also known no better than this, curvature gives it a second solution."""

PROBES = 6
PROBE_SAFETY = 8.0
"""Six draws of noise all come out below an eighth of the standard error once in a million."""


PLAIN_CURRENT_ERROR = 1.0
"""In per unit. A coupler's current that is known this well is not in question."""

Variances = Callable[[MeasurementModel, Floats, Mask], Floats | None]
"""Takes weights by row and the free columns. Gives the variances of least squares at flat start, or
None if they are not all plainly finite."""


def fingerprint(model: MeasurementModel, reporting: Mask) -> str:
    """The name of a configuration. Meters that the model cannot use have no say in it."""
    return digest(
        model.name, model.meters.fingerprint, model.switching_key, reporting & model.usable
    )


@dataclass(frozen=True, eq=False)
class ObservedSystem:
    """It is cached by its fingerprint, and so holds nothing that the fingerprint leaves open."""

    model: MeasurementModel
    fingerprint: str
    present: Mask
    """The meters that report, and that the model can use."""
    jacobian: Matrix
    """The H on which observability and leverage are judged. It depends on no reading."""
    active: Mask
    """The meters that take part: they report, are usable, and look at nothing unobservable."""
    free: Mask
    """The columns that are solved for."""
    unobservable_states: Mask
    """The columns that no reading determines."""
    island: Indices
    """By variable, the bus from which its angle counts if it lies in an observable island, which
    no meter ties to the usual reference. Else NO_ISLAND."""
    is_plain: bool = False
    """Whether each voltage is already known to be better than AMBIGUOUS_STANDARD_ERROR."""

    @classmethod
    def plain(
        cls, model: MeasurementModel, reporting: Mask, variances: Variances
    ) -> "ObservedSystem | None":
        """As `of`, in one factorisation on the model's own pattern, if all is well determined."""
        meters, present = model.meters, reporting & model.usable
        if isinstance(model, AcModel) and model.orienting_currents(present).any():
            return None
        free, island = _unreferenced(model, present), np.full(model.topology.size, NO_ISLAND)
        weights = np.where(present & ~meters.is_ammeter, meters.weight, 0.0)[meters.row_meter]
        if (found := variances(model, weights, free)) is None:
            return None
        voltages, currents = np.split(found, [model.parts * len(model.topology.node)])
        if voltages.max() >= AMBIGUOUS_STANDARD_ERROR**2 or (currents > PLAIN_CURRENT_ERROR).any():
            return None
        name, design = fingerprint(model, reporting), model.design(present)
        return cls(model, name, present, design, present, free, np.zeros_like(free), island, True)

    @classmethod
    def of(cls, model: MeasurementModel, reporting: Mask) -> "ObservedSystem":
        """Analyse the observability that these meters give, as a mask of shape (meters,)."""
        system = cls._on(model, reporting, np.full(model.topology.size, NO_ISLAND))
        if isinstance(model, PmuModel) or not system.unobservable_states.any():
            return system
        meters, topology = model.meters, model.topology
        variables = np.asarray(system.unobservable_states.reshape(-1, model.parts).any(axis=1))
        variables[topology.node[model.references(system.present)]] = False
        rows = (system.present & ~meters.is_ammeter & ~meters.gives_angle)[meters.row_meter]
        island = observable_islands(model, system.jacobian, rows, variables)
        return system if (island == NO_ISLAND).all() else cls._on(model, reporting, island)

    @classmethod
    def _on(cls, model: MeasurementModel, reporting: Mask, island: Indices) -> "ObservedSystem":
        system = cls._without(model, reporting, island, None)
        while (ambiguous := system._ambiguous()).any():
            system = cls._without(model, reporting, island, system.unobservable_states | ambiguous)
        return system

    @classmethod
    def _without(
        cls, model: MeasurementModel, reporting: Mask, island: Indices, given_up: Mask | None
    ) -> "ObservedSystem":
        meters, present = model.meters, reporting & model.usable
        design, free = model.design(present), _unreferenced(model, present)
        free[model.parts * island[island != NO_ISLAND]] = False
        usable = present & _comparable(model, island)[meters.first_row]
        # A current magnitude fits two flows, one in each direction: it can check but not decide.
        decisive = (usable & ~meters.is_ammeter)[meters.row_meter]
        hidden = unobservable_states(design, model.pattern, decisive, free, given_up)
        blind = np.bincount(meters.row_meter, model.pattern @ hidden) > 0
        name = fingerprint(model, reporting)
        return cls(model, name, present, design, usable & ~blind, free & ~hidden, hidden, island)

    @cached_property
    def tied(self) -> "ObservedSystem":
        """The system without its observable islands: the part that is tied to the reference."""
        if (self.island == NO_ISLAND).all():
            return self
        return self._on(self.model, self.present, np.full(len(self.island), NO_ISLAND))

    @cached_property
    def angle_references(self) -> Indices:
        """By bus, `island` where the bus has an estimate, and else NO_ISLAND."""
        return np.where(self.observable_buses, self.island[self.model.topology.node], NO_ISLAND)

    @cached_property
    def weights(self) -> Floats:
        """For each row, 1/sigma; 0 if it takes no part."""
        meters = self.model.meters
        return np.where(self.active, meters.weight, 0.0)[meters.row_meter]

    @cached_property
    def deciding(self) -> Mask:
        """The active meters that can outvote another. An ammeter agrees with a reversed flow."""
        deciding: Mask = self.active & ~self.model.meters.is_ammeter
        return deciding

    @cached_property
    def has_mirror_images(self) -> bool:
        """Whether it has ammeters, or an island whose angle only current phasors give."""
        model, ammeters = self.model, self.active & ~self.deciding
        return isinstance(model, AcModel) and bool(
            ammeters.any() or model.orienting_currents(self.active).any()
        )

    @cached_property
    def decisive_weights(self) -> Floats:
        return np.where(self.deciding[self.model.meters.row_meter], self.weights, 0.0)

    @cached_property
    def gain(self) -> Gain:
        return Gain(self.jacobian, self.decisive_weights, self.free)

    @cached_property
    def observable_buses(self) -> Mask:
        """The buses whose voltage this configuration determines."""
        topology, meters = self.model.topology, self.model.meters
        unknown = np.zeros(topology.size, bool)
        hidden = self.unobservable_states
        if not (self.active & meters.is_pseudo).any():  # Guesses are wanted, however vague.
            hidden = hidden | self.vaguer_than(USELESS_STANDARD_ERROR)
        unknown[np.flatnonzero(hidden) // self.model.parts] = True
        island = topology.island
        has_readings = np.isin(island, island[meters.bus[self.active & (meters.sigma > 0)]])
        known: Mask = topology.live & has_readings & ~unknown[topology.node]
        return known

    @cached_property
    def predictable_rows(self) -> Mask:
        """The rows whose value follows from an estimate, whether or not they have a reading."""
        model, topology = self.model, self.model.topology
        unknown = self.unobservable_states.reshape(-1, model.parts).copy()
        unknown[topology.node[topology.live & ~self.observable_buses]] = True
        known: Mask = model.pattern @ unknown.ravel() == 0
        return known & model.understood[model.meters.row_meter] & _comparable(model, self.island)

    def _ambiguous(self) -> Mask:
        model = self.model
        if not isinstance(model, AcModel) or not self.free.any():
            return np.zeros_like(self.free)
        decoupled = model.decoupled(self.jacobian)
        faint = unobservable_states(
            decoupled, pattern(decoupled), self.decisive_weights > 0, self.free
        )
        return faint & self.vaguer_than(AMBIGUOUS_STANDARD_ERROR) if faint.any() else faint

    def vaguer_than(self, standard_error: float) -> Mask:
        """The voltage columns known no better. A coupler's current may be as vague as it likes."""
        if self.is_plain or PROBE_SAFETY * self._largest_probe < standard_error:
            return np.zeros_like(self.free)
        vague: Mask = self.gain.variances > standard_error**2
        vague[self.model.parts * len(self.model.topology.node) :] = False
        return vague

    @cached_property
    def _largest_probe(self) -> float:
        rng = np.random.default_rng(0)
        weights = without_exact_weights(self.decisive_weights)
        noise = self.jacobian.T @ (weights[:, None] * rng.standard_normal((len(weights), PROBES)))
        return max(float(abs(self.gain.solve(draw)).max()) for draw in noise.T)


def _unreferenced(model: MeasurementModel, present: Mask) -> Mask:
    """The columns in use, without the reference angles."""
    free = np.repeat(model.used, model.parts)
    free[model.parts * model.topology.node[model.references(present)]] = False
    return free


def _comparable(model: MeasurementModel, island: Indices) -> Mask:
    """The rows that depend on no angle between an observable island and anything outside it."""
    if (island == NO_ISLAND).all():
        return np.ones(len(model.row_kind), bool)
    inside = model.pattern @ np.repeat(island != NO_ISLAND, model.parts) > 0
    absolute: Mask = inside & model.meters.gives_angle[model.meters.row_meter]
    return within_one(model, island) & ~absolute
