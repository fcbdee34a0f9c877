"""A worker's settings, and the TOML file that may hold them. See docs/reference/settings.md."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar, get_origin, get_type_hints

import msgspec
from msgspec import Meta, Struct

from lavgrid import Fault, InputError
from lavgrid._service import (
    EstimatorName,
    ModelName,
    PolicyName,
    PseudoRule,
    RefineRule,
    SolverName,
    ZeroInjectionRule,
    faults_in,
    read_text,
)
from lavstream.kafka.cluster import DEFAULT_PREFIX, REQUEST_SECONDS, Cluster, split_address

T = TypeVar("T")

StartName = Literal["earliest", "latest"]


class GridSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """One grid's files and options. Those named as in `Estimator` are passed on to it."""

    network: Annotated[str, Meta(min_length=1)]
    meters: Annotated[str, Meta(min_length=1)]
    model: ModelName = "auto"
    policy: PolicyName = "drop"
    solver: SolverName = "linprog"
    estimator: EstimatorName = "lav"
    zero_injection: ZeroInjectionRule = "off"
    exact_margins: bool = False
    contingencies: bool = False
    cache_dir: str = ""
    coordinates: str = ""
    flows: bool = False
    max_age: Annotated[float, Meta(ge=0, le=1e9)] = 0.0
    node_breaker: bool = False
    refine: RefineRule = "auto"
    lookback: Annotated[float, Meta(ge=0, le=1e9)] = 60.0
    max_sd: Annotated[float, Meta(gt=0)] = 0.02
    pseudo: PseudoRule = "off"


class Settings(Struct, frozen=True, forbid_unknown_fields=True):
    """A worker's settings: its grids by name, its broker, and its limits."""

    grids: Annotated[dict[str, GridSettings], Meta(min_length=1)]
    broker: str = "127.0.0.1:9092"
    prefix: str = DEFAULT_PREFIX
    group: str = ""
    http: str = "127.0.0.1:9480"
    drain_seconds: Annotated[float, Meta(ge=0, le=3600)] = 20.0
    threads: Annotated[int, Meta(ge=0, le=256)] = 0
    time_limit: Annotated[float, Meta(gt=0, le=3600)] = 120.0
    session_seconds: Annotated[float, Meta(ge=3, lt=REQUEST_SECONDS)] = 6.0
    """How long a killed worker keeps its partitions. By default Kafka allows no less than 6."""
    start: StartName = "earliest"
    """Where a group that has no offsets yet begins."""
    instance_id: Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]{0,249}\Z")] = ""
    """Kafka's `group.instance.id`. A worker that has one keeps its partitions over a restart."""
    binary: bool = False
    """Whether estimates and flags are published in the binary form."""
    archive: str = ""
    """The SQLite file of the page's history. Without one, a short history is kept in memory."""
    archive_days: Annotated[float, Meta(gt=0, le=1e6)] = 30.0
    archive_mb: Annotated[float, Meta(ge=1, le=1e9)] = 1000.0

    @property
    def cluster(self) -> Cluster:
        """The brokers and the topics' prefix. Raises InputError if either is malformed."""
        return Cluster(self.broker, self.prefix)

    @property
    def http_address(self) -> tuple[str, int]:
        """The host and port to serve on. Raises InputError if `http` is not HOST:PORT."""
        return split_address(self.http, "http")

    @property
    def consumer_group(self) -> str:
        """Workers share snapshots only if they serve the same grids: each skips all others."""
        return self.group or f"{self.prefix}.{'+'.join(sorted(self.grids))}"

    def grids_of(self, group: str) -> list[str]:
        """The grids that a group serves, if it has the name that `consumer_group` would give it."""
        grids = group.removeprefix(f"{self.prefix}.")
        return [] if grids == group else [grids, *grids.split("+")]


_CHOICES = [
    name
    for name, kind in (get_type_hints(GridSettings) | get_type_hints(Settings)).items()
    if get_origin(kind) is Literal
]


