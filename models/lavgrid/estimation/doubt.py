"""Doubt: the ways in which an estimate may be wrong beyond its error bars, and where."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from lavgrid.bad_data.joint_test import Rival
from lavgrid.bad_data.parameter_errors import parameter_errors
from lavgrid.estimation.refinement import Verification
from lavgrid.estimation.uncertainty import ErrorBars
from lavgrid.grid.reversal import buses_at
from lavgrid.measurement.meter_set import NO_BRANCH
from lavgrid.numerics.arrays import Floats, Indices, Mask, entries_of, wrap
from lavgrid.numerics.statistics import squared_limits, threshold
from lavgrid.solvers.warm_start import USUAL_VM_PU
from lavgrid.wording import in_prose

BAR_SIGMAS = 2.0
METER_SIGMAS = 4.0
"""Another explanation matters at a bus if it moves the voltage by more than the first, in that
voltage's standard deviations; or a metered quantity there by the second, in the meter's sigmas. A
stiff branch turns a small change of voltage into a large change of flow."""

WEAK_REDUNDANCY = 0.25
WEAK_FALSE_ALARM_RATE = 0.02
"""A meter with less residual variance than the first can be far off and show only a little of it.
Such meters are tested again by themselves, at this rate for a snapshot, for a warning alone."""

WEAK_VERDICT_SIGMAS = 8.0
"""If the others predict a bad meter no better, a small fault in the model can have caused it."""

UNREFINED_SIGMAS = 5.0
"""A fit that is published as it is, and reads a meter this far from the refined one, is misled."""

CROWDED_METERS = 3
"""If at least so many meters that look at a bus are bad, and no fewer than are believed, the model
is more likely wrong than the meters."""

NEAR_MISFIT_SIGMAS = 3.0


class Doubt(NamedTuple):
    reason: str
    buses: Mask


@dataclass(frozen=True, eq=False)
class Doubts:
    """Finds the doubts about one verified estimate."""

    verification: Verification
    bars: ErrorBars
    """Those of the refined state."""

    def of_rivals(self, ties: list[tuple[Indices, list[Rival]]]) -> Iterator[Doubt]:
        """The readings cannot say which meter of a group is bad, and it matters."""
        linearisation, ids = self.verification.linearisation, self._ids
        for group, rivals in ties:
            moved = (np.concatenate([rival.cleared, rival.blamed]) for rival in rivals)
            buses = np.any([self._moved_by(linearisation.step_to(each)) for each in moved], axis=0)
            if buses.any():
                yield Doubt(f"The readings cannot say which of {ids(group)} is bad.", buses)

    def of_jumps(self, jumped: Mask, jumps: Floats) -> Iterator[Doubt]:
        """A meter that nothing checks well has jumped. `jumps` are by row, in sigmas."""
        linearisation = self.verification.linearisation
        for meter in np.flatnonzero(jumped).tolist():
            rows = linearisation.meters.rows_of(np.array([meter]))
            step = linearisation.step_towards(rows, jumps[rows])
            if (buses := self._moved_by(step)).any():
                name = self._ids([meter])
                yield Doubt(f"{name} has jumped, and the other meters cannot check it.", buses)

    def of_weak_meters(self) -> Iterator[Doubt]:
        """A barely checked meter disagrees with the others, though not enough to be left out."""
        for meter in np.flatnonzero(weak_suspects(self.verification)).tolist():
            step = self.verification.linearisation.step_to(np.array([meter]))
            if (buses := self._moved_by(step)).any():
                name = self._ids([meter])
                yield Doubt(f"{name} may be bad, and the other meters barely check it.", buses)

    def of_weak_verdicts(self, bad: Mask) -> Iterator[Doubt]:
        """These bad meters were overruled by others that are far less accurate at their place."""
        variances = self.verification.linearisation.meter_pivots
        if (weak := bad & (variances > WEAK_VERDICT_SIGMAS**2)).any():
            names = self._ids(np.flatnonzero(weak))
            reason = f"Without {names}, the other meters barely determine what is measured there."
            yield Doubt(reason, self._seen_by(weak))

    def of_voltages(self, state: Floats, observable: Mask) -> Iterator[Doubt]:
        """The AC equations have other solutions, at voltages that grids do not run at."""
        model, (low, high) = self.verification.problem.model, USUAL_VM_PU
        vm = self.verification.voltages(state)[0]
        if (buses := observable & ((vm < low) | (vm > high))).any():
            names = in_prose(model.topology.network.buses.ids, np.flatnonzero(buses))
            yield Doubt(f"The voltage at bus {names} is outside {low} to {high} pu.", buses)

    def of_fit(self) -> Iterator[Doubt]:
        """No explanation fits the readings, or the one that does is hard to believe."""
        verification = self.verification
        problem, freedom = verification.problem, verification.degrees_of_freedom
        meters, every_bus = problem.model.meters, np.ones(len(self.bars.va_rad), bool)
        if not verification.settled:
            yield Doubt("The search for bad data did not settle on an answer.", every_bus)
        elif not verification.fits:
            far = ~verification.bad & (verification.linearisation.squares > NEAR_MISFIT_SIGMAS**2)
            reason = (
                "The believed readings disagree by more than their sigmas allow: "
                f"chi-square is {verification.chi_square:.0f} for {freedom} degrees of freedom."
            )
            yield Doubt(reason, self._seen_by(far) if far.any() else every_bus)
        if np.count_nonzero(bad := verification.bad) >= CROWDED_METERS:
            buses = (against := self._meters_seeing(bad)) >= CROWDED_METERS
            if len(crowded := np.flatnonzero(buses)):
                entries, sizes = entries_of(seeing := problem.model.meters_seeing, crowded)
                believed = verification.believed_rows[meters.first_row[seeing.indices[entries]]]
                buses[crowded] = against[crowded] >= np.add.reduceat(
                    1 * believed, sizes.cumsum() - sizes
                )
            if buses.any():
                names = in_prose(problem.model.topology.network.buses.ids, np.flatnonzero(buses))
                yield Doubt(
                    f"Most meters around bus {names} are bad: check the model there.", buses
                )

    def of_branches(self, suspects: Sequence[int]) -> Iterator[Doubt]:
        """The opposite status of a branch would explain the readings better."""
        if suspects:
            network = self.verification.problem.model.meters.network
            buses = self._seen_by(self.verification.bad) | buses_at(network, suspects)
            what = "branch" if suspects[0] < len(network.branches) else "switch"
            names = in_prose(network.switchable_names, suspects)
            yield Doubt(f"The readings fit the opposite status of {what} {names} better.", buses)

    def of_parameters(self, wrong_statuses: Sequence[int]) -> Iterator[Doubt]:
        """One wrong branch would explain several bad meters, which may then be sound."""
        verification = self.verification
        model, angles = verification.problem.model, verification.voltages(verification.fit.state)[1]
        network = model.meters.network
        for branch, meters, step in parameter_errors(model, verification.linearisation, angles):
            if branch not in wrong_statuses:
                name, ids = in_prose(network.branch_names, [branch]), self._ids(meters)
                reason = f"A wrong tap or impedance of branch {name} would explain {ids} as well."
                yield Doubt(reason, self._moved_by(step) | buses_at(network, [branch]))

    def of_unrefined(self, state: Floats) -> Iterator[Doubt]:
        """The published fit is far from least squares on the sound meters."""
        verification = self.verification
        problem = verification.problem
        moves = verification.linearisation.weights * (
            problem.residual(state) - verification.fit.residual
        )
        if (problem.model.meters.sizes(moves) > UNREFINED_SIGMAS).any():
            reason = "The fit is far from least squares on the sound meters: try --refine on."
            yield Doubt(reason, self._differing(state, moves))

    def _ids(self, meters: Sequence[int] | Indices) -> str:
        return in_prose(self.verification.problem.model.meters.ids, meters)

    def _moved_by(self, step: Floats) -> Mask:
        verification = self.verification
        return self._differing(
            verification.fit.state + step, verification.linearisation.moves(step)
        )

    def _differing(self, state: Floats, moves: Floats) -> Mask:
        model = self.verification.problem.model
        (vm, va), (other_vm, other_va) = map(
            self.verification.voltages, (self.verification.fit.state, state)
        )
        buses: Mask = abs(other_vm - vm) > BAR_SIGMAS * self.bars.vm_pu
        buses |= abs(wrap(other_va - va)) > BAR_SIGMAS * self.bars.va_rad
        meters, branches = model.meters, model.topology.network.branches
        moved = np.flatnonzero(meters.reduced(moves**2) > METER_SIGMAS**2)
        on_branch = np.extract(meters.branch[moved] != NO_BRANCH, meters.branch[moved])
        for ends in (meters.bus[moved], branches.from_bus[on_branch], branches.to_bus[on_branch]):
            buses[ends] = True
        return buses

    def _seen_by(self, chosen: Mask) -> Mask:
        return np.greater(self._meters_seeing(chosen), 0)

    def _meters_seeing(self, chosen: Mask) -> Indices:
        """By bus, how many of these meters depend on its voltage."""
        seen = self.verification.problem.model.buses_seen
        buses = seen.indices[entries_of(seen, np.flatnonzero(chosen))[0]]
        return np.bincount(buses, minlength=seen.shape[1])


def ambiguous_groups(rivals: Sequence[Rival]) -> list[tuple[Indices, list[Rival]]]:
    """Gather the rivals that share a meter. Each group lists its meters in their order."""
    members = [[*rival.cleared.tolist(), *rival.blamed.tolist()] for rival in rivals]
    groups = DisjointSet(meter for each in members for meter in each)
    for first, *others in members:
        for meter in others:
            groups.merge(first, meter)
    return [
        (np.array(group), [r for r, m in zip(rivals, members, strict=True) if m[0] in group])
        for group in sorted(map(sorted, groups.subsets()))
    ]


def weak_suspects(verification: Verification) -> Mask:
    """By meter, the believed ones that are barely checked, and whose residual is unusual."""
    linearisation = verification.linearisation
    meters = linearisation.meters
    weak: Mask = (linearisation.squares > 0) & (linearisation.meter_pivots < WEAK_REDUNDANCY)
    limit = threshold(int(np.count_nonzero(weak)), WEAK_FALSE_ALARM_RATE)
    weak[weak] = linearisation.squares[weak] > squared_limits(limit, meters.is_phasor[weak])
    return weak
