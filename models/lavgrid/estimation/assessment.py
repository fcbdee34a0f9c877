"""The stage that says how far to trust an estimate: its error bars and its doubts."""

from collections.abc import Sequence
from dataclasses import dataclass

from lavgrid.estimation.doubt import Doubt, Doubts
from lavgrid.estimation.hand_over import HandOver
from lavgrid.estimation.refinement import Verification
from lavgrid.estimation.uncertainty import ErrorBars, error_bars
from lavgrid.numerics.arrays import Floats, Indices, Mask
from lavgrid.observability.preparation import Observation
from lavgrid.tracking.innovations import Innovations


@dataclass(frozen=True, eq=False)
class Assessment:
    bars: ErrorBars
    """Of the published state."""
    ambiguous: list[Indices]
    """Groups of meters of which one is bad, where the readings cannot say which."""
    jumped: Mask
    doubts: list[Doubt]


def assess(
    observation: Observation,
    verification: Verification,
    published: Floats,
    suspect_branches: Sequence[int],
    innovations: Innovations,
    handed: HandOver,
) -> Assessment:
    """Give a published state its error bars, and find the reasons to doubt it.

    Args:
        observation: The snapshot.
        verification: The least-squares fit to its sound meters.
        published: The state that users get: that fit's, or the first fit's.
        suspect_branches: Those whose opposite status would explain the readings better.
        innovations: The readings against the stream's previous frame.
        handed: The ties and jumps that were left open.
    """
    ties, jumped = handed.ties, handed.jumped
    bars = error_bars(verification, verification.fit.state)
    find = Doubts(verification, bars)
    doubts = [*find.of_branches(suspect_branches), *find.of_fit(), *find.of_rivals(ties)]
    doubts += find.of_parameters(suspect_branches)
    if jumped.any():
        doubts += find.of_jumps(jumped, observation.in_sigmas(innovations.values))
    doubts += find.of_weak_meters()
    doubts += find.of_weak_verdicts(verification.bad & ~innovations.departed)
    doubts += find.of_voltages(published, observation.system.observable_buses)
    if published is not verification.fit.state:
        doubts += find.of_unrefined(published)
        bars = error_bars(verification, published)
    return Assessment(bars, [group for group, _ in ties], jumped, doubts)
