"""Finds the fewest causes that explain the residuals, and the causes that tie with each."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lavgrid.health.causes import LOAD, METER, RATIO, SHUNT, Causes, X
from lavgrid.health.evidence import Conditional, Evidence, Screening
from lavgrid.health.period_fit import PeriodFit
from lavgrid.numerics.arrays import Floats
from lavgrid.numerics.statistics import threshold

FALSE_ALARM_RATE = 0.002
"""For a constant error of any cause. The other courses add about as much each."""

TIE_SQUARES = 10.0
TIE_SHARE = 0.002
"""Causes tie if their gains differ by less than the squares plus this share, which allows for the
linearisation. Noise puts the true cause that far behind a given rival under once in 1,000."""

LINEAR_SHARE = 1e-3
"""A gain below this share of a new cause's may be that cause's curvature, and waits for a refit."""

ROUNDS = 10
SETTLED_SIGMAS = 1.0
SETTLED_SHARE = 0.02
"""The refits end when no row moves by more sigmas, and no parameter's error by a larger share."""

MOST_CAUSES = 60
SUSPECTS = 60
RIVALS = 150
PAIRS = 12
FIRST_PICKS = 4
ENTANGLED = 0.2
"""Two causes are tried against other pairs if their sizes correlate by more than this."""

CHECKED_REDUNDANCY = 0.02
"""A meter is checked if its residual shows this share of its error. In 200 frames, a bias of 3
sigmas then has a score of 6."""

MEDIAN_SQUARE = 0.455
METERS_FOR_A_SPREAD = 40
METERS_FOR_A_NOISE = 8
SAMPLES_FOR_A_NOISE = 5
MEDIAN_SLACK = 1.3
"""Medians over the meters stand in for the sigmas only where they exceed them by this factor."""

USUAL_BIAS_SIGMAS = 0.7
"""Sound meters have lasting errors too. The threshold rises with them, up to this size."""

HOPELESS_SIGMAS = 3.0
HOPELESS_AFTER = 15
"""The search stops if half the meters are still this far off after so many causes."""


@dataclass(frozen=True, eq=False)
class Explanation:
    """The outcome of a search.

    Attributes:
        conditional: The chosen causes, and the evidence at the last fit.
        ties: For each chosen cause, the gain of each that could take its place, itself included.
        alternatives: Pairs of chosen causes, each with another pair that fits as well.
        screening: Every cause's statistics, with the chosen ones free.
        hopeless: Whether the search gave up, since most meters were still far off.
    """

    conditional: Conditional
    ties: dict[int, dict[int, float]]
    alternatives: list[tuple[Sequence[int], Sequence[int]]]
    screening: Screening
    hopeless: bool


def explain(fits: Sequence[PeriodFit], causes: Causes, known: Sequence[int]) -> Explanation:
    """Choose causes and refit the periods, in turn, until neither changes.

    Args:
        fits: The periods in order of time. Their states are moved.
        causes: The causes.
        known: Those that are at fault whatever the residuals say.
    Raises:
        RuntimeError: A period's problem is singular.
    """
    offsets, chosen = np.zeros(len(causes)), list(known)
    without_ammeters = any(fit.model.has_ammeters for fit in fits)
    for left in reversed(range(ROUNDS)):
        search = _Search(Evidence(fits, causes, offsets), chosen, known)
        chosen, conditional = search.chosen, search.evidence.given(search.chosen)
        if not left or search.hopeless or not (chosen or without_ammeters):
            break
        moved = max(fit.move(conditional.explained(period)) for period, fit in enumerate(fits))
        before, offsets = offsets, _offsets(conditional, offsets)
        settled = (abs(offsets - before) <= SETTLED_SHARE * abs(offsets)).all()
        if settled and moved < SETTLED_SIGMAS and not (search.waiting or without_ammeters):
            break
        without_ammeters = False
        for fit in fits:
            fit.admit_ammeters()
    ties = search.ties()
    conditional = search.evidence.given(chosen)
    return Explanation(conditional, ties, search.alternatives, search.screening, search.hopeless)


def margin(gain: float) -> float:
    """By how much a gain may fall short of this one and still tie with it."""
    return TIE_SQUARES + TIE_SHARE * abs(gain)


