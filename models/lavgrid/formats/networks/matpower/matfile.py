"""The reader of MATPOWER cases saved as MAT-files."""

from dataclasses import dataclass, field

from lavgrid.errors import Fault, InputError
from lavgrid.formats.networks.matpower.case import network_of
from lavgrid.formats.networks.matpower.matlab.binary import read_matrices
from lavgrid.formats.networks.matpower.tables import case_in
from lavgrid.grid.network import Network
from lavgrid.numerics.arrays import Floats


@dataclass(frozen=True)
class _Saved:
    variables: dict[str, Floats | InputError]
    assigned_on: dict[str, int] = field(default_factory=dict)

    def matrix(self, name: str) -> Floats | None:
        if isinstance(value := self.variables.get(name), InputError):
            raise value
        return value

    def line(self, name: str, row: int) -> None:
        return None


def parse_matfile(content: bytes) -> Network:
    """The one case in a MAT-file: a struct of any name, or the tables as variables."""
    saved = _Saved(read_matrices(content))
    prefixes = [name[:-3] for name in saved.variables if name.split(".")[-1] == "bus"]
    if not prefixes:
        raise InputError(Fault("this is not a MATPOWER case: it has no table named bus"))
    if len(prefixes) > 1:
        tables = ", ".join(f"{prefix}bus" for prefix in prefixes)
        raise InputError(Fault(f"the file has several cases ({tables}): save one alone"))
    return network_of(case_in(saved, prefixes[0]))
