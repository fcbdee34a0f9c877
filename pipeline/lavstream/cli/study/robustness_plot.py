"""The picture of a robustness study: how often each method is misled, and whether it warned."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from lavgrid._service import StreamScore

WARNED, UNWARNED = "#b8c2cc", "#b3261e"
PANELS_ACROSS = 4


def plot_streams(scores: Sequence[StreamScore], path: Path) -> None:
    """Write a panel for each stream, with a bar for each method.

    Args:
        scores: At most one for each stream and method.
        path: Its suffix tells the format, such as .png, .svg or .pdf.
    """
    streams = list(dict.fromkeys(score.stream for score in scores))
    across = min(PANELS_ACROSS, len(streams))
    down = -(-len(streams) // across)
    figure = Figure((1 + 2.6 * across, 0.8 + 2.3 * down), layout="constrained")
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for panel in panels[len(streams) :]:
        panel.remove()
    for panel, stream in zip(panels, streams, strict=False):
        own = [score for score in scores if score.stream == stream and score.frames]
        methods = [score.method for score in own]
        misled = [100 * score.misled / score.frames for score in own]
        unwarned = [100 * score.unwarned / score.frames for score in own]
        bars = panel.barh(methods, misled, color=WARNED, label="Doubtful, or no estimate")
        panel.barh(methods, unwarned, color=UNWARNED, label="With no warning")
        panel.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
        panel.set(title=stream, xlim=(0, 115), xticks=range(0, 101, 25))
        panel.spines[["top", "right"]].set_visible(False)
    panels[0].invert_yaxis()
    figure.supxlabel("Frames in which the method is misled, in per cent", fontsize=10)
    legend = panels[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)
