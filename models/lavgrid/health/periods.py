"""Running sums of residuals over a bounded number of periods, which merge as frames come."""

from collections import Counter
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import dataclass
from datetime import datetime
from random import Random

import numpy as np

from lavgrid.grid.reversal import buses_at
from lavgrid.grid.switching import Switching
from lavgrid.grid.topology import Topology
from lavgrid.measurement.meter_set import Meters
from lavgrid.numerics.arrays import Complexes, Floats, Indices, Mask, sums_at, wrap

PERIOD_RANGE = (8, 24)
ROWS_IN_ALL_PERIODS = 150_000
"""A large grid gets fewer periods, since each costs memory and a factoring."""

SAMPLES = 8
"""The frames of a period whose residuals are kept whole. They show noise, which sums hide."""

RARE_SHARE = 0.15
FLAG_MEMORY = 0.95
SPIKE_SIGMAS = 10.0
"""A reading that is so far off is a spike if its meter was bad in under RARE_SHARE of the last 20
frames or so. Spikes are counted and left out of the sums, where one would pass for a bias."""

COUNT, RESIDUAL, PREDICTED, REPEATS, SPIKES, SPIKE_SQUARES, SPIKED = SUMS = range(7)
"""The rows of `Period.sums`. A repeat is a reading that equals the one before. SPIKED adds up all
residuals of the frames that have a spike, with random signs, so that their blame can be tested."""


@dataclass(frozen=True, eq=False)
class Frame:
    """What the sums take from one estimate. Arrays are in pu and radians, NaN where unknown."""

    time: datetime
    switching: Switching
    readings: Floats
    predicted: Floats
    vm: Floats
    va: Floats
    bad: Iterable[str]
    suspect_branches: Iterable[str]


@dataclass(eq=False)
class Period:
    """Frames that share their breakers' positions. Taps, shunts and missing meters may differ."""

    breakers: object
    switching: Switching
    """That of its last frame, as is `voltage`."""
    voltage: Complexes
    start: datetime
    end: datetime
    first: int
    last: int
    """The numbers of its first and last frames."""
    frames: int
    seconds: float
    """The sum of its frames' times since 1970."""
    sums: Floats
    samples: list[Floats]
    suspected: Counter[str]
    """By branch, in how many frames its status was doubted."""

    def mean(self, row: int) -> Floats:
        """One of the sums over the number of readings, and 0 where there is none."""
        return np.asarray(self.sums[row] / np.maximum(self.sums[COUNT], 1))

    def followed_by(self, later: "Period") -> "Period":
        """Both periods as one, whose samples are spread evenly over the frames."""
        samples, frames = self.samples + later.samples, self.frames + later.frames
        if len(samples) > SAMPLES:
            shares = [p.frames / len(p.samples) for p in (self, later) for _ in p.samples]
            if sum(shares) / SAMPLES >= max(shares):
                chosen = np.cumsum(shares).searchsorted(
                    (np.arange(SAMPLES) + 0.5) * frames / SAMPLES
                )
            else:
                chosen = np.linspace(0, len(samples) - 1, SAMPLES).round().astype(int)
            samples = [samples[place] for place in dict.fromkeys(chosen.tolist())]
        return Period(
            self.breakers,
            later.switching,
            later.voltage,
            min(self.start, later.start),
            max(self.end, later.end),
            self.first,
            later.last,
            frames,
            self.seconds + later.seconds,
            self.sums + later.sums,
            samples,
            self.suspected + later.suspected,
        )