def _offsets(conditional: Conditional, before: Floats) -> Floats:
    """The errors of the chosen parameters on which the flows do not depend linearly."""
    evidence, offsets = conditional.evidence, np.zeros(len(before))
    causes = evidence.causes
    for cause in conditional.chosen:
        if RATIO <= causes.kind[cause] <= X:
            size = conditional.series([cause]).of(evidence.pool.index(cause)).constant.size[0, 0]
            if causes.kind[cause] == X:  # The fit is linear in 1/x.
                x = causes.value[cause]
                size = x * size / max(abs(x + before[cause] - size), 0.1 * abs(x)) * np.sign(x)
            offsets[cause] = size
    return np.clip(offsets, *causes.limits(offsets))


class _Search:
    """Stepwise selection at one linearisation. It runs on construction, from the given causes."""

    def __init__(self, evidence: Evidence, chosen: Sequence[int], known: Sequence[int]) -> None:
        self.evidence, self.chosen, self._known = evidence, list(chosen), set(known)
        self.alternatives: list[tuple[Sequence[int], Sequence[int]]] = []
        self.hopeless = self.waiting = False
        self._limit = threshold(len(evidence.causes), FALSE_ALARM_RATE) ** 2
        self._floor = 0.0
        evidence.include(self.chosen)
        self._grow()
        if self.chosen and not self.hopeless:
            self._exchange_singles()
            self._exchange_pairs()
            self._grow()

    def ties(self) -> dict[int, dict[int, float]]:
        evidence, chosen = self.evidence, self.chosen
        for cause in [] if self.hopeless else chosen:
            rough = evidence.screen([other for other in chosen if other != cause]).gains
            evidence.include(_largest(rough, RIVALS, max(0.3 * rough[cause], self._limit / 3)))
        conditional, ties = evidence.given(chosen), {}
        for cause in chosen:
            gains = conditional.gains([cause])
            own, sizes = gains[cause], conditional.series([cause]).constant.size[:, 0].tolist()
            slack = map(evidence.causes.curvature, evidence.pool, sizes)
            least = {
                c: own * (1 - s) - margin(own) for c, s in zip(evidence.pool, slack, strict=True)
            }
            tied = {c: gain for c, gain in gains.items() if gain >= min(least[c], own)}
            ties[cause] = {cause: own} if cause in self._known else tied
        return ties

    def _grow(self) -> None:
        """Screen, and add the best cause of the pool while any is significant."""
        evidence = self.evidence
        while True:
            self._screen()
            evidence.include(_largest(self.screening.gains, SUSPECTS, self._limit / 2.5))
            count = len(self.chosen)
            while evidence.pool and len(self.chosen) < min(
                count + 5, MOST_CAUSES + len(self._known)
            ):
                conditional = evidence.given(self.chosen)
                cause, gain = _best(gains := conditional.gains())
                self.waiting = self._limit < gain <= self._floor
                if gain <= max(self._limit, self._floor):
                    break
                if evidence.causes.kind[cause] in (METER, SHUNT, LOAD):
                    # A huge error of a meter that is barely checked can mimic several small ones.
                    # So the well checked come first, and are exchanged later if they fit worse.
                    seen, least = conditional.seen(), max(self._limit, gain / 4)
                    cause, _ = _best({c: g * seen[c] for c, g in gains.items() if g > least})
                self.chosen.append(cause)
                self._floor = max(self._floor, LINEAR_SHARE * gain)
            if len(self.chosen) == count or self.hopeless:
                return

    def _screen(self) -> None:
        """Screen, with thresholds that rise where most meters are noisier or further off."""
        evidence, causes = self.evidence, self.evidence.causes
        screening = evidence.screen(self.chosen)
        checked = causes.is_meter & (screening.seen > CHECKED_REDUNDANCY)
        kinds = causes.meters.kind[np.where(causes.is_meter, causes.place, 0)]
        noise = np.ones(len(causes))
        for kind in set(kinds[checked]) if evidence.freedom.sum() >= SAMPLES_FOR_A_NOISE else ():
            alike = causes.is_meter & (kinds == kind)
            if (alike & checked).sum() >= METERS_FOR_A_NOISE:
                noise[alike] = max(
                    1, np.median(screening.variances[alike & checked]) / MEDIAN_SLACK
                )
        usual = np.median(noise[checked]) if checked.any() else 1.0
        noise[~causes.is_meter] = noise.max()
        frames = sum(fit.weight for fit in evidence.fits)
        typical = np.median(screening.constant[checked]) / MEDIAN_SQUARE if checked.any() else 1.0
        spread = noise
        if checked.sum() >= METERS_FOR_A_SPREAD:
            most = usual + frames * USUAL_BIAS_SIGMAS**2
            spread = np.maximum(noise, min(typical / MEDIAN_SLACK, most))
        far_off = typical > usual * frames * HOPELESS_SIGMAS**2 / MEDIAN_SQUARE
        self.hopeless = far_off and len(self.chosen) >= HOPELESS_AFTER
        changed = not np.array_equal(np.sqrt([spread, noise]), [evidence.spread, evidence.noise])
        evidence.spread, evidence.noise = np.sqrt([spread, noise])
        self.screening = evidence.screen(self.chosen) if changed else screening

    def _exchange_singles(self) -> None:
        """Drop each cause that the others have made needless, or replace it by a better one."""
        for cause in [cause for cause in self.chosen if cause not in self._known][::-1]:
            gains = self.evidence.given(self.chosen).gains([cause])
            best, gain = _best(gains)
            if gain <= self._limit:
                self.chosen.remove(cause)
            elif gain > gains[cause] + margin(gain) / 4:
                self.chosen[self.chosen.index(cause)] = best

    def _exchange_pairs(self) -> None:
        """Replace two entangled causes by one, a better pair, or an equal and smaller pair."""
        free = [cause for cause in self.chosen if cause not in self._known]
        correlations = self.evidence.given(free).correlations() if len(free) > 1 else np.eye(1)
        places = sorted(combinations(range(len(free)), 2), key=lambda pair: -correlations[pair])
        for first, second in places[:PAIRS]:
            pair = free[first], free[second]
            if correlations[first, second] > ENTANGLED and set(pair) <= set(self.chosen):
                self._exchange(pair)
        chosen = set(self.chosen)
        self.alternatives = [each for each in self.alternatives if set(each[0]) <= chosen]

    def _exchange(self, pair: Sequence[int]) -> None:
        evidence, rest = self.evidence, [cause for cause in self.chosen if cause not in pair]
        evidence.include(_largest(evidence.screen(rest).gains, SUSPECTS, self._limit / 2.5))
        whole, without = evidence.given(self.chosen), evidence.given(rest)
        alone, seen = without.gains(), without.seen()
        singly = [whole.gains([cause]) for cause in pair]
        total = max(alone[pair[0]] + singly[1][pair[1]], alone[pair[1]] + singly[0][pair[0]])
        if (best := _best(alone))[1] + self._limit >= total:
            self.chosen = [*rest, best[0]]
            return
        tried = {
            other
            for cause, gains in zip(pair, singly, strict=True)
            for other, gain in gains.items()
            if gain >= gains[cause] - margin(gains[cause])
        }
        own, slack = set(tried), margin(total)
        for _ in range(FIRST_PICKS):
            first, gain = _best_seen({c: g for c, g in alone.items() if c not in tried}, seen)
            if gain <= self._limit:
                return
            after = evidence.given([*rest, first]).gains()
            second, more = _best_seen(after, seen)
            tried |= {first} | {c for c, left in after.items() if left < alone[c] / 100}
            if more > self._limit and second not in own and gain + more >= total - slack:
                other, better = [first, second], gain + more > total + slack
                if better or self._size([*rest, *other]) < self._size(self.chosen):
                    self.chosen, pair, other = [*rest, *other], other, list(pair)
                if not better and min(seen[c] for c in other) >= CHECKED_REDUNDANCY:
                    self.alternatives.append((pair, other))
                return

    def _size(self, chosen: Sequence[int]) -> float:
        """Of two explanations that fit alike, the one with the smaller errors is the likelier."""
        return self.evidence.given(chosen).total_effect()


def _largest(gains: Floats, most: int, least: float) -> list[int]:
    order = np.argsort(-gains, kind="stable")[:most]
    return list(order[gains[order] > least].tolist())


def _best(gains: dict[int, float]) -> tuple[int, float]:
    return max(gains.items(), key=lambda item: item[1], default=(-1, 0.0))


def _best_seen(gains: dict[int, float], seen: dict[int, float]) -> tuple[int, float]:
    """Of the causes that tie for the best gain, the one that needs the smallest error."""
    cause, most = _best(gains)
    tied = [each for each, gain in gains.items() if gain >= most - margin(most) / 2]
    return max(tied, key=seen.__getitem__, default=cause), most
