"""The reader of network files, which picks the format by suffix, and the built-in networks."""

from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

from lavgrid.errors import Fault, InputError
from lavgrid.formats.account import remark
from lavgrid.formats.networks.inventory import NO_SWITCHES
from lavgrid.formats.networks.matpower.case import parse_matpower
from lavgrid.formats.networks.matpower.matfile import parse_matfile
from lavgrid.formats.networks.pandapower.network import parse_pandapower
from lavgrid.formats.networks.powsybl.files import (
    parse_jiidm,
    parse_raw,
    parse_ucte,
    parse_xiidm,
    read_cgmes,
)
from lavgrid.formats.tabular.text import FilePath, faults_in, read_text
from lavgrid.grid.network import Network

BUILT_IN = ("ieee14",)


def _as_text(parse: Callable[[str, bool], Network]) -> Callable[[Path, bool], Network]:
    return lambda path, node_breaker: parse(read_text(path), node_breaker)


def _without_switches(network: Network, node_breaker: bool) -> Network:
    if node_breaker:
        remark(NO_SWITCHES)
    return network


_READERS: dict[str, Callable[[Path, bool], Network]] = {
    ".m": lambda path, asked: _without_switches(parse_matpower(read_text(path)), asked),
    ".mat": lambda path, asked: _without_switches(parse_matfile(path.read_bytes()), asked),
    ".raw": _as_text(parse_raw),
    ".xiidm": _as_text(parse_xiidm),
    ".iidm": _as_text(parse_xiidm),
    ".xml": _as_text(parse_xiidm),
    ".jiidm": _as_text(parse_jiidm),
    ".uct": _as_text(parse_ucte),
    ".ucte": _as_text(parse_ucte),
    ".zip": read_cgmes,
    ".json": _as_text(parse_pandapower),
}
_OTHER_FORMATS = (".csv", ".xlsx", ".jsonl", ".py", ".p", ".dss", ".rawx", ".sav")


def read_network(source: FilePath, *, node_breaker: bool = False) -> Network:
    """Read a network from a file, or a built-in network by its name.

    Args:
        source: "ieee14", or a path. The suffix gives the format: MATPOWER (.m, .mat), PSS/E (.raw),
            XIIDM (.xiidm, .iidm, .xml), JIIDM (.jiidm), UCTE (.uct, .ucte), CGMES (.zip, or a
            folder) or pandapower (.json).
        node_breaker: Keep the model's switches, so that snapshots can name them. The buses are then
            its busbar sections, under their own ids.
    Returns:
        The network, in per unit. Only MATPOWER text gives it limits and ratings of its own.
    Raises:
        InputError: The file is missing or damaged, holds equipment that cannot be modelled, or
            needs an optional package that is not installed.
    """
    path = Path(source)
    if (name := str(source).lower()) in BUILT_IN and not path.is_file():
        text = (files("lavgrid.formats") / "builtin" / f"{name}.m").read_text("utf-8")
        return _without_switches(parse_matpower(text), node_breaker)
    with faults_in(source):
        if not path.exists():
            raise InputError(Fault(f"no such file or built-in network ({', '.join(BUILT_IN)})"))
        if (suffix := path.suffix.lower()) in _OTHER_FORMATS:
            cause = f"a network is not read from {suffix}, but from {', '.join(_READERS)}"
            raise InputError(Fault(cause))
        read = read_cgmes if path.is_dir() else _READERS.get(suffix, _READERS[".m"])
        return read(path, node_breaker)
