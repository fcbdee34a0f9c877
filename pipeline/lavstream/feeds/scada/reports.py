"""One report of one point by an outstation, in a form that is the same for every protocol."""

from typing import Literal, NamedTuple


class Report(NamedTuple):
    station: int
    point: str
    """Its address within the station, as the point map spells it."""
    form: Literal["analog", "single", "double", "step"]
    value: float | None
    """1 for on and 0 for off. None for a double point that is neither, or a tap in transit."""
    flaws: tuple[str, ...] = ()
    """The names of the quality bits that make the value unusable."""
    substituted: bool = False
    """An operator has entered the value."""
    is_event: bool = False
    """It tells of a change, and may have waited in a buffer. Otherwise it is the current value."""
    tag: float | None = None
    """Its valid time tag, in seconds since 1970 as though the station kept UTC."""
    tag_span: float | None = None
    """The seconds after which the tag starts from 0 again, if it has no date."""
