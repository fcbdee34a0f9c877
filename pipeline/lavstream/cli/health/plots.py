"""The plots of the health page, as SVG that needs no script."""

import math
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from html import escape

from lavgrid.health import HealthReport, MeterHealth, NetworkFinding

WIDTH, HEIGHT = 520, 170
LEFT, RIGHT, TOP, BOTTOM = 56, 26, 22, 22

BAR_SDS = 2.0
TICKS = 4


def trend_plot(report: HealthReport, fault: MeterHealth | NetworkFinding) -> str:
    """A fault's value in each period with its error bar, against what a sound one would show."""
    points = [
        (time.timestamp(), value, BAR_SDS * (sd or 0.0))
        for time, value, sd in zip(report.periods, fault.trend, fault.trend_sd, strict=False)
        if value is not None
    ]
    if not points or report.start is None or report.end is None:
        return ""
    if isinstance(fault, MeterHealth):
        sound, band, title = 0.0, 1.0, "Error against the other meters, in sigmas; shaded: ±1"
    else:
        sound, band, title = fault.value, 0.0, f"The {fault.parameter} that fits; dashed: the model"
    usual = sorted(bar for *_, bar in points)[len(points) // 2]
    values = [sound - band, sound + band]
    values += [value + side * min(bar, 2 * usual) for _, value, bar in points for side in (-1, 1)]
    ticks = _ticks(min(values), max(values))
    first, last = report.start.timestamp(), report.end.timestamp()

    def x(seconds: float) -> float:
        share = (seconds - first) / (last - first) if last > first else 0.5
        return round(LEFT + share * (WIDTH - LEFT - RIGHT), 1)

    def y(value: float) -> float:
        share = min(max((value - ticks[0]) / (ticks[-1] - ticks[0]), 0.0), 1.0)
        return round(HEIGHT - BOTTOM - share * (HEIGHT - TOP - BOTTOM), 1)

    def parts() -> Iterator[str]:
        across, height = f'x1="{LEFT}" x2="{WIDTH - RIGHT}"', y(sound - band) - y(sound + band)
        yield f'<text x="{LEFT}" y="12">{escape(title)}</text>'
        size = f'width="{WIDTH - LEFT - RIGHT}" height="{height:.1f}"'
        yield f'<rect x="{LEFT}" y="{y(sound + band)}" {size}/>'
        for tick in ticks:
            yield f'<line class="grid" {across} y1="{y(tick)}" y2="{y(tick)}"/>'
            yield f'<text x="{LEFT - 6}" y="{y(tick) + 4}" text-anchor="end">{tick:.6g}</text>'
        yield f'<line class="sound" {across} y1="{y(sound)}" y2="{y(sound)}"/>'
        for seconds, label in _times(first, last):
            yield f'<text x="{x(seconds)}" y="{HEIGHT - 5}" text-anchor="middle">{label}</text>'
        since = fault.since.timestamp() if fault.since else first
        until = fault.until.timestamp() if fault.until else last
        for seconds, value, bar in points:
            look, at = "wrong" if since <= seconds <= until else "right", x(seconds)
            yield f'<path class="{look}" d="M{at} {y(value - bar)}V{y(value + bar)}"/>'
            yield f'<circle class="{look}" cx="{at}" cy="{y(value)}" r="3"/>'

    label = escape(f"{fault.name} over time")
    start = f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{label}">'
    return "".join([start, *parts(), "</svg>"])


def _ticks(low: float, high: float) -> Sequence[float]:
    """Round numbers that cover a range."""
    rough = (high - low) / TICKS or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * each for each in (1, 2, 5, 10) if power * each >= rough)
    first = math.floor(low / step)
    return [each * step for each in range(first, max(math.ceil(high / step), first + 1) + 1)]


def _times(first: float, last: float) -> Iterator[tuple[float, str]]:
    """Round times in UTC, with labels."""
    minute, hour, day = 60, 3600, 86400
    steps = (1, 5, 15, minute, 5 * minute, 15 * minute, hour, 3 * hour, 6 * hour, day)
    rough = (last - first) / (TICKS + 2)
    step = next((each for each in steps if each >= rough), math.ceil(rough / day) * day)
    form = "%H:%M:%S" if step < minute else "%H:%M" if step < day else "%d %b"
    for seconds in range(math.ceil(first / step) * step, math.floor(last) + 1, step):
        yield seconds, f"{datetime.fromtimestamp(seconds, UTC):{form}}"
