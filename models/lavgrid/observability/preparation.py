"""The first stage of every estimate: from a snapshot to its readings and its observed system."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lavgrid.errors import Fault, InputError, choose
from lavgrid.grid.switching import Switching, resolve
from lavgrid.grid.topology import Topology
from lavgrid.measurement.ac import AcModel
from lavgrid.measurement.base import MeasurementModel
from lavgrid.measurement.energised import de_energised_buses
from lavgrid.measurement.linear import DcModel, PmuModel
from lavgrid.measurement.meter_set import Meters
from lavgrid.measurement.phasor_axes import PhasorAxes
from lavgrid.measurement.placement import placement_key
from lavgrid.measurement.snapshot import Snapshot
from lavgrid.numerics.arrays import Floats, Mask
from lavgrid.numerics.cache import Cache
from lavgrid.numerics.gain import without_exact_weights
from lavgrid.observability.observed_system import ObservedSystem, Variances, fingerprint
from lavgrid.observability.pseudo_measurements import PseudoValues, completed, pseudo_meters
from lavgrid.observability.zero_injection import RULES, ZeroInjections
from lavgrid.options import ModelName, PseudoRule, ZeroInjectionRule
from lavgrid.results import Configuration

_MODELS: dict[str, type[MeasurementModel]] = {"ac": AcModel, "dc": DcModel, "pmu": PmuModel}

IDLE_SIGMAS = 4.0

MATRICES_KEPT = 16
"""Fewer than plans: models and systems hold matrices and factors, and are quick to build again."""


@dataclass(frozen=True, eq=False)
class Observation:
    """All that belongs to one snapshot. Only its `system` is shared with other snapshots."""

    snapshot: Snapshot
    system: ObservedSystem
    z: Floats
    """The readings by row, in per unit and radians. NaN where there is none."""
    reporting: Mask
    """The meters that have a reading, including those on open branches and dead buses."""
    de_energised: Mask
    """The buses that have a path to a generator, but whose readings show them to be dead."""
    reported: Floats
    """As `z`, but with the readings of the meters that are out of use."""
    measured: ObservedSystem | None = None
    """If `system` has pseudo-measurements, the one without them."""
    overruled: tuple[int, ...] = ()
    assumed: tuple[int, ...] = ()
    """Of the uncertain positions, by their place in the network's `switchable_names`: those that
    the readings reversed, as `snapshot` now has them; and those that they could not decide."""

    def without_pseudo_measurements(self) -> "Observation":
        """What the real meters alone observe, for when no state fits the guesses.

        The configuration keeps its fingerprint and its plan, since the rows left out were critical.
        """
        meters = self.system.model.meters
        z = np.where(meters.is_pseudo[meters.row_meter], np.nan, self.z)
        system = replace(self.measured or self.system, fingerprint=self.system.fingerprint)
        reporting = self.reporting & ~meters.is_pseudo
        return replace(self, system=system, z=z, reporting=reporting, measured=None)

    @cached_property
    def pseudo_buses(self) -> Mask:
        """The buses that only pseudo-measurements determine, or tie to the reference."""
        observable = self.system.observable_buses
        return observable & ~(self.measured.tied.observable_buses if self.measured else observable)

    @cached_property
    def axes(self) -> PhasorAxes | None:
        """The axes in which phasors' errors are unrelated, if any meter has a `sigma_angle`."""
        meters = self.system.model.meters
        return PhasorAxes(meters, self.z) if meters.sigma_angle.any() else None

    @cached_property
    def weights(self) -> Floats:
        """By row in those axes, 1 over the reading's standard deviation; 0 if it takes no part."""
        weights = self.system.weights * self.axes.factors if self.axes else self.system.weights
        return np.where(self.idle_ammeters, 0.0, weights) if self.idle_ammeters.any() else weights

    @cached_property
    def idle_ammeters(self) -> Mask:
        """The rows of ammeters that read about zero. They are checked, and take no part in a fit.

        A magnitude has no slope at zero, so a fit that such a reading draws there cannot settle.
        """
        model, weights = self.system.model, self.system.weights
        if not model.has_ammeters:
            return np.zeros(len(weights), bool)
        near_zero = self.z <= IDLE_SIGMAS * model.meters.sigma[model.meters.row_meter]
        idle: Mask = (model.row_kind == "im") & (weights > 0) & near_zero
        return idle

    def in_sigmas(self, values: Floats) -> Floats:
        """Differences by row in pu, as sigmas in those axes. Exact constraints get 0."""
        return self._reading_weights * (self.axes.turned(values) if self.axes else values)

    def squared_sigmas(self, values: Floats) -> Floats:
        """By meter, the sum of the squares of `in_sigmas`."""
        sigmas = self.in_sigmas(values)
        return self.system.model.meters.reduced(np.square(sigmas, out=sigmas))

    @cached_property
    def _reading_weights(self) -> Floats:
        return without_exact_weights(self.weights)


