"""The objects of some classes in a CGMES model's profiles, which pypowsybl does not hand over."""

import io
from collections import defaultdict
from collections.abc import Mapping
from xml.etree import ElementTree

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.powsybl.cgmes import bare_id

_RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"


def objects_of(profiles: Mapping[str, bytes], kind: str) -> dict[str, dict[str, str]]:
    """Gather the objects of one class from all profiles.

    Args:
        profiles: The XML of each, by file name.
        kind: The class, such as "Analog".
    Returns:
        By id, each object's properties under their short names, such as "unitSymbol". A reference
        is the id that it points at, and an enumeration's value is like "UnitSymbol.W".
    Raises:
        InputError: A profile that names the class is not well-formed XML.
    """
    found: dict[str, dict[str, str]] = defaultdict(dict)
    for name, content in profiles.items():
        if kind.encode() not in content:
            continue
        if b"<!DOCTYPE" in content:
            raise InputError(Fault(f"{name:.100}: a CGMES profile has no DOCTYPE"))
        try:
            for _, element in ElementTree.iterparse(io.BytesIO(content)):
                if (own := element.get(f"{_RDF}ID") or element.get(f"{_RDF}about")) is None:
                    continue
                if element.tag.endswith("}" + kind):
                    found[bare_id(own)] |= dict(map(_property, element))
                element.clear()
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(Fault(f"{name:.100}: this is not XML: {error}")) from None
    return dict(found)


def _property(element: ElementTree.Element) -> tuple[str, str]:
    resource = element.get(f"{_RDF}resource")
    value = (element.text or "").strip() if resource is None else bare_id(resource)
    return element.tag.rpartition(".")[2], value
