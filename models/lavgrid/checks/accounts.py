"""What the readers say of each file, as findings and as a summary of what was read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from lavgrid.checks.findings import Finding
from lavgrid.errors import Fault
from lavgrid.formats.account import Account, collected

NAMES_IN_A_NOTE = 100


@dataclass
class Accounts:
    """The readers' accounts of the files that a check has read.

    Attributes:
        by_file: For each file's name, all that was reported while it was read.
    """

    by_file: dict[str, Account] = field(default_factory=dict)

    @contextmanager
    def of(self, file: object) -> Iterator[None]:
        """Take what the readers report inside the block as said of this file, and log none."""
        with collected() as reported:
            try:
                yield
            finally:
                for account in reported:
                    self.by_file.setdefault(str(file), Account()).include(account)

    def notes(self) -> list[Finding]:
        """A note for each remark that `estimate` would log."""
        return [
            Finding("note", Fault(sentence, file=file))
            for file, account in self.by_file.items()
            for sentence in account.remarks(NAMES_IN_A_NOTE)
        ]
