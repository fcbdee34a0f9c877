"""A study's table, for the terminal, a page or a spreadsheet."""

from dataclasses import dataclass

from lavgrid.methods.reports import Trial


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]

    def markdown(self) -> str:
        """Padded, so that it reads as well unrendered."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        rule = tuple("-" * width for width in widths)
        return "\n".join(
            "| " + " | ".join(map(str.ljust, row, widths)) + " |"
            for row in (self.header, rule, *self.rows)
        )


def effect(trial: Trial) -> str:
    return "tie" if trial.tied else "biases" if trial.biased else "rejected"
