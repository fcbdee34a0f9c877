"""Encodes a worker's messages as JSON or in the binary form, and decodes either.

docs/reference/binary.md defines the binary form. Reports and rejections are always JSON.
"""

import zlib
from collections.abc import Callable, Sized
from typing import Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from lavgrid import Fault, InputError
from lavgrid._service import MOST_BYTES, MOST_ITEMS
from lavgrid._service import binary_message as binary
from lavstream.messages import EstimateMessage, FlagsMessage, Message, NumberList, encode

M = TypeVar("M", bound=Message)

LONG_LIST = 64
"""A shorter list of names costs less to encode again than to remember, or to compress."""

IN_DOUBLE_PRECISION = ("vm_pu", "va_deg")
"""Readers compute flows from these, and a branch of low impedance magnifies their rounding."""

_Part = TypeVar("_Part", bound=msgspec.Struct)


class ResultEncoder:
    """Encodes messages, and reuses the bytes of each long list of names that has not changed.

    Args:
        as_binary: Whether estimates and flags take the binary form.
    """

    def __init__(self, as_binary: bool = False) -> None:
        self._as_binary = as_binary
        self._last: dict[tuple[str, str], tuple[object, bytes]] = {}
        """By grid and field, the last long list and its bytes."""

    def encode(self, message: Message) -> bytes:
        """Encode one message. Its lists must not be changed afterwards."""
        if not isinstance(message, EstimateMessage | FlagsMessage):
            return encode(message)
        sections: list[binary.Section] = []
        head = encode(self._prepared(message.grid, message, "", sections))
        return binary.join_message(head, sections) if self._as_binary else head

    def _prepared(self, grid: str, part: _Part, path: str, sections: list[binary.Section]) -> _Part:
        """The part with its long lists already encoded, or emptied into `sections`."""
        changes: dict[str, object] = {}
        for name in part.__struct_fields__:
            value, field = getattr(part, name), path + name
            if name == "flows" and value:
                changes[name] = self._prepared(grid, value, f"{field}.", sections)
            elif isinstance(value, NumberList) and self._as_binary:
                kind = binary.DOUBLES if field in IN_DOUBLE_PRECISION else binary.SINGLES
                sections.append(binary.Section.of_array(field, kind, np.asarray(value)))
                changes[name] = ()
            elif isinstance(value, tuple | dict) and len(value) >= LONG_LIST:
                if self._as_binary:
                    data = self._remembered((grid, field), value, _deflated)
                    sections.append(binary.Section(field, binary.DEFLATED, data))
                    changes[name] = type(value)()
                else:
                    changes[name] = msgspec.Raw(self._remembered((grid, field), value, encode))
        return replace(part, **changes)

    def _remembered(
        self, key: tuple[str, str], value: Sized, make: Callable[[object], bytes]
    ) -> bytes:
        before, data = self._last.get(key, (None, b""))
        if value is not before and value != before:
            data = make(value)
        self._last[key] = value, data
        return data


def _deflated(value: object) -> bytes:
    return zlib.compress(encode(value))


def decode_result(payload: bytes, kind: type[M]) -> M:
    """Decode a message that is in either form.

    Args:
        payload: JSON, or one binary message.
        kind: The message's class.
    Raises:
        ValueError: It is damaged or too large, or does not fit the class.
    """
    try:
        if binary.is_binary(payload):
            return msgspec.convert(_document(payload), kind)
        return msgspec.json.decode(payload, type=kind)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None


def _document(payload: bytes) -> Any:
    """What the same message in JSON would have been parsed into."""
    head, sections = binary.split_message(payload)
    budget = _Budget()
    document = budget.parse(head, "json")
    for section in sections:
        *outer, name = section.field.split(".")
        place = document
        for step in outer:
            place = place.get(step) if isinstance(place, dict) else None
        if not isinstance(place, dict) or place.get(name) not in ([], {}):
            raise InputError(Fault("it has a section, and is not empty in the JSON", section.field))
        place[name] = budget.read(section)
    return document


class _Budget:
    """Holds all the parts of one message together to the limits of a snapshot."""

    def __init__(self) -> None:
        self._bytes, self._items = MOST_BYTES, MOST_ITEMS

    def read(self, section: binary.Section) -> object:
        if section.kind == binary.DEFLATED:
            return self.parse(section.inflated(self._bytes), section.field)
        if section.kind == binary.CORRECTIONS:
            raise InputError(Fault("only a snapshot has sections of the type c", section.field))
        self._spend(len(numbers := section.array()), section.field)
        listed = numbers.tolist()
        for place in np.flatnonzero(~np.isfinite(numbers)).tolist():
            listed[place] = None
        return listed

    def parse(self, text: bytes, field: str) -> Any:
        self._bytes -= len(text)
        self._spend(sum(map(text.count, b",[{")), field)
        try:
            return msgspec.json.decode(text)
        except (msgspec.DecodeError, UnicodeError) as error:
            raise InputError(Fault(str(error), field)) from None

    def _spend(self, items: int, field: str) -> None:
        self._items -= items
        if self._items < 0:
            raise InputError(Fault(f"the message has more than {MOST_ITEMS:,} items", field))
