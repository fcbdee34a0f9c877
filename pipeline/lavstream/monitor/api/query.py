"""What a browser may ask for."""

from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from lavstream.monitor.history.archive import Seek

Time = Annotated[datetime, Meta(tz=True)]


class Query(Struct, frozen=True):
    """A grid and a time, a page of one table, and an element to show in detail."""

    grid: str = ""
    table: str = "meters"
    text: str = ""
    mark: str = ""
    sort: str = ""
    descending: bool = False
    start: int = 0
    chosen_table: str = ""
    chosen: str = ""
    at: Time | None = None
    """None for the latest frame. `seek` says on which side of this time to look."""
    seek: Seek = "at"
    end: Time | None = None
    """Where the period of the slider and the trend ends. By default, at the latest frame."""
    span: Annotated[int, Meta(ge=-1, le=10**9)] = 0
    """That period's length in seconds. 0 is a number of frames, and -1 the whole history."""
    health: bool = False
    """Whether the health tab is open."""
    export: Literal["table", "trend", "events", "health"] = "table"
    format: Literal["csv", "xlsx"] = "csv"


class Acknowledgement(Struct, frozen=True):
    """The body of the page's only write."""

    grid: str
    events: Annotated[list[str], Meta(max_length=1000)]
