"""The fields of a snapshot in JSON, and the error messages for wrong ones."""

import json
import re
from collections.abc import Iterator
from difflib import get_close_matches
from itertools import islice
from typing import Annotated, Any, Final, Literal, TypeAlias

import msgspec

from lavgrid.errors import Fault, InputError, raise_if_any
from lavgrid.formats.tabular.columns import MISSPELLING_SIMILARITY

SCHEMA: Final = 1

MOST_FIELDS = 1000
"""A limit is needed because each unknown field is compared with ours, in case it is misspelt."""

MOST_FAULTS_IN_A_FIELD = 10
"""A sender who quotes one number quotes them all, and a rejection has to fit in a message."""

_UNORDERED = "expected an object of readings by meter id; a list needs meter_order"

_Reading: TypeAlias = float | tuple[float | None, float | None] | None
_Bus: TypeAlias = str | int | float


class WireTap(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    ratio: float | None = None
    shift_deg: float | None = None


class WireSnapshot(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    grid: Annotated[str, msgspec.Meta(min_length=1)]
    time: str | float
    values: dict[str, _Reading] | list[float | None]
    meter_order: str | None = None
    open: tuple[str, ...] | None = None
    closed: tuple[str, ...] | None = None
    open_ends: dict[str, _Bus] | None = None
    taps: dict[str, WireTap] | None = None
    shunts: dict[str, float] | None = None
    invalid: tuple[str | int, ...] | None = None
    id: str | int | None = None
    schema: Literal[1] | None = None
    uncertain: tuple[str, ...] | None = None
    caveats: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.values, list) and self.meter_order is None:
            raise ValueError(_UNORDERED)


_FIELDS = {field.name: field for field in msgspec.structs.fields(WireSnapshot)}
_EXPECTED = {
    "grid": "the grid's name",
    "time": "an RFC 3339 time or seconds since 1970",
    "values": "an object of readings by meter id",
    "meter_order": "the fingerprint of the meters' order",
    "open": 'a list of branch names, such as ["2-4"]',
    "closed": 'a list of branch names, such as ["2-4"]',
    "open_ends": "an object of buses by branch",
    "taps": "an object of settings by branch",
    "shunts": "an object of MVAr by bus",
    "uncertain": 'a list of branch or switch names, such as ["2-4"]',
    "invalid": "a list of meter ids",
    "caveats": "a list of sentences",
    "id": "a string or a whole number",
    "schema": f"{SCHEMA}, the only schema that this version reads",
}
_ENTRIES: dict[str, tuple[Any, str]] = {
    "values": (_Reading, "a number, [magnitude, angle] or null"),
    "open_ends": (_Bus, "a bus"),
    "taps": (WireTap, "an object with the numbers ratio, shift_deg or both"),
    "shunts": (float, "a number"),
}
_MEANT = {
    **{name: name for name in ("open", "closed", "taps", "shunts", "invalid")},
    **dict.fromkeys(("outages", "switching", "switches", "breakers", "tripped"), "open"),
    "openends": "open_ends",
}
"""Words which suggest that an unknown field was meant to affect the estimate, each with the field
that was probably meant."""
_UNRELATED = frozenset({"apps", "gaps", "maps", "oper", "stamps", "tags", "traps", "valid"})
"""Ordinary words that only resemble those in _MEANT."""
_BRANCH_NAMES = re.compile(r"[\w ,]+-[\w ,-]+")


def check_fields(document: Any) -> WireSnapshot:
    """The snapshot in parsed JSON, without the sender's own fields. Raises InputError."""
    if not isinstance(document, dict):
        raise InputError(Fault(f"expected one JSON object, got {_shown(document)}"))
    if len(document) > MOST_FIELDS:
        raise InputError(Fault(f"the snapshot has more than {MOST_FIELDS:,} fields"))
    # Under another schema, the other fields may mean something else.
    raise_if_any(_type_faults("schema", document.get("schema")))
    unordered = isinstance(document.get("values"), list) and document.get("meter_order") is None
    known: dict[str, Any] = {}
    faults: list[Fault] = []
    for name, field in _FIELDS.items():
        if name == "values" and unordered:
            faults.append(Fault(_UNORDERED, name))
        elif name in document:
            try:
                known[name] = msgspec.convert(document[name], field.type)
            except msgspec.ValidationError:
                faults.extend(islice(_type_faults(name, document[name]), MOST_FAULTS_IN_A_FIELD))
        elif field.required:
            faults.append(Fault(f"it is missing; give {_EXPECTED[name]}", name))
    faults.extend(islice(_misspellings(document), MOST_FAULTS_IN_A_FIELD))
    raise_if_any(faults)
    return WireSnapshot(**known)


def _type_faults(name: str, value: Any) -> Iterator[Fault]:
    if name in _ENTRIES and isinstance(value, dict):
        kind, expected = _ENTRIES[name]
        for key, entry in value.items():
            if not _fits(entry, kind):
                place = f"{name}.{repr(key)[1:-1]:.60}"
                yield Fault(f"expected {expected}, got {_shown(entry)}", place)
    elif name == "values" and isinstance(value, list):
        for index, entry in enumerate(value):
            if not _fits(entry, float | None):
                yield Fault(f"expected a number or null, got {_shown(entry)}", f"values[{index}]")
    elif not _fits(value, _FIELDS[name].type):
        yield Fault(f"expected {_EXPECTED[name]}, got {_shown(value)}", name)


def _fits(value: Any, kind: Any) -> bool:
    try:
        msgspec.convert(value, kind)
    except msgspec.ValidationError:
        return False
    return True


def _misspellings(document: dict[str, Any]) -> Iterator[Fault]:
    for name, value in document.items():
        # A number or a boolean names no branch, bus or meter.
        if name in _FIELDS or not isinstance(value, list | dict | str):
            continue
        words = [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", name[:60])]
        # Under a longer name, such as opened_at, text is the sender's own unless it names a branch.
        if len(words) > 1 and isinstance(value, str) and not _BRANCH_NAMES.fullmatch(value):
            continue
        for word in ["".join(words), *words]:
            close = get_close_matches(word, list(_MEANT), 1, MISSPELLING_SIMILARITY)
            if close and word not in _UNRELATED:
                cause = f"{name!r:.60} is not a field of a snapshot; is {_MEANT[close[0]]!r} meant?"
                yield Fault(cause)
                break


def _shown(value: Any) -> str:
    """The start of a value as JSON, at a cost that does not grow with its size or depth."""
    return "".join(islice(json.JSONEncoder().iterencode(value), 40))[:40]
