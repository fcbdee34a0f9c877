"""The records of a RAW file, each with its line and with its fields by name."""

import re
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.networks.matpower.tables import LARGEST_NUMBER
from lavgrid.formats.networks.powsybl.raw import layouts

# PSS/E does not escape an apostrophe in a name, so a quote ends only before a delimiter.
_QUOTED = r"""'[^',]*'[^',]*'(?=\s*(?:[,/]|$))|'.{0,200}?'(?=[\s,/]|$)|"[^"]*\""""
_FIELD = re.compile(rf"\s*({_QUOTED}|[^\s,/]*)\s*(?:,|(?=/).*)?")
_END_OF_SECTION = re.compile(r"\s*0[\s,]*(/|$|END\b)", re.IGNORECASE)
_END_OF_FILE = re.compile(r"\s*Q\s*(/|$)", re.IGNORECASE)
_SYSTEM_WIDE = re.compile(r"\s*([A-Za-z]{2,})")


@dataclass(eq=False)
class Record:
    """One element of the file.

    Attributes:
        kind: Its section, or what it is a part of its element.
        line: Its first line.
        cells: The text of all its fields, without quotes but with any padding.
        named: The text of the fields that have a name in `layouts`, without padding.
        numbers: The numbers that we use, with their defaults filled in.
        parts: The records that follow and belong to it, such as a transformer's windings.
    """

    kind: str
    line: int
    cells: list[str]
    named: dict[str, str] = field(default_factory=dict)
    numbers: dict[str, float] = field(default_factory=dict)
    parts: list["Record"] = field(default_factory=list)

    def __getitem__(self, name: str) -> float:
        return self.numbers[name] if name in self.numbers else layouts.DEFAULTS[name]

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self[real], self[imaginary])

    def of_kind(self, kind: str) -> list["Record"]:
        """The parts of one kind."""
        return [part for part in self.parts if part.kind == kind]

    @property
    def name(self) -> str:
        return self.named.get("NAME", "")

    @property
    def id(self) -> str:
        """What tells it from others of its kind at the same buses. It may be empty."""
        own = self.named.get("CKT") or self.named.get("ID")
        return own or ("1" if self.named.keys() & {"CKT", "ID"} or "shunt" in self.kind else "")

    @property
    def buses(self) -> list[int]:
        """The numbers of the buses that it connects to, in the file's order."""
        given = [self] if "I" in self.numbers else self.parts
        numbers = (part.numbers.get(name, 0) for part in given for name in layouts.BUS_NUMBERS)
        return [int(number) for number in numbers if number]

    @property
    def label(self) -> str:
        """How a message names it, such as "branch 1-2-A"."""
        place = "-".join([*map(str, self.buses), self.id][: len(self.buses) + bool(self.id)])
        return f"{self.kind} {place if self.id or self.kind == 'bus' else self.name}"


