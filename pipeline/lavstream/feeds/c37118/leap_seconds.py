"""A time scale that runs on through a leap second, in which the protocol's count repeats."""

from bisect import bisect_right

from lavstream.feeds.c37118.data import LEAP_SECOND_FLAGS, MICROSECONDS, PmuSample


class LeapSeconds:
    """Converts timestamps to that scale and back. All are in microseconds."""

    def __init__(self) -> None:
        self._ends: list[int] = []
        """The timestamp that follows each second that came twice."""
        self._last: dict[str, int] = {}
        self._repeating: dict[str, int] = {}
        """By source, the end of the second that it was last seen to repeat."""

    def __len__(self) -> int:
        return len(self._ends)

    def continuous(self, source: str, sample: PmuSample) -> int:
        """Return a sample's time, plus a second for each leap second that has begun before it."""
        time_us, ends = sample.time_us, self._ends
        last, self._last[source] = self._last.get(source, time_us), time_us
        second = time_us // MICROSECONDS
        end = (second + 1) * MICROSECONDS
        if last - time_us >= MICROSECONDS // 2 and last < end:
            # Devices repeat either the last second of a day or the first.
            announced = sample.time_quality & LEAP_SECOND_FLAGS and (second + 1) % 86400 < 2
            if announced and (not ends or end > ends[-1] + MICROSECONDS):
                ends.append(end)
            if ends and end == ends[-1]:
                self._repeating[source] = end
        leaps = bisect_right(ends, time_us) + (self._repeating.get(source) == end)
        return time_us + leaps * MICROSECONDS

    def civil(self, continuous_us: int) -> int:
        """Return the timestamp that the devices sent."""
        for end in self._ends:
            if continuous_us >= end:
                continuous_us -= MICROSECONDS
        return continuous_us
