"""Fits a cause's error over time: constant, proportional, a ramp, noise, or any course at all.

A fit's gain is what it takes off the sum of squared residuals, less a penalty for its freedom.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lavgrid.numerics.arrays import Floats, Indices, Mask

EDGE_PENALTY = 7.0
"""For choosing a start or an end among the periods: about twice the log of their number."""

SHAPE_PENALTY = 4.0
"""For any course but a constant, and for a second column."""

EARLIER_STARTS = (0.5, 1.0, 2.0)
"""A drift may have begun this many times the periods' span before the first."""

PLAUSIBLE_SDS = 3.0


class Course(NamedTuple):
    """The best fit of one shape to each cause. Arrays have shape (causes,), and `size` 2 more."""

    gain: Floats
    start: Indices
    end: Indices
    """The first period that it covers, and the one after its last."""
    size: Floats
    """The error where the shape is 1. For noise, the variance of a normalised residual."""
    sd: Floats


@dataclass(frozen=True, eq=False)
class Series:
    """What each period says of some causes, once the other chosen causes are left free.

    With g a cause's two columns and e the residuals, arrays start with (periods, causes).

    Attributes:
        scores: g'e for the mean residuals, in the last axis.
        information: The entries 11, 12 and 22 of g'Sg, which is the scores' covariance.
        deviations: g'e for each sample's deviation from the mean: two more axes, samples first.
        levels: What a meter should read, and 0 for a parameter.
        times: The periods' times, ascending, of shape (periods,).
        freedom: The degrees of freedom of each period's deviations, likewise.
    """

    scores: Floats
    information: Floats
    deviations: Floats
    levels: Floats
    times: Floats
    freedom: Floats

    def of(self, place: int) -> "Series":
        """That of one of the causes alone."""
        arrays = self.scores, self.information, self.deviations, self.levels
        one = (array[:, [place]] for array in arrays)
        return Series(next(one), next(one), next(one), next(one), self.times, self.freedom)

    @cached_property
    def columns(self) -> Indices:
        """How many of the cause's columns each period tells anything about."""
        return np.asarray((_pivots(self.information) > 0).sum(axis=-1))

    @cached_property
    def normalised(self) -> Floats:
        """The scores, made independent and of variance 1."""
        return _normalised(self.scores, self.information)

    @cached_property
    def normalised_deviations(self) -> Floats:
        return _normalised(self.deviations, self.information[:, :, None])

    @cached_property
    def squares(self) -> Floats:
        """The gain of an error that is free in each period."""
        return np.asarray((self.normalised**2).sum(axis=-1))

    @cached_property
    def errors(self) -> Floats:
        """That error."""
        return _solved(self.scores, self.information)

    def misfit(self, span: slice, shape: Floats) -> float:
        """The squares that the first cause's best error of this shape leaves in these periods."""
        scores = (shape[..., None] * self.scores)[span, 0].sum(axis=0)
        information = (shape[..., None] ** 2 * self.information)[span, 0].sum(axis=0)
        return float(self.squares[span, 0].sum() - (_normalised(scores, information) ** 2).sum())

    def gains(self, limits: Floats, steady: Mask, blur: Floats) -> Floats:
        """The gain of each cause's best course.

        Args:
            limits: The least and the largest error that each may have, of shape (2, causes).
            steady: The causes that can only be constant.
            blur: The share of a constant error's gain that missing readings may turn to wandering.
        """
        constant = self.constant
        slack = PLAUSIBLE_SDS * constant.sd
        size = constant.size[:, 0]
        plausible = (limits[0] - slack <= size) & (size <= limits[1] + slack)
        others = self.proportional, self.ramp, self.noise, self.wandering
        best = np.max([constant.gain, *(course.gain for course in others)], axis=0)
        blurred = np.where(constant.gain >= (1 - blur) * best, best, constant.gain)
        gains = np.where(steady, blurred * plausible, best)
        return np.asarray(gains - SHAPE_PENALTY * (self.columns.max(axis=0) - 1).clip(0))

    @cached_property
    def constant(self) -> Course:
        return self._between(np.ones_like(self.levels), 0.0)

    @cached_property
    def proportional(self) -> Course:
        return self._between(self.levels, SHAPE_PENALTY)

    @cached_property
    def ramp(self) -> Course:
        """An error that grows evenly from some time on. Its size is that in the last period."""
        times, count = self.times - self.times[0], len(self.times)
        span = times[-1] or 1.0
        starts = np.append(-span * np.array(EARLIER_STARTS), times[:-2])
        shapes = (times - starts[:, None]).clip(0) / (span - starts[:, None])
        scores = np.tensordot(shapes, self.scores, 1)
        information = np.tensordot(shapes**2, self.information, 1)
        gains = (_normalised(scores, information) ** 2).sum(axis=-1) - SHAPE_PENALTY - EDGE_PENALTY
        first = (np.arange(len(starts)) - len(EARLIER_STARTS)).clip(0)
        return _best(gains, first, np.full(len(starts), count), scores, information)

    @cached_property
    def noise(self) -> Course:
        """More noise than the sigma allows, from the deviations within periods."""
        squares = (self.normalised_deviations**2).sum(axis=(2, 3))
        return self._excess(squares, np.asarray(self.columns * self.freedom[:, None]))

    @cached_property
    def wandering(self) -> Course:
        """An error that is unrelated from one period to the next."""
        return self._excess(self.squares, self.columns.astype(float))

    @cached_property
    def _spans(self) -> tuple[Indices, Indices, Floats]:
        """The start and end of every run of periods, and the penalty for its edges."""
        start, end = np.triu_indices(len(self.times) + 1, 1)
        return start, end, EDGE_PENALTY * (1.0 * (start > 0) + (end < len(self.times)))[:, None]

    def _in_spans(self, values: Floats) -> Floats:
        start, end, _ = self._spans
        sums = np.concatenate([np.zeros_like(values[:1]), values.cumsum(axis=0)])
        return np.asarray(sums[end] - sums[start])

    def _between(self, shape: Floats, penalty: float) -> Course:
        """An error of this shape in a run of periods. It may begin or end within the next one."""
        start, end, edges = self._spans
        scores = self._in_spans(shape[..., None] * self.scores)
        information = self._in_spans(shape[..., None] ** 2 * self.information)
        whole = (_normalised(scores, information) ** 2).sum(axis=-1)
        partly = (self.squares - EDGE_PENALTY).clip(0) * (self.freedom > 0)[:, None]
        partly = np.pad(partly, ((1, 1), (0, 0)))
        most = 2 * whole / (end - start)[:, None]
        gains = whole + np.minimum(partly[start], most) + np.minimum(partly[end + 1], most)
        return _best(gains - edges - penalty, start, end, scores, information)

    def _excess(self, squares: Floats, freedom: Floats) -> Course:
        """The likelihood ratio of a larger variance in a run of periods."""
        start, end, edges = self._spans
        count = self._in_spans(freedom)
        variance = np.maximum(self._in_spans(squares) / np.maximum(count, 0.5), 1.0)
        gains = count * (variance - 1 - np.log(variance)) - edges - SHAPE_PENALTY
        best, causes = gains.argmax(axis=0), np.arange(gains.shape[1])
        size = np.column_stack([variance[best, causes]] * 2)
        return Course(gains[best, causes], start[best], end[best], size, 0 * size[:, 0])