_TYPE_NAMES = {
    "float": "a number",
    "int": "a whole number",
    "str": "text",
    "bool": "true or false",
    "array": "a list",
    "object": "a table",
}
_TYPE = re.compile(rf"(?:(?<=Expected )|(?<=got ))`({'|'.join(_TYPE_NAMES)})`")


def make_settings(table: Mapping[str, Any]) -> Settings:
    """Check plain values, and convert them to settings.

    Args:
        table: The settings by name, as in the TOML file.
    Raises:
        InputError: A setting is unknown, missing or not allowed.
    """
    grids = table.get("grids")
    if isinstance(grids, dict):
        # One by one, because msgspec does not say under which key a fault lies.
        for name, grid in grids.items():
            if not name or not name.isprintable():
                raise InputError(Fault(f"{name!r} cannot name a grid", "grid"))
            _convert(grid, GridSettings, f"grids.{name}")
    settings = _convert(table, Settings, "")
    _ = settings.cluster, settings.http_address
    return settings


def read_settings(path: Path) -> Settings:
    """Read settings from a TOML file.

    Args:
        path: The file. Relative paths in it start from its own folder.
    Raises:
        InputError: It cannot be read, or a setting is unknown, missing or not allowed.
    """
    with faults_in(path):
        try:
            settings = make_settings(_folded(tomllib.loads(read_text(path))))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(Fault(f"this is not TOML: {error}")) from None

    def located(grid: GridSettings) -> GridSettings:
        network = path.parent / grid.network
        built_in = grid.network.isalnum() and not network.is_file()
        return msgspec.structs.replace(
            grid,
            network=grid.network if built_in else str(network),
            meters=str(path.parent / grid.meters),
            coordinates=grid.coordinates and str(path.parent / grid.coordinates),
            cache_dir=grid.cache_dir and str(path.parent / grid.cache_dir),
        )

    grids = {name: located(grid) for name, grid in settings.grids.items()}
    archive = settings.archive and str(path.parent / settings.archive)
    return msgspec.structs.replace(settings, grids=grids, archive=archive)


def override(settings: Settings, **values: object) -> Settings:
    """Return a copy of the settings with some values replaced.

    Args:
        settings: The settings to start from.
        values: New values by name. None changes nothing. A grid's setting is set for every grid.
    Raises:
        InputError: A value is not allowed.
    """
    if not settings.grids:  # A monitor may have none, though a file must.
        kinds = get_type_hints(Settings, include_extras=True)
        given = {k: _convert(v, kinds[k], k) for k, v in values.items() if v is not None}
        return msgspec.structs.replace(settings, **given)
    table = msgspec.to_builtins(settings)
    for name, value in values.items():
        if value is not None:
            of_grids = name in GridSettings.__struct_fields__
            for place in table["grids"].values() if of_grids else [table]:
                place[name] = value
    return make_settings(table)


def _folded(table: dict[str, Any]) -> dict[str, Any]:
    """Names and choices in lower case. A grid's name and a file's keep theirs."""
    folded: dict[str, Any] = {}
    for written, value in table.items():
        if (name := written.lower()) in folded:
            raise InputError(Fault("it is set twice", name))
        if name == "grids" and isinstance(value, dict):
            value = {grid: _folded(v) if isinstance(v, dict) else v for grid, v in value.items()}
        elif name in _CHOICES and isinstance(value, str):
            value = value.strip().lower()
        folded[name] = value
    return folded


def _convert(table: object, kind: type[T], place: str) -> T:
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        cause, *inner = re.split(r" - at `\$\.?(.*)`$", str(error))
        field = ".".join(filter(None, [place, *inner]))
        cause = _TYPE.sub(lambda name: _TYPE_NAMES[name[1]], cause)
        cause = cause.replace("Invalid enum value", "There is no choice")
        raise InputError(Fault(cause[0].lower() + cause[1:], field or None)) from None
