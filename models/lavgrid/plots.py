"""Pictures of a result and of a leverage report, drawn with matplotlib when they are asked for.

Grey stands for what is in order. What is not has a colour, and a shape of its own too.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lavgrid.dataframes import Table, optional
from lavgrid.numerics.arrays import Floats, Mask

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GREY, AMBER, RED = "#5f6b76", "#b26a00", "#b3261e"

BAR_SIGMAS = 2
USUAL_SIGMAS = 3

MOST_TICKS = 60
"""Beyond this many, the axis names only some of its buses or meters."""

MOST_LABELS = 8
LONGEST_LABEL = 24


class _Group(NamedTuple):
    label: str
    chosen: Mask
    colour: str
    marker: str


def plot_voltages(buses: Table, axes: "Axes | None") -> "Axes":
    """Draw each bus's magnitude with its error bar, or its angle if the model has no magnitudes."""
    is_dc = np.isnan(buses["vm_pu"]).all() and not np.isnan(buses["va_deg"]).all()
    shown = ("va_deg", "va_sd_deg") if is_dc else ("vm_pu", "vm_sd_pu")
    value, sd = (np.asarray(buses[name]) for name in shown)
    names = [name or bus for bus, name in zip(buses["bus"], buses["name"], strict=True)]
    axes = _prepared(axes, names, "Bus", "Angle (degrees)" if is_dc else "Voltage (pu)")
    doubtful, pseudo = _noted(buses, "doubtful"), _noted(buses, "pseudo")
    groups = [
        _Group(f"Estimate ± {BAR_SIGMAS} sd", ~doubtful & ~pseudo, GREY, "o"),
        _Group("From pseudo-measurements", pseudo & ~doubtful, AMBER, "s"),
        _Group("Doubtful", doubtful, RED, "D"),
    ]
    _draw(axes, value, groups, "No estimate", BAR_SIGMAS * sd)
    return axes


def plot_residuals(meters: Table, axes: "Axes | None") -> "Axes":
    """Draw each meter's normalised residual, and name the largest among the bad ones."""
    value, names = np.asarray(meters["normalised_residual"]), list(meters["meter"])
    axes = _prepared(axes, names, "Meter", "Normalised residual")
    axes.axhspan(-USUAL_SIGMAS, USUAL_SIGMAS, color=GREY, alpha=0.12, lw=0)
    axes.set_yscale("symlog", linthresh=USUAL_SIGMAS, linscale=1)
    top = 1.8 * np.nanmax(abs(value), initial=USUAL_SIGMAS)
    ticks = [tick for tick in (3, *(10**k for k in range(1, 13))) if tick < top]
    axes.set_yticks(ticks := [0, *ticks, *(-tick for tick in ticks)], map("{:g}".format, ticks))
    axes.set_ylim(-top, top)
    bad, ambiguous = _noted(meters, "bad"), _noted(meters, "ambiguous")
    groups = [
        _Group("Believed", ~bad & ~ambiguous, GREY, "o"),
        _Group("May be the bad one", ambiguous & ~bad, AMBER, "s"),
        _Group("Bad", bad, RED, "D"),
    ]
    _draw(axes, value, groups, "Missing or unchecked")
    _label(axes, names, value, [k for k in np.argsort(-abs(value)).tolist() if bad[k]])
    return axes


def plot_margins(rows: Sequence[Any], axes: "Axes | None") -> "Axes":
    """Draw the margin of each `Verdict`, and name the smallest among the leverage points."""
    names, value = [row.id for row in rows], np.array([row.margin for row in rows], float)
    axes = _prepared(axes, names, "Meter", "Margin")
    axes.axhline(1, color=GREY, lw=0.8, ls="--")
    axes.set_yscale("symlog", linthresh=1, linscale=1)
    top = 1.5 * np.max(value[np.isfinite(value)], initial=1)
    ticks = [tick for tick in (0, 0.5, 1, 2, 5, *(10**k for k in range(1, 13))) if tick < top]
    axes.set_yticks(ticks, map("{:g}".format, ticks))
    leverage, critical, exact = (
        np.array([getattr(row, name) for row in rows], bool)
        for name in ("leverage", "critical", "margin_exact")
    )
    groups = [
        _Group("Outvoted by the others", ~leverage & exact, GREY, "o"),
        _Group("Outvoted, by at least this", ~leverage & ~exact, GREY, "^"),
        _Group("Leverage point", leverage & ~critical, AMBER, "s"),
        _Group("Critical", leverage & critical, RED, "D"),
    ]
    _draw(axes, value, groups, "No margin")
    axes.set_ylim(-0.12, top)
    _label(axes, names, value, [k for k in np.argsort(value).tolist() if leverage[k]])
    return axes


def _prepared(axes: "Axes | None", names: Sequence[str], across: str, up: str) -> "Axes":
    if axes is None:
        pyplot = optional("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(figsize=(9, 4), layout="constrained")[1]
    assert axes is not None
    places = range(0, len(names), -(-len(names) // MOST_TICKS) or 1)
    labels = [_short(names[place]) for place in places]
    is_crowded = sum(map(len, labels)) > MOST_TICKS
    axes.set_xticks(places, labels, rotation=90 * is_crowded, fontsize=8, parse_math=False)
    axes.set(xlabel=across, ylabel=up, xlim=(-0.7 - len(names) / 200, len(names) * 1.005 - 0.3))
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _draw(
    axes: "Axes", value: Floats, groups: list[_Group], unknown: str, bars: Floats | None = None
) -> None:
    """What has no value gets a cross on the axis, so that it does not look as if it were absent."""
    known, size = np.isfinite(value), 5 if len(value) <= 3 * MOST_TICKS else 2.5
    for label, chosen, colour, marker in groups:
        if len(at := np.flatnonzero(chosen & known)):
            errors = None if bars is None else bars[at]
            axes.errorbar(at, value[at], errors, fmt=marker, c=colour, ms=size, lw=1, label=label)
    if len(at := np.flatnonzero(~known)):
        along = axes.get_xaxis_transform()
        axes.plot(at, 0.0 * at, "x", c=AMBER, transform=along, clip_on=False, label=unknown)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize=9)


def _label(axes: "Axes", names: Sequence[str], value: Floats, places: list[int]) -> None:
    """Name these points, if the axis does not name them all."""
    for place in places[:MOST_LABELS] if len(names) > MOST_TICKS else ():
        axes.annotate(
            _short(names[place]),
            (place, value[place]),
            (4, 3),
            textcoords="offset points",
            fontsize=8,
            parse_math=False,
        )


def _noted(table: Table, word: str) -> Mask:
    return np.array([word in notes.split() for notes in table["notes"]], bool)


def _short(name: str) -> str:
    name = "".join(each if each.isprintable() else " " for each in name)
    return name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}…"
