"""Readers of PSS/E RAW, XIIDM, JIIDM, UCTE and CGMES files, through pypowsybl.

pypowsybl is given a file's content and never its path, or it would read other files next to it.
"""

import re
from pathlib import Path

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.powsybl import contents
from lavgrid.formats.networks.powsybl.cgmes import account_for, boundary_set_checked, read_profiles
from lavgrid.formats.networks.powsybl.elements import Elements
from lavgrid.formats.networks.powsybl.library import powsybl
from lavgrid.formats.networks.powsybl.node_breaker import name_nodes
from lavgrid.formats.networks.powsybl.raw.elements import RawElements
from lavgrid.formats.networks.powsybl.raw.records import RawFile
from lavgrid.formats.tabular.archives import pack
from lavgrid.grid.network import Network

BASE_MVA = 100.0
"""XIIDM, UCTE and CGMES are in ohms, and name no base."""


def parse_raw(text: str, node_breaker: bool = False) -> Network:
    text = text.replace("\xa0", " ")  # As in a case copied from a web page.
    file = RawFile(text)
    with powsybl("PSS/E RAW") as networks:
        return RawElements(networks, file, node_breaker).read().network()


def parse_xiidm(text: str, node_breaker: bool = False) -> Network:
    if "<rdf:RDF" in text:
        cause = "this is one profile of a CGMES model: give the folder or zip that holds them all"
        raise InputError(Fault(cause))
    if "<!DOCTYPE" in text:
        raise InputError(Fault("an XIIDM file has no DOCTYPE"))
    # The text is decoded already, so the encoding that it declares no longer holds.
    text = re.sub(r"\A\s*<\?xml[^>]*>", "", text)
    return _parse(text, "XIIDM", contents.in_xiidm(text), Elements, node_breaker)


def parse_jiidm(text: str, node_breaker: bool = False) -> Network:
    return _parse(text, "JIIDM", contents.in_jiidm(text), Elements, node_breaker)


def parse_ucte(text: str, node_breaker: bool = False) -> Network:
    # Its columns have fixed widths, which pypowsybl would count in bytes.
    text = re.sub(r"[^\0-\x7f]", "?", text.replace("\xa0", " ")).lstrip("\n")
    return _parse(text, "UCTE", list(contents.in_ucte(text)), _UcteElements, node_breaker)


class _UcteElements(Elements):
    def name_buses(self) -> None:
        """A node's code is padded with spaces, which no table's cell keeps."""
        for bus in self.grid.buses.values():
            bus.id = bus.id.strip()


def _parse(
    text: str, name: str, entries: list[contents.Entry], reader: type[Elements], node_breaker: bool
) -> Network:
    with powsybl(name) as networks:
        source = networks.load_from_string(
            "network." + {"UCTE": "uct"}.get(name, name.lower()), text
        )
        grid = reader(source, BASE_MVA, node_breaker).read()
        contents.account_for(entries, source, grid.account)
        return grid.network()


def read_cgmes(path: Path, node_breaker: bool = False) -> Network:
    profiles = read_profiles(path)
    with boundary_set_checked(profiles), powsybl("CGMES") as networks:
        source = networks.load_from_binary_buffers([pack(profiles)])
        grid = Elements(source, BASE_MVA, node_breaker).read()
        if node_breaker:
            name_nodes(grid, source, profiles)
        account_for(
            profiles, [*source.get_identifiables().index, *source.get_aliases().alias], grid
        )
        return grid.network()
