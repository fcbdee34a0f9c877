"""`Finding`: one problem that a check reports, with its severity and a likely fix."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

from lavgrid.errors import Fault

Level: TypeAlias = Literal["error", "warning", "note"]


@dataclass(frozen=True)
class Finding:
    """One problem in a user's files.

    Attributes:
        level: An error makes the network or the meters unusable. A warning loses or spoils
            estimates. A note may be intended.
        fault: The cause, with its file, line and field.
        fix: What to do, or None if the cause already says so.
    """

    level: Level
    fault: Fault
    fix: str | None = None
