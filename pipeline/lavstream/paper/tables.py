"""A table of study results, which can be printed as Markdown or written as CSV."""

from dataclasses import dataclass

from lavgrid._service import Trial


@dataclass(frozen=True)
class StudyTable:
    """A table of text cells. `name` is the stem of its file name."""

    name: str
    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def markdown(self) -> str:
        """Return the table as Markdown, with columns padded to line up as plain text."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = tuple("-" * width for width in widths)
        return "\n".join(
            "| " + " | ".join(map(str.ljust, row, widths)) + " |"
            for row in (self.header, rule, *self.rows)
        )


def effect(trial: Trial) -> str:
    """Name what a gross error did to LAV in this trial: "tie", "biases" or "rejected"."""
    return "tie" if trial.tied else "biases" if trial.biased else "rejected"