class Preparation:
    """Prepares snapshots for one set of meters, and caches what they have in common.

    Args:
        meters: The user's meters.
        model: The measurement model. "auto" is "pmu" if every meter is a phasor, and else "ac".
        zero_injection: Which buses get exact constraints beside the user's meters.
        pseudo: Where pseudo-measurements take their values from. They need the AC or DC model.
        variances: The solver's own, with which a snapshot that lacks some meters is soon judged.

    Raises:
        InputError: An option is unknown, or the model can use none of the meters.
    """

    def __init__(
        self,
        meters: Meters,
        model: ModelName,
        zero_injection: ZeroInjectionRule,
        pseudo: PseudoRule = "off",
        variances: Variances | None = None,
    ) -> None:
        self._variances = variances
        fills = choose({"off": False, "file": True, "last": True}, pseudo, "pseudo")
        if fills and model == "pmu":
            raise InputError(Fault("pseudo-measurements are powers: use the ac model", "pseudo"))
        automatic = PmuModel if meters.is_phasor.all() and not fills else AcModel
        self.model_type = choose({"auto": automatic, **_MODELS}, model, "model")
        if not np.isin(meters.kind, self.model_type.kinds).any():
            kinds = " or ".join(self.model_type.kinds)
            raise InputError(Fault(f"the {model} model needs {kinds} meters", "model"))
        passive = choose(RULES, zero_injection, "zero_injection")(meters.network)
        offered = pseudo_meters(meters, self.model_type.kinds) if fills else []
        self.zero_injections = ZeroInjections(meters, passive, self.model_type.name, offered)
        self._pseudo_values = PseudoValues(remembers=pseudo == "last")
        self.meters = self.zero_injections.meters
        """The user's meters, followed by the added constraints and pseudo-measurements."""
        self._models: Cache[MeasurementModel] = Cache(MATRICES_KEPT)
        self._latest: tuple[Switching, MeasurementModel | None] = Switching(), None
        self._systems: Cache[ObservedSystem] = Cache(MATRICES_KEPT)
        self._completions: Cache[ObservedSystem] = Cache(MATRICES_KEPT)

    def prepare(self, snapshot: Snapshot, substitutes: Floats | None = None) -> Observation:
        """Convert a snapshot's readings, and find what they observe.

        Args:
            snapshot: Readings in the meters' own units, with the switching state.
            substitutes: Values by row, in per unit, to use in place of the readings. NaN keeps one.

        Raises:
            InputError: The switching names an unknown branch or bus, or a reading is misshapen.
        """
        reported, model = self.zero_injections.rows(snapshot), self.model(snapshot.switching)
        meters = model.meters
        z = reported.copy()
        z[meters.rows_of(np.flatnonzero(~meters.in_use))] = np.nan
        de_energised = de_energised_buses(model, z)
        set_aside = self.zero_injections.contradicted(model, z)
        if de_energised.any():
            set_aside |= de_energised[meters.bus] & (meters.sigma > 0)
        if substitutes is not None:
            z, reported = np.where(np.isnan(substitutes), (z, reported), substitutes)
        reporting = ~np.isnan(z.take(meters.first_row)) & ~set_aside & meters.in_use
        measured = self._system(model, reporting, self._variances)
        if (system := self._completed(measured)) is measured:
            return Observation(snapshot, measured, z, reporting, de_energised, reported)
        needed = system.present & meters.is_pseudo
        z = np.where(needed[meters.row_meter], self._pseudo_values.rows(model, snapshot), z)
        reporting |= needed
        return Observation(snapshot, system, z, reporting, de_energised, reported, measured)

    def remember(self, observation: Observation, state: Floats, doubtful: Mask) -> None:
        """Keep an estimate's injections outside the doubtful buses, if later snapshots use them."""
        if self._pseudo_values.remembers:
            measured = observation.measured or observation.system
            self._pseudo_values.remember(measured, observation.snapshot, state, doubtful)

    def system_of(self, configuration: Configuration) -> ObservedSystem:
        """The observed system that a snapshot in this configuration has.

        Raises:
            InputError: The configuration names an unknown branch, bus or meter.
        """
        meters = self.meters
        reporting = meters.in_use & ~meters.is_pseudo
        for name in configuration.missing:
            if name not in meters.index:
                raise InputError(Fault(f"no meter has the id {name!r:.60}", "missing"))
            reporting[meters.index[name]] = False
        return self._completed(self._system(self.model(configuration.switching), reporting))

    def switched(self, observation: Observation, switching: Switching) -> ObservedSystem:
        """What a snapshot's readings would observe in another switching state.

        Raises:
            InputError: The model cannot have that state.
        """
        return self._system(self.model(switching), observation.reporting, self._variances)

    def model(self, switching: Switching) -> MeasurementModel:
        """The measurement model in one switching state.

        Raises:
            InputError: The switching names an unknown branch or bus, or the model cannot have it.
        """
        latest, model = self._latest
        if model is None or switching != latest:
            network = self.meters.network
            positions = resolve(network, switching)
            model = self._models.fetch(
                placement_key(self.meters, positions),
                lambda: self.model_type(Topology(network, positions), self.meters),
            )
            self._latest = _copied(switching), model
        self._models.get(model.switching_key)  # The cache must know that it is in use.
        return model

    def _completed(self, measured: ObservedSystem) -> ObservedSystem:
        """The system with the pseudo-measurements that it needs, or else itself."""

        def complete() -> ObservedSystem:
            used = completed(measured)
            return measured if used is None else ObservedSystem.of(measured.model, used)

        if not self.meters.is_pseudo.any():
            return measured
        system = self._completions.fetch(measured.fingerprint, complete)
        return measured if system.fingerprint == measured.fingerprint else system

    def _system(
        self, model: MeasurementModel, reporting: Mask, variances: Variances | None = None
    ) -> ObservedSystem:
        def judged() -> ObservedSystem:
            plain = variances and ObservedSystem.plain(model, reporting, variances)
            return plain or ObservedSystem.of(model, reporting)

        return self._systems.fetch(fingerprint(model, reporting), judged)


def _copied(switching: Switching) -> Switching:
    """One that stays as it is if the caller changes the lists or mappings of the original."""
    return Switching(
        tuple(switching.open),
        tuple(switching.closed),
        dict(switching.open_ends),
        dict(switching.taps),
        dict(switching.shunts),
        tuple(switching.uncertain),
    )