class RawFile:
    """The records of a file by section.

    Attributes:
        version: From 32 to 35.
        base_mva: The base of its per-unit values.
        settings: The names of its system-wide records.
        misplaced: Each section whose closing comment names another, as when one has been left out.
        sections: The records, by the names in `layouts.sections`.
    Raises:
        InputError: The version is another, the file breaks off, or fields are not what their place
            needs. Each fault has its line.
    """

    def __init__(self, text: str) -> None:
        numbered = enumerate(text.split("\n"), start=1)
        lines = deque((n, line) for n, line in numbered if not line.lstrip().startswith("@!"))
        while lines and not lines[0][1].strip():
            lines.popleft()
        self._lines, self._faults = lines, list[Fault]()
        self.version = layouts.VERSIONS[0]
        self.base_mva = self._header()
        titles_and_data = list(self._lines)
        self._lines = deque((n, line) for n, line in titles_and_data[2:] if _cells(line))
        self.settings = self._system_wide()
        self.misplaced: list[str] = []
        self.sections: dict[str, list[Record]] = defaultdict(list)
        names = layouts.sections(self.version)
        try:
            for section in names:
                if not self._lines and names.index(section) >= names.index("GNE device"):
                    break
                self.sections[section] = list(self._until_the_end(section))
        except InputError as error:
            raise InputError(*self._faults, *error.faults) from None
        raise_if_any([*self._faults, *self._left_over()])

    def _header(self) -> float:
        head = self._next("header")
        raise_if_any(self._faults)
        if head["REV"] not in layouts.VERSIONS:
            given = f"{head['REV']:g}" if head["REV"] else "older"
            cause = f"only versions 32 to 35 of RAW can be read, not {given}"
            raise InputError(Fault(f"{cause}: save the case in one of them", "REV", line=head.line))
        if not head["SBASE"] > 0:
            raise InputError(Fault("the base power must be positive", "SBASE", line=head.line))
        self.version = int(head["REV"])
        return head["SBASE"]

    def _system_wide(self) -> list[str]:
        """Versions 34 and 35 may have this section, which may also be empty."""
        names = []
        while self._lines and (setting := _SYSTEM_WIDE.match(self._lines[0][1])):
            if self.version < 34:
                cause = f"version {self.version} has bus data here, not {setting[1]:.40}"
                raise InputError(Fault(cause, line=self._lines[0][0]))
            names.append(setting[1])
            self._lines.popleft()
        if self.version >= 34 and self._lines and _END_OF_SECTION.match(self._lines[0][1]):
            self._lines.popleft()
        return list(dict.fromkeys(names))

    def _until_the_end(self, kind: str) -> Iterator[Record]:
        record = None
        while not self._lines or not _END_OF_SECTION.match(self._lines[0][1]):
            if self._lines and _END_OF_FILE.match(self._lines[0][1]):
                return
            record = self._next(kind)
            if kind in _PARTS and not (self._faults and self._faults[-1].line == record.line):
                record.parts = _PARTS[kind](self, record)
            elif kind in _PARTS:  # Where its later lines end is not known.
                raise InputError
            yield record
        number, end = self._lines.popleft()
        if record and (other := layouts.section_ended_by(end)) not in (kind, None):
            self.misplaced.append(f"{other} data as {kind} data before line {number}")

    def _left_over(self) -> Iterator[Fault]:
        for number, line in self._lines:
            if _END_OF_FILE.match(line):
                return
            if not _END_OF_SECTION.match(line):
                yield Fault(f"version {self.version} has no data after this point", line=number)
                return

    def _next(self, kind: str) -> Record:
        if not self._lines:
            raise InputError(Fault(f"the file breaks off in its {kind} data"))
        number, line = self._lines.popleft()
        return self._record(kind, number, _cells(line))

    def _record(self, kind: str, line: int, cells: list[str]) -> Record:
        record = Record(kind, line, cells)
        names = layouts.fields(kind, self.version)
        record.named = dict(zip(names, [*map(str.strip, cells), *[""] * len(names)], strict=False))
        for name, text in record.named.items():
            if name in layouts.REQUIRED or name in layouts.DEFAULTS:
                record.numbers[name] = self._number(record, name, text)
        return record

    def _number(self, record: Record, name: str, text: str) -> float:
        value = number_in(text) if text else layouts.DEFAULTS.get(name)
        allowed = layouts.codes(record.kind, name)
        if value is None:
            cause = f"{text!r:.40} is not a usable number" if text else "it is empty"
        elif allowed and (value % 1 or int(value) not in allowed):
            cause = f"{text:.40} is not a whole number from {allowed[0]} to {allowed[-1]}"
        elif name in layouts.BUS_NUMBERS and (value % 1 or (name == "I" and not value)):
            cause = f"{text:.40} is not a bus number"
        else:
            return abs(value) if name in layouts.BUS_NUMBERS else value
        self._faults.append(Fault(f"{record.kind}: {cause}", name, line=record.line))
        return 0.0

    def _windings(self, first: Record) -> list[Record]:
        windings = ["winding"] * 3 if first["K"] else ["winding", "second winding"]
        return [self._next(kind) for kind in ("impedances", *windings)]

    def _multi_terminal(self, first: Record) -> list[Record]:
        counts = {"multi-terminal converter": "NCONV", "DC bus": "NDCBS", "DC link": "NDCLN"}
        return [self._next(kind) for kind, n in counts.items() for _ in range(int(first[n]))]

    def _correction(self, first: Record) -> list[Record]:
        """From version 34 on, a table goes on over full lines until a point that is all zeros."""
        parts, cells = [], first.cells[1:]
        while self.version >= 34 and len(cells) == 18 and any(map(number_in, cells[-3:])):
            if not self._lines or _END_OF_SECTION.match(self._lines[0][1]):
                break
            parts.append(self._next("impedance correction"))
            cells = parts[-1].cells
        return parts

    def _gne(self, first: Record) -> list[Record]:
        """Its fields run on over as many lines as its own counts need."""
        cells, terminals = list(first.cells), int(first["NTERM"])

        def take(count: int) -> list[str]:
            while len(cells) < count:
                cells.extend(self._next("GNE value").cells)
            return cells[:count]

        given = take(3 + terminals + 4)[3:]
        parts = [self._record("GNE terminal", first.line, [bus]) for bus in given[:terminals]]
        sizes = self._record("GNE sizes", first.line, given[terminals:])
        first.numbers["STAT"] = sizes["STAT"]
        if values := int(sizes["NREAL"] + sizes["NINTG"] + sizes["NCHAR"]):
            take(len(cells) + values if len(cells) <= terminals + 9 else terminals + 9 + values)
        return parts

    def _substation(self, _: Record) -> list[Record]:
        kinds = ("node", "substation switch", "terminal")
        return [part for kind in kinds for part in self._until_the_end(kind)]


_PARTS: dict[str, Callable[[RawFile, Record], list[Record]]] = {
    "transformer": RawFile._windings,
    "two-terminal DC line": lambda file, _: [file._next("converter") for _ in range(2)],
    "VSC DC line": lambda file, _: [file._next("VSC converter") for _ in range(2)],
    "impedance correction": RawFile._correction,
    "multi-terminal DC line": RawFile._multi_terminal,
    "GNE device": RawFile._gne,
    "substation": RawFile._substation,
}


def number_in(text: str) -> float | None:
    """The number in a field, which may have Fortran's D for its exponent, or None."""
    try:
        number = float(text.upper().replace("D", "E"))
    except ValueError:
        return None
    return number if abs(number) < LARGEST_NUMBER else None


def _cells(line: str) -> list[str]:
    """Commas or spaces separate the fields, and a slash starts a comment."""
    cells = [
        cell[1:-1] if len(cell) > 1 and cell[0] == cell[-1] in "'\"" else cell
        for cell in _FIELD.findall(line)
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells
