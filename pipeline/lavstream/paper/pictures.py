"""Plots of the paper's two studies. Importing this module needs the extra `plot`."""

from pathlib import Path

from matplotlib.figure import Figure

from lavstream.paper import published
from lavstream.paper.ieee14 import MeterComparison
from lavstream.paper.three_bus import FactorSpace

BLUE, RED = "#0072b2", "#d55e00"
"""Distinguishable with any common colour blindness. The markers differ too."""

DPI = 110


def draw_factor_space(space: FactorSpace, path: Path) -> None:
    """Plot the random eighth rows by outcome, with the lemma's boundary.

    Args:
        space: The result of `three_bus.factor_space`.
        path: The image file to write. Its suffix sets the format.
    Raises:
        OSError: The file cannot be written.
    """
    figure = Figure((6.5, 6.5), layout="constrained")
    axes = figure.subplots()
    rejected, biased = space.points[~space.biased], space.points[space.biased]
    axes.plot(*rejected.T, ".", color=BLUE, markersize=4, label="LAV rejected the error")
    axes.plot(*biased.T, "x", color=RED, markersize=3, alpha=0.7, label="LAV was biased")
    axes.fill(*space.boundary.T, fill=False, edgecolor="black", label="The lemma's boundary")
    axes.plot(*published.THREE_BUS.T, "o", color="black", mfc="white", label="The seven rows of H")
    axes.set(aspect="equal", xlabel="First entry of the row", ylabel="Second entry of the row")
    axes.set_title("An eighth row with a gross error, on three buses")
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=DPI)


def draw_ieee14(found: list[MeterComparison], path: Path) -> None:
    """Plot each meter's leverage margin in the whole grid and in the two subsystems.

    Args:
        found: The result of `ieee14.compare_meters`.
        path: The image file to write. Its suffix sets the format.
    Raises:
        OSError: The file cannot be written.
    """
    found = sorted(found, key=lambda meter: round(meter.margin, 6))
    figure = Figure((10, 4.8), layout="constrained")
    axes = figure.subplots()
    for label, shade, rejected in (
        ("Whole grid: a gross error biases LAV", "0.5", False),
        ("Whole grid: it is rejected", "0.85", True),
    ):
        bars = {
            place: meter.margin
            for place, meter in enumerate(found)
            if (meter.effect == "rejected") == rejected
        }
        axes.bar(list(bars), list(bars.values()), color=shade, label=label)
    for name, colour, marker in (("blue", BLUE, "o"), ("red", RED, "x")):
        margins = [meter.margins.get(name, float("nan")) for meter in found]
        axes.plot(margins, marker, color=colour, clip_on=False, label=f"In the {name} subsystem")
    axes.axhline(1, color="black", linewidth=1, label="Leverage points lie on or below this")
    axes.set_yscale("symlog", linthresh=1)
    ticks = (0, 0.5, 1, 2, 5)
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xticks(range(len(found)), [meter.id for meter in found], rotation=90)
    axes.set(xlim=(-1, len(found)), ylim=(0, None), ylabel="Margin (logarithmic above 1)")
    axes.set_title("The paper's 44 meters on IEEE 14")
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=DPI)
