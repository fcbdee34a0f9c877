"""Reprs that stay short however large the grid is."""

import reprlib
from dataclasses import MISSING, fields
from datetime import datetime
from typing import Any

MOST_ITEMS = 4
LONGEST_FIELD = 160


class _Short(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxtuple = self.maxlist = self.maxdict = MOST_ITEMS
        self.maxstring = self.maxother = LONGEST_FIELD

    def repr_instance(self, value: Any, level: int) -> str:
        if getattr(value, "ndim", 0):
            return f"<array of {' x '.join(map(str, value.shape))}>"
        if isinstance(value, float):
            return f"{value:.6g}"
        return (
            value.isoformat()
            if isinstance(value, datetime)
            else super().repr_instance(value, level)
        )


def short_repr(self: Any) -> str:
    """A dataclass's `__repr__` that shortens long fields, and omits empty and default ones."""
    parts = []
    for field in fields(self):
        value = getattr(self, field.name)
        is_plural = isinstance(value, tuple | list | dict)
        is_default = field.default is not MISSING and value is field.default
        if field.repr and not is_default and not (is_plural and not value):
            text = _Short().repr(value)
            if is_plural and len(text) > LONGEST_FIELD:
                text = f"<{len(value)} item{'s' * (len(value) != 1)}>"
            parts.append(f"{field.name}={text}")
    return f"{type(self).__name__}({', '.join(parts)})"
