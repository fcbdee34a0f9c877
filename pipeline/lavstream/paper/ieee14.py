"""Reproduces the paper's Table I: leverage points of IEEE 14 and two overlapping subsystems."""

from dataclasses import dataclass
from importlib.resources import as_file, files

from lavgrid import Estimator, read_meters, read_network
from lavgrid._service import LEVERAGE_MARGIN, MarginRow, PartitionRow
from lavgrid.methods import compare_methods
from lavstream.paper import published
from lavstream.paper.tables import StudyTable, effect

COLOURS = ("blue", "red")


@dataclass(frozen=True)
class MeterComparison:
    """Our results for one meter, and the paper's row for it."""

    id: str
    margin: float
    margins: dict[str, float]
    """Its leverage margin in each subsystem that contains it. `margin` is for the whole grid."""
    effect: str
    """What a gross error on it does to LAV: "biases", "tie" or "rejected"."""
    published: dict[str, str]

    @property
    def differences(self) -> list[str]:
        """The names of the columns in which the paper's result differs from ours."""
        ours = {"gross_error": self.effect} | {
            colour: "flagged" if margin <= LEVERAGE_MARGIN else "safe"
            for colour, margin in self.margins.items()
        }
        return [name.replace("_", " ") for name in ours if ours[name] != self.published[name]]


def subsystems() -> dict[str, list[str]]:
    """Return the meter ids of the paper's two subsystems, keyed by "blue" and "red"."""
    table = published.ieee14()
    return {colour: [row["meter"] for row in table if row[colour]] for colour in COLOURS}


def compare_meters() -> list[MeterComparison]:
    """Compute each meter's margins and gross-error trial, and pair them with the paper's row."""
    network = read_network("ieee14")
    with as_file(files("lavstream.demo") / "meters.csv") as path:
        estimator = Estimator(network, read_meters(path, network), policy="keep")
    found = compare_methods(estimator, subsystems=subsystems())
    theirs = {row["meter"]: row for row in published.ieee14()}
    wholes, parts = found.reports["exact"].rows, found.reports["partition"].rows
    each = []
    for trial, whole, part in zip(found.trials, wholes, parts, strict=True):
        assert isinstance(whole, MarginRow)
        assert isinstance(part, PartitionRow)
        assert whole.margin is not None
        margins = {name: margin for name, margin in part.subsystems.items() if margin is not None}
        each.append(
            MeterComparison(trial.id, whole.margin, margins, effect(trial), theirs[trial.id])
        )
    return each


def table(found: list[MeterComparison]) -> StudyTable:
    """Lay out our results beside the paper's Table I.

    Args:
        found: The result of `compare_meters`.
    Returns:
        A table with one row for each meter.
    """
    rows = []
    for meter in found:
        cells = [meter.id, _margin(meter.margin), meter.effect]
        cells.append(meter.published["gross_error"])
        for colour in COLOURS:
            cells += [_margin(meter.margins.get(colour)), meter.published[colour]]
        rows.append((*cells, ", ".join(meter.differences)))
    header = (
        *("Meter", "Whole grid", "Gross error", "Printed"),
        *("Blue", "Printed blue", "Red", "Printed red", "Differs in"),
    )
    return StudyTable("ieee14", "IEEE 14: margins (* flagged)", header, tuple(rows))


def _margin(margin: float | None) -> str:
    return "" if margin is None else f"{margin:.3f}{' *' if margin <= LEVERAGE_MARGIN else ''}"