class Periods:
    """Sums frames into periods. Its size does not depend on their number.

    Args:
        meters: The meters.
        window: Periods that ended more than this many seconds from the latest frame are dropped.
    """

    def __init__(self, meters: Meters, window: float) -> None:
        self._meters, self._window, rows = meters, window, len(meters.row_meter)
        self._most = int(np.clip(ROWS_IN_ALL_PERIODS // rows, *PERIOD_RANGE))
        self._periods: list[Period] = []
        self._number, self._length, self._random = 0, 1, Random(0)
        self._time: datetime | None = None
        self._last_readings = np.full(rows, np.nan)
        self._flagged = np.zeros(len(meters))
        self._voltage = np.zeros(len(meters.network.buses), complex)
        self._island: tuple[object, Indices] | None = None
        self._angle_rows = meters.first_row[meters.kind == "va"]
        self._phasor_rows = meters.first_row[meters.is_phasor]

    def copies(self) -> list[Period]:
        """The periods in order of time. Later frames do not change them."""
        periods = self._periods[:-1] + deepcopy(self._periods[-1:])
        return sorted(periods, key=lambda period: period.first + period.last)

    def add(self, frame: Frame) -> None:
        """Add a frame, in time proportional to the number of meters."""
        switching = frame.switching
        ends = frozenset(switching.open_ends.items())
        breakers = frozenset(switching.open), frozenset(switching.closed), ends
        residual, predicted = self._aligned(frame, breakers)
        spikes, meters = self._spikes(frame.bad, residual), self._meters
        beside = meters.bus[meters.row_meter[spikes]]
        if (
            len(spikes)
            and frame.suspect_branches
            and self._near(frame.suspect_branches)[beside].any()
        ):
            return  # Other meters than usual have the blame for a wrong status, at a distant state.
        period = self._period_for(frame, breakers)
        if len(spikes):
            period.sums[SPIKES, spikes] += 1
            period.sums[SPIKE_SQUARES, spikes] += residual[spikes] ** 2
            period.sums[SPIKED] += self._random.choice((-1, 1)) * np.nan_to_num(residual)
            residual[spikes] = np.nan
        present, sums = ~np.isnan(residual), period.sums
        sums[COUNT] += present
        np.add(sums[RESIDUAL], residual, out=sums[RESIDUAL], where=present)
        np.add(sums[PREDICTED], predicted, out=sums[PREDICTED], where=present)
        sums[REPEATS] += present & (frame.readings == self._last_readings)
        np.copyto(self._last_readings, frame.readings, where=~np.isnan(frame.readings))
        if len(period.samples) < SAMPLES and period.frames % max(1, self._length // SAMPLES) == 0:
            period.samples.append(residual.astype(np.float32))
        period.suspected.update(frame.suspect_branches)
        period.switching, period.voltage, period.last = switching, self._voltage, self._number
        period.start, period.end = min(period.start, frame.time), max(period.end, frame.time)
        period.frames += 1
        period.seconds += frame.time.timestamp()
        self._number, self._time = self._number + 1, frame.time

    def _aligned(self, frame: Frame, breakers: object) -> tuple[Floats, Floats]:
        """Residuals and predictions, turned back by as much as the island's angles have drifted."""
        meters, residual = self._meters, frame.readings - frame.predicted
        known, predicted = ~np.isnan(frame.va), frame.predicted
        voltage = np.where(np.isnan(frame.vm), 1.0, frame.vm) * np.exp(1j * frame.va)
        if meters.gives_angle.any():
            if self._island is None or self._island[0] != breakers:
                self._island = breakers, Topology(meters.network, frame.switching).island
            island, predicted = self._island[1], predicted.copy()
            drift = sums_at(island[known], (voltage * self._voltage.conj())[known], len(island))
            back = np.exp(-1j * np.angle(drift))[island]
            voltage, first = voltage * back, self._phasor_rows
            turn = back[meters.bus[meters.is_phasor]]
            for rows in (residual, predicted):
                phasors = (rows[first] + 1j * rows[first + 1]) * turn
                rows[first], rows[first + 1] = phasors.real, phasors.imag
            residual[self._angle_rows] = wrap(residual[self._angle_rows])
        self._voltage = np.where(known, voltage, self._voltage)
        return residual, predicted

    def _spikes(self, bad: Iterable[str], residual: Floats) -> Indices:
        """The rows of the gross errors whose meters are seldom bad."""
        meters = self._meters
        flagged = np.array([meters.index[name] for name in {*bad} if name in meters.index], int)
        self._flagged *= FLAG_MEMORY
        self._flagged[flagged] += 1 - FLAG_MEMORY
        rare = flagged[
            self._flagged[flagged] < RARE_SHARE * (1 - FLAG_MEMORY ** (self._number + 1))
        ]
        first, last = meters.first_row[rare], meters.first_row[rare] + meters.is_phasor[rare]
        sizes = np.hypot(residual[first], residual[last] * (last > first))
        gross = sizes > SPIKE_SIGMAS * meters.sigma[rare]
        return np.union1d(first[gross], last[gross])

    def _near(self, switchable: Iterable[str]) -> Mask:
        """The buses of these branches or switches, and those one branch further."""
        network = self._meters.network
        near = buses_at(network, network.find_switchable(list(switchable)).tolist())
        start, end = network.branches.from_bus, network.branches.to_bus
        touching = near[start] | near[end]
        near[start[touching]] = near[end[touching]] = True
        return near

    def _period_for(self, frame: Frame, breakers: object) -> Period:
        periods, now = self._periods, frame.time
        if periods and (last := periods[-1]).breakers == breakers:
            seconds = abs((now - last.start).total_seconds())
            if last.frames < self._length and seconds <= self._window / self._most:
                return last
        # The frame before must agree, or else one wrong time would drop every period.
        times = now, self._time or now
        periods[:] = [
            period
            for period in periods
            if min(abs((time - period.end).total_seconds()) for time in times) <= self._window
        ]
        if len(periods) >= self._most:
            self._make_room(breakers)
        self._length = max(1, sum(period.frames for period in periods) // self._most)
        sums, number = np.zeros((len(SUMS), len(frame.readings))), self._number
        where = breakers, frame.switching, self._voltage, now, now, number, number
        periods.append(
            Period(*where, frames=0, seconds=0.0, sums=sums, samples=[], suspected=Counter())
        )
        return periods[-1]

    def _make_room(self, breakers: object) -> None:
        """Merge the two nearest periods of one switching state, or drop the least useful state."""
        periods, latest, pairs = self._periods, dict[object, int](), list[tuple[int, int, int]]()
        for place, period in enumerate(periods):
            if (before := latest.get(period.breakers)) is not None:
                pairs.append((period.last - periods[before].first, before, place))
            latest[period.breakers] = place
        if 3 * len(latest) <= 2 * self._most:
            _, before, place = min(pairs)
            periods[place] = periods[before].followed_by(periods[place])
            del periods[before]
            return
        frames = Counter[object]()
        for period in periods:
            frames[period.breakers] += period.frames

        def worth(state: object) -> float:
            return frames[state] / (self._number - periods[latest[state]].last)

        least = min((state for state in latest if state != breakers), key=worth)
        periods[:] = [period for period in periods if period.breakers != least]
