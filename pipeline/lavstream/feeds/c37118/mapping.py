"""Reading and writing the channel map, which ties PMU channels to meters and breakers."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from lavgrid import Fault, InputError
from lavgrid._service import Columns, FilePath, as_label, faults_in, read_text, write_rows

PHASES = ("a", "b", "c")

_NAMES = ("channel", "id", "phase", "branch", "bus", "closed_when")
_COLUMNS = Columns(
    required=_NAMES[:1],
    optional=_NAMES[1:],
    numeric=(),
    mistaken={
        **dict.fromkeys(("meter", "meterid", "name"), "id"),
        **dict.fromkeys(("line", "breaker"), "branch"),
        **dict.fromkeys(("end", "atbus"), "bus"),
        **dict.fromkeys(("closed", "invert", "inverted", "polarity"), "closed_when"),
    },
)
_LEVELS = {"1": True, "true": True, "0": False, "false": False}

_Rows = dict[int, dict[str, str]]


@dataclass(frozen=True)
class Breaker:
    """A breaker's digital channel, and the level at which the breaker is closed."""

    channel: str
    bus: str | None = None
    """The end of the branch that it opens; None if it stands for the whole branch."""
    closed_when: bool = True


@dataclass(frozen=True)
class ChannelMap:
    """Which channels measure which meters, and which give the state of which branches."""

    meters: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """For a meter's id, its channel, or those of its phases a, b and c."""
    branches: Mapping[str, tuple[Breaker, ...]] = field(default_factory=dict)
    """For a branch, its breakers, which are in series."""

    @property
    def channels(self) -> set[str]:
        of_breakers = {each.channel for breakers in self.branches.values() for each in breakers}
        return of_breakers.union(*self.meters.values())


def read_map(path: FilePath) -> ChannelMap:
    """Read a channel map.

    Args:
        path: A CSV file with the column channel, and id, phase, branch, bus or closed_when.
    Returns:
        The channels of each meter and the breakers of each branch.
    Raises:
        InputError: The file cannot be read or has faults. All are listed, with their lines.
    """
    with faults_in(path):
        table = _COLUMNS.read(read_text(path, _COLUMNS.fits))
        faults = list(table.faults)
        meters: dict[str, _Rows] = defaultdict(dict)
        branches: dict[str, _Rows] = defaultdict(dict)
        for line, row in table.records.items():
            for column in row.keys() & {"branch", "bus", "closed_when"}:
                row[column] = as_label(row[column])
            faults += (Fault(cause, column, line=line) for column, cause in _row_faults(row))
            if "id" in row:
                meters[row["id"]][line] = row
            if "branch" in row:
                branches[row["branch"]][line] = row
        faults += [*_meter_faults(meters), *_branch_faults(branches)]
        if faults or not table.records:
            faults.sort(key=lambda fault: fault.line or 0)
            raise InputError(*faults or [Fault("the map has no rows")])
    return ChannelMap(
        {name: _by_phase(rows) for name, rows in meters.items()},
        {name: tuple(map(_breaker, rows.values())) for name, rows in branches.items()},
    )


def write_map(mapping: ChannelMap, path: FilePath) -> None:
    """Write a channel map as the CSV that `read_map` reads.

    Args:
        mapping: The map to write.
        path: The file to create or replace.
    Raises:
        InputError: The file cannot be written.
    """
    rows: list[tuple[str | int | None, ...]] = [_NAMES]
    for name, channels in mapping.meters.items():
        phases = PHASES if channels[1:] else (None,)
        rows += ((c, name, p, None, None, None) for c, p in zip(channels, phases, strict=True))
    for name, breakers in mapping.branches.items():
        rows += ((b.channel, None, None, name, b.bus, int(b.closed_when)) for b in breakers)
    with faults_in(path):
        write_rows(rows, path)


def _phase(row: dict[str, str]) -> str:
    return row.get("phase", "").lower()


def _by_phase(rows: _Rows) -> tuple[str, ...]:
    return tuple(row["channel"] for row in sorted(rows.values(), key=_phase))


def _breaker(row: dict[str, str]) -> Breaker:
    return Breaker(row["channel"], row.get("bus"), _LEVELS[row.get("closed_when", "1").lower()])


def _row_faults(row: dict[str, str]) -> Iterator[tuple[str, str]]:
    if "channel" not in row:
        yield "channel", "it is empty"
    elif "." not in row["channel"]:
        yield "channel", f"{row['channel']!r:.60} is not of the form STATION.CHANNEL"
    if ("id" in row) == ("branch" in row):
        yield "id", "give either a meter's id or a branch"
        return
    for column, needed in (("phase", "id"), ("bus", "branch"), ("closed_when", "branch")):
        if column in row and needed not in row:
            yield column, f"it is only for a row that has the field {needed}"
    if _phase(row) not in ("", *PHASES):
        yield "phase", f"{row['phase']!r:.40} is not a, b or c"
    if row.get("closed_when", "1").lower() not in _LEVELS:
        yield "closed_when", f"{row['closed_when']!r:.40} is not 1 or 0"


def _meter_faults(meters: dict[str, _Rows]) -> Iterator[Fault]:
    for name, rows in meters.items():
        phases = sorted(map(_phase, rows.values()))
        channels = {row.get("channel") for row in rows.values()}
        if phases != [""] and not (tuple(phases) == PHASES and len(channels) == len(PHASES)):
            cause = f"meter {name!r:.60} needs one channel, or three with the phases a, b and c"
            yield Fault(cause, "phase" if any(phases) else "id", line=max(rows))


def _branch_faults(branches: dict[str, _Rows]) -> Iterator[Fault]:
    """Find branches with more than two ends, or written both as FROM-TO and as TO-FROM.

    The feed would treat two spellings as two branches, and the worker as one.
    """
    spellings: dict[tuple[str, ...], str] = {}
    for name, rows in branches.items():
        parts = name.split("-")
        if (first := spellings.setdefault((*sorted(parts[:2]), *parts[2:]), name)) != name:
            cause = f"{name!r:.60} is also written {first!r:.60}: keep to one"
            yield Fault(cause, "branch", line=min(rows))
        if len({row["bus"] for row in rows.values() if "bus" in row}) > 2:
            yield Fault(f"branch {name!r:.60} has more than two ends", "bus", line=max(rows))
