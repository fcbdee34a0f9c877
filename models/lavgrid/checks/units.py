"""Finds the unit in which a suspect meter's readings agree with what the other meters give."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from lavgrid.checks.corrections import Correction, candidate_corrections
from lavgrid.checks.sample import SnapshotSample
from lavgrid.estimator import Estimator
from lavgrid.measurement.residuals import rows_of
from lavgrid.numerics.arrays import Floats, wrap

AGREEING_SIGMAS = 6.0
AGREEING_SHARE = 0.05
"""A reading agrees with the others' value to within these sigmas, plus this share of the value."""

FAR_OFF_SIGMAS = 50.0
"""Any reading shrinks to zero in a small enough unit. So where the others give about zero, only a
reading this far off is put down to its unit."""


def others_give(sample: SnapshotSample, estimator: Estimator, places: Iterable[int]) -> Floats:
    """Every row in pu as estimated without these meters, of shape (snapshots, rows), or NaN."""
    names, rows = [sample.meters.ids[place] for place in places], list[Floats]()
    for snapshot in sample.snapshots:
        without = replace(snapshot, invalid=(*snapshot.invalid, *names))
        residuals = estimator.estimate(without, wait=False).residuals
        assert residuals is not None
        rows.append(rows_of(residuals)[1])
    return np.array(rows)


def fitting_unit(
    sample: SnapshotSample, place: int, current: Correction, predicted: Floats
) -> Correction | None:
    """The change of unit, with any of sign, that makes most of a meter's readings agree.

    Args:
        sample: The snapshots.
        place: The meter's index.
        current: What it was corrected by with the others of its kind, which may be undone.
        predicted: As `others_give` has it. The network file's power flow stands in for NaN.
    Returns:
        The best such change, or None.
    """
    meter, own = sample.meters[place], sample.meters.row_meter == place
    changes = [c for c in candidate_corrections(meter, sample.network) if c.unit or c.angle_unit]
    changes = [change for change in (Correction(), *changes) if change != current]
    if not changes or not (sent := sample.sent[:, place]).any():
        return None
    readings, sigma = sample.in_per_unit(place, [current, *changes])
    known = ~np.isnan(predicted[:, own][:, 0])
    truth = np.where(known[:, None], predicted[:, own], sample.expected[own])
    errors = readings - truth[:, None]
    errors = np.linalg.norm(wrap(errors) if meter.kind == "va" else errors, axis=2)
    errors, size = np.nan_to_num(errors, nan=np.inf), np.linalg.norm(truth, axis=1, keepdims=True)
    # A change must not win only because it widens the sigma.
    noise = AGREEING_SIGMAS * np.minimum(sigma, sigma[0])
    agrees = errors <= noise + np.where(known, AGREEING_SHARE, 0.5)[:, None] * size
    agrees &= (errors < errors[:, :1] / 3) & (
        (size > noise) | (errors[:, :1] > FAR_OFF_SIGMAS * sigma[0])
    )
    if not (able := 2 * agrees[sent].sum(axis=0) > sent.sum()).any():
        return None
    left = np.where(able, np.median(errors[sent], axis=0), np.inf)
    return changes[int(np.argmax(left <= left.min() + noise / 2)) - 1]
