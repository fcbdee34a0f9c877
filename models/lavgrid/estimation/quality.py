"""One word for how far to trust an estimate, and the sentences that say why."""

import numpy as np

from lavgrid.estimation.assessment import Assessment
from lavgrid.observability.islands import NO_ISLAND
from lavgrid.observability.preparation import Observation
from lavgrid.results import Quality
from lavgrid.wording import in_prose

MOST_REASONS = 8
LONGEST_CAVEAT = 300
"""In characters. A sender's text must not make a result too large to deliver."""

NOTHING_OBSERVABLE = "The readings determine no voltage."
NOT_CONVERGED = "No possible state fits the readings: check the switching and the meters' units."


def quality_of(
    observation: Observation, assessment: Assessment, max_sd: float
) -> tuple[Quality, tuple[str, ...]]:
    """Sum up an assessment. The reasons for doubt come first.

    Args:
        observation: The snapshot.
        assessment: Of its estimate.
        max_sd: A voltage with a larger standard deviation, in pu or radians, is too uncertain.
    """
    doubts = [doubt.reason for doubt in assessment.doubts]
    if len(doubts) > MOST_REASONS:
        doubts[MOST_REASONS - 1 :] = [f"There are {len(doubts) + 1 - MOST_REASONS} more doubts."]
    limits = [each[:LONGEST_CAVEAT] for each in observation.snapshot.caveats[:MOST_REASONS]]
    limits += _limits(observation, assessment, max_sd)
    return "doubtful" if doubts else "degraded" if limits else "good", (*doubts, *limits)


def _limits(observation: Observation, assessment: Assessment, max_sd: float) -> list[str]:
    """Why the estimate is less than whole, though its error bars hold."""
    system, reasons = observation.system, []
    topology, observable = system.model.topology, system.observable_buses
    ids = topology.network.buses.ids
    if len(unseen := np.flatnonzero(topology.live & ~observation.de_energised & ~observable)):
        reasons.append(f"Too few meters report to estimate bus {in_prose(ids, unseen)}.")
    if len(references := system.angle_references[system.angle_references != NO_ISLAND]):
        names = in_prose(ids, np.unique(references))
        reasons.append(f"No meter ties bus {names} to the reference: angles there stand apart.")
    if len(guessed := np.flatnonzero(observation.pseudo_buses)):
        reasons.append(f"The voltage at bus {in_prose(ids, guessed)} rests on pseudo-measurements.")
    if observation.assumed:
        names = in_prose(system.model.meters.network.switchable_names, observation.assumed)
        reasons.append(f"The position of {names} is assumed: the readings cannot tell it.")
    widths = np.where(observable, np.fmax(*assessment.bars), 0.0)
    if count := np.count_nonzero(widths > max_sd):
        names = in_prose(ids, np.argsort(-widths, kind="stable")[:count])
        reasons.append(f"The voltage at bus {names} is uncertain by up to {widths.max():.2g} pu.")
    return reasons
