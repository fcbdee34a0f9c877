"""The two lists of promised lines: those that are released, and those added since."""

from hashlib import sha256
from pathlib import Path

FOLDER = Path(__file__).parents[2] / "compatibility"


class Promises:
    def __init__(self, folder=FOLDER):
        self._added = folder / "added.txt"
        self.released = set((folder / "public.txt").read_text().splitlines())

    @property
    def added(self):
        return set(self._added.read_text().splitlines())

    @property
    def seal(self):
        """The number of released lines and their digest, whatever the file's line endings."""
        return len(self.released), sha256("\n".join(sorted(self.released)).encode()).hexdigest()

    def broken(self, lines):
        """The promised lines that are not among these."""
        return sorted((self.released | self.added) - lines)

    def record(self, lines):
        """Put new lines into added.txt. It drops no promise, and never writes public.txt."""
        added = (self.added | lines) - self.released
        self._added.write_text("".join(f"{line}\n" for line in sorted(added)))
