"""The reader of a CGMES model's profiles, and a check for equipment that pypowsybl skipped."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.builder import IDLE, NetworkBuilder
from lavgrid.formats.tabular.archives import unpack
from lavgrid.wording import listed

MOST_BYTES = 1_000_000_000
"""The largest size of an unpacked model."""

NESTED_ARCHIVES = 2

_OBJECT = re.compile(rb"""<\w+:(\w+)\s+rdf:(?:ID|about)=["']([^"']*)""")
_HAS_TERMINAL = re.compile(rb"""Terminal\.ConductingEquipment\s+rdf:resource=["']([^"']*)""")
_IN_A_BOUNDARY = re.compile(
    rb"""(?:\.BaseVoltage|Terminal\.(?:Connectivity|Topological)Node)\s+rdf:resource=["']([^"']*)"""
)
_OUT_OF_SERVICE = re.compile(
    rb"""rdf:about=["']([^"']*)["']>(?:(?!rdf:about).){0,2000}?Equipment\.inService>\s*false""",
    re.S,
)
_DESCRIBES_THE_CIRCUIT = re.compile(
    "Terminal|Node|BaseVoltage|VoltageLevel|Substation|^Line$|Bay|TransformerEnd|TapChanger|^Sv"
    "|ShuntCompensator|RegulatingControl|GeneratingUnit|Island|FullModel|^DC"
)
_EARTHING = re.compile("PetersenCoil|GroundingImpedance|EarthFaultCompensator|Ground|SurgeArrester")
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
    """Count the connected equipment, and give `grid` a fault or remark for any not in `known`."""
    kinds = {name: kind for content in profiles.values() for name, kind in _objects(content)}
    read, account = {bare_id(name) for name in known}, grid.account
    idle = set(_references(profiles, _OUT_OF_SERVICE))
    for name in _references(profiles, _HAS_TERMINAL):
        kind = kinds.get(name, "piece of equipment that no profile defines")
        cause = f"this {kind} cannot be modelled, or a profile that it needs is missing"
        account.enter(kind, name, Fault(f"{name:.100}: {cause}"))
        if name not in read and not _PART_OF_A_BUS.fullmatch(kind):
            if _SWITCH.fullmatch(kind):
                account.remark("Switches that do not join two buses are left out", name)
            elif _EARTHING.fullmatch(kind):
                account.remark("Earthing carries no balanced current, and is left out", name)
            elif name in idle:
                account.remark(IDLE, name)
            else:
                continue
        account.strike_off(name)
    others = {*kinds.values()} - account.counts.keys()
    account.unused += sorted(kind for kind in others if not _DESCRIBES_THE_CIRCUIT.search(kind))


@contextmanager
def boundary_set_checked(profiles: Mapping[str, bytes]) -> Iterator[None]:
    """If reading in the block fails, and the profiles lack what a boundary set holds, say so."""
    try:
        yield
    except InputError as error:
        defined = {name for content in profiles.values() for name, _ in _objects(content)}
        if absent := [
            name for name in _references(profiles, _IN_A_BOUNDARY) if name not in defined
        ]:
            cause = (
                "the boundary set is missing, or is of another version: add its profiles, EQ_BD "
                f"and any TP_BD. No profile defines {listed([name[:100] for name in absent], 3)}"
            )
            raise InputError(Fault(cause), *error.faults) from None
        raise


def _references(profiles: Mapping[str, bytes], pattern: re.Pattern[bytes]) -> list[str]:
    found = (name for content in profiles.values() for name in pattern.findall(content))
    return list(dict.fromkeys(bare_id(name.decode(errors="replace")) for name in found))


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
            yield bare_id(name.decode(errors="replace")), kind.decode()


def bare_id(name: str) -> str:
    """An id without what RDF puts round it. Exporters write a space as + or as %20."""
    return unquote(name.split("#")[-1]).replace("+", " ").removeprefix("urn:uuid:").lstrip("_")
