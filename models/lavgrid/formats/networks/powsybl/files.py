"""Readers of PSS/E RAW, XIIDM and CGMES files, through pypowsybl.

pypowsybl is given a file's content and never its path, or it would read other files next to it.
"""

import re
from pathlib import Path

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.powsybl.cgmes import account_for, read_profiles
from lavgrid.formats.networks.powsybl.elements import Elements
from lavgrid.formats.networks.powsybl.library import powsybl
from lavgrid.formats.networks.powsybl.raw.elements import RawElements
from lavgrid.formats.networks.powsybl.raw.records import RawFile
from lavgrid.formats.tabular.archives import pack
from lavgrid.grid.network import Network

BASE_MVA = 100.0
"""XIIDM and CGMES are in ohms, and name no base."""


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
    with powsybl("XIIDM") as networks:
        source = networks.load_from_string("network.xiidm", text)
        return Elements(source, BASE_MVA, node_breaker).read().network()


def read_cgmes(path: Path, node_breaker: bool = False) -> Network:
    profiles = read_profiles(path)
    with powsybl("CGMES") as networks:
        source = networks.load_from_binary_buffers([pack(profiles)])
        grid = Elements(source, BASE_MVA, node_breaker).read()
        account_for(
            profiles, [*source.get_identifiables().index, *source.get_aliases().alias], grid
        )
        return grid.network()
