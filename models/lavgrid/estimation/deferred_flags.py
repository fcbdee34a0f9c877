"""Flags whose leverage points and critical meters are found only if somebody reads them."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any

from lavgrid.results import Flags

Lists = Callable[[], tuple[tuple[str, ...], ...]]
"""Gives the ids of the leverage points and then those of the critical meters. More may follow."""

_AT_HAND = {field.name for field in fields(Flags)} - {"leverage", "critical"}


class _DeferredFlags(Flags):
    """Holds `Lists` in place of `leverage`, and becomes plain `Flags` once that is needed.

    Comparing, copying, printing and pickling all ask for an attribute that is not at hand.
    """

    def __getattribute__(self, name: str) -> Any:
        if name not in _AT_HAND:
            values = object.__getattribute__(self, "__dict__")
            if callable(lists := values["leverage"]):
                leverage, critical, *_ = lists()
                values.update(critical=critical, leverage=leverage)
            object.__setattr__(self, "__class__", Flags)
        return object.__getattribute__(self, name)


def deferred(flags: Flags, lists: Lists) -> Flags:
    """The same flags with a current analysis, for which `lists` is called when it is first read."""
    changed: dict[str, Any] = {"analysis": "current", "leverage": lists}
    return _DeferredFlags(**vars(flags) | changed)