def _best(
    gains: Floats, start: Indices, end: Indices, scores: Floats, information: Floats
) -> Course:
    best, causes = gains.argmax(axis=0), np.arange(gains.shape[1])
    scores, information = scores[best, causes], information[best, causes]
    sd = np.sqrt(_over(np.ones(len(causes)), information[:, 0]))
    return Course(gains[best, causes], start[best], end[best], _solved(scores, information), sd)


def _pivots(information: Floats) -> Floats:
    first, both, second = np.moveaxis(information, -1, 0)
    rest = second - both * _over(both, first)
    return np.stack([first, np.where(rest > 1e-6 * second, rest, 0.0)], axis=-1)


def _eliminated(scores: Floats, information: Floats) -> Floats:
    second = scores[..., 1] - scores[..., 0] * _over(information[..., 1], information[..., 0])
    return np.stack([scores[..., 0], second], axis=-1)


def _normalised(scores: Floats, information: Floats) -> Floats:
    return _over(_eliminated(scores, information), np.sqrt(_pivots(information).clip(0)))


def _solved(scores: Floats, information: Floats) -> Floats:
    sizes = _over(_eliminated(scores, information), _pivots(information))
    sizes[..., 0] -= sizes[..., 1] * _over(information[..., 1], information[..., 0])
    return sizes


def _over(above: Floats, below: Floats) -> Floats:
    """The quotient, and 0 where the divisor is not positive."""
    return np.asarray(above / np.where(below > 0, below, np.inf))
