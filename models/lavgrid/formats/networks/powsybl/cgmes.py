"""The reader of a CGMES model's profiles, and a check for equipment that pypowsybl skipped."""

import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from urllib.parse import unquote

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import NetworkBuilder
from lavgrid.formats.tabular.archives import unpack

MOST_BYTES = 1_000_000_000
"""The largest size of an unpacked model."""

NESTED_ARCHIVES = 2

_OBJECT = re.compile(rb"""<\w+:(\w+)\s+rdf:(?:ID|about)=["']([^"']*)""")
_HAS_TERMINAL = re.compile(rb"""Terminal\.ConductingEquipment\s+rdf:resource=["']([^"']*)""")
_PART_OF_A_BUS = re.compile("BusbarSection|Junction|EquivalentInjection")
_SWITCH = re.compile(r"\w*(Switch|Breaker|Disconnector)|Jumper|Fuse")
"""pypowsybl drops a switch whose two ends lie in one topological node."""


def read_profiles(path: Path) -> dict[str, bytes]:
    """Read the XML profiles in a zip archive or a folder, where each may be zipped again."""
    profiles: dict[str, bytes] = {}
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix.lower() in (".xml", ".zip"):
            _gather(profiles, file.name, file.read_bytes(), NESTED_ARCHIVES)
    if not profiles:
        raise InputError(Fault("there are no CGMES profiles (.xml) in it"))
    return profiles


def account_for(
    profiles: Mapping[str, bytes], known: Collection[str], grid: NetworkBuilder
) -> None:
    """Give `grid` a fault or warning for each connected piece of equipment not in `known`."""
    kinds = {name: kind for content in profiles.values() for name, kind in _objects(content)}
    read = {_bare(name) for name in known}
    connected = (name for content in profiles.values() for name in _HAS_TERMINAL.findall(content))
    for name in dict.fromkeys(_bare(name.decode(errors="replace")) for name in connected):
        kind = kinds.get(name, "piece of equipment that no profile defines")
        if name in read or _PART_OF_A_BUS.fullmatch(kind):
            continue
        if _SWITCH.fullmatch(kind):
            grid.remark("Switches that do not join two buses are left out", name)
        else:
            cause = f"this {kind} cannot be modelled, or a profile that it needs is missing"
            grid.faults.append(Fault(f"{name:.100}: {cause}"))


def _gather(profiles: dict[str, bytes], name: str, content: bytes, depth: int) -> None:
    if name.startswith("."):  # As macOS adds for each file that it zips.
        return
    if name.lower().endswith(".xml"):
        if profiles.setdefault(name, content) != content:
            raise InputError(Fault(f"two different profiles are named {name!r:.80}"))
    elif name.lower().endswith(".zip") and depth:
        room = MOST_BYTES - sum(map(len, profiles.values()))
        for member, inner in unpack(content, room).items():
            _gather(profiles, member.split("/")[-1], inner, depth - 1)


def _objects(content: bytes) -> Iterator[tuple[str, str]]:
    """Later profiles may refer to an object by the name of a class above its own."""
    for kind, name in _OBJECT.findall(content):
        if not kind.endswith(b"Equipment"):
            yield _bare(name.decode(errors="replace")), kind.decode()


def _bare(name: str) -> str:
    """An id without what RDF puts round it. Exporters write a space as + or as %20."""
    return unquote(name.split("#")[-1]).replace("+", " ").removeprefix("urn:uuid:").lstrip("_")
