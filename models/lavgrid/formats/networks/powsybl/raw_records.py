"""The records of a PSS/E RAW file, read to catch the kinds that pypowsybl silently skips."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from lavgrid.errors import Fault, InputError, raise_if_any

_FIRST = ["bus", "load", "shunt", "generator", "branch"]
_REST = """transformer area dc vsc correction multi_terminal grouping zone transfer owner facts
    switched_shunt gne induction"""
_SECTIONS = {
    32: [*_FIRST, *_REST.split()],
    33: [*_FIRST, *_REST.split()],
    35: ["system", *_FIRST, "switch", *_REST.split()],
}
_NOT_MODELLED = {
    "multi_terminal": "a multi-terminal DC line",
    "gne": "a GNE device",
    "induction": "an induction machine",
}
_FIELD = re.compile(r"""\s*('[^']*'|"[^"]*"|[^\s,/]*)\s*(?:,|(?=/).*)?""")
_BUS_FIELDS = {"load": "I", "shunt": "I", "generator": "I", "switched_shunt": "I"}
_BUS_FIELDS |= {"branch": "IJ", "switch": "IJ", "transformer": "IJK"}


class _Record(NamedTuple):
    line: int
    fields: list[str]

    def text(self, place: int) -> str:
        return self.fields[place] if place < len(self.fields) else ""

    def number(self, place: int, default: float = 0.0) -> float:
        try:
            if math.isfinite(number := float(self.text(place) or default)):
                return number
        except ValueError:
            pass
        cause = f"{self.text(place)!r:.40} is not a number"
        raise InputError(Fault(cause, str(place + 1), line=self.line))

    def bus(self, place: int) -> str:
        return f"{abs(self.number(place)):.0f}"


class RawFile:
    """The records of a file by section. Raises InputError for those that cannot be modelled."""

    def __init__(self, text: str) -> None:
        lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line[:2] != "@!"]
        head = _record(*lines[0]) if lines else _Record(1, [])
        self.base_mva, self.version = head.number(1, 100.0), int(head.number(2))
        if self.version not in _SECTIONS:
            cause = f"only versions 32, 33 and 35 of RAW can be read, not {self.version or 'older'}"
            raise InputError(Fault(f"{cause}: save the case in one of them", "REV", line=head.line))
        if not self.base_mva > 0:
            raise InputError(Fault("the base power must be positive", "SBASE", line=head.line))
        self.sections: dict[str, list[_Record]] = defaultdict(list)
        names = iter(_SECTIONS[self.version])
        section = next(names)
        for record in (_record(number, line) for number, line in lines[3:] if line.strip()):
            if record.fields == ["Q"]:
                break
            if record.fields == ["0"]:
                section = next(names, "substation")
            elif record.fields:
                self.sections[section].append(record)
        else:
            if section in _SECTIONS[self.version][:-2]:
                raise InputError(Fault(f"the file breaks off in its {section} data"))
        raise_if_any([*self._not_modelled(), *self._at_no_bus()])

    def switched_shunts(self) -> Iterator[tuple[str, float]]:
        """The bus and the present MVAr of each switched shunt in service."""
        status, present = (4, 11) if self.version == 35 else (3, 9)
        for record in self.sections["switched_shunt"]:
            if record.number(status, 1):
                yield record.bus(0), record.number(present)

    def _transformers(self) -> Iterator[list[_Record]]:
        records = iter(self.sections["transformer"])
        for first in records:
            yield [first, *islice(records, 4 if first.number(2) else 3)]

    def _at_no_bus(self) -> Iterator[Fault]:
        known = {record.bus(0) for record in self.sections["bus"]}
        sections = self.sections | {"transformer": [first for first, *_ in self._transformers()]}
        for section, fields in _BUS_FIELDS.items():
            for record in sections[section]:
                for place, field in enumerate(fields):
                    if (bus := record.bus(place)) not in known and (field, bus) != ("K", "0"):
                        yield Fault(f"there is no bus {bus:.20}", field, line=record.line)

    def _not_modelled(self) -> Iterator[Fault]:
        for section, what in _NOT_MODELLED.items():
            for record in self.sections[section][:1]:
                yield Fault(f"{what} ({record.text(0)}) cannot be modelled", line=record.line)
        for record in self.sections["facts"]:
            if record.number(2) and record.number(3, 1):
                cause = f"a series FACTS device ({record.text(0)}) cannot be modelled"
                yield Fault(cause, line=record.line)
        for first, *rest in self._transformers():
            for winding in rest[1:]:
                if winding.number(23 if self.version == 35 else 13) and first.number(11, 1):
                    cause = (
                        f"transformer {first.bus(0)}-{first.bus(1)} has an impedance correction "
                        "table, which cannot be modelled: correct its impedance, and put 0 here"
                    )
                    yield Fault(cause, "TAB", line=winding.line)


def _record(number: int, line: str) -> _Record:
    """Commas or spaces separate the fields, and a slash starts a comment."""
    fields = [field.strip("'\"").strip() for field in _FIELD.findall(line)]
    while fields and not fields[-1]:
        fields.pop()
    return _Record(number, fields)
