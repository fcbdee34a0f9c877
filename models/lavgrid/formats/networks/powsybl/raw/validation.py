"""The faults of a RAW file's elements, found here so that each is reported with its line."""

from collections.abc import Iterator, Mapping

from lavgrid.errors import Fault
from lavgrid.formats.networks.powsybl.raw import layouts
from lavgrid.formats.networks.powsybl.raw.records import RawFile, Record

LARGEST_BUS = 999_997
PAIRS = ("1-2", "2-3", "3-1")


def bus_faults(file: RawFile) -> Iterator[Fault]:
    """Buses that are defined wrongly, and references to buses that are not defined."""
    known: dict[float, int] = {}
    for bus in file.sections["bus"]:
        if (first := known.setdefault(bus["I"], bus.line)) != bus.line:
            yield Fault(f"{bus.label} is there twice, first on line {first}", "I", line=bus.line)
        if bus["I"] > LARGEST_BUS:
            yield Fault(f"a bus number is at most {LARGEST_BUS}", "I", line=bus.line)
        if bus["BASKV"] < 0:
            yield Fault(f"{bus['BASKV']:g} kV is not a nominal voltage", "BASKV", line=bus.line)
    for records in file.sections.values():
        for part in (part for record in records for part in (record, *record.parts)):
            for name in layouts.BUS_NUMBERS:
                optional = name == "K" or part.kind == "FACTS device"
                number = part.numbers.get(name)
                if number is not None and number not in known and (number or not optional):
                    yield Fault(f"there is no bus {number:.0f}", name, line=part.line)


def transformer_faults(record: Record, base_mva: float, kv: Mapping[int, float]) -> Iterator[Fault]:
    """Numbers from which no equivalent circuit follows. `kv` has the buses' nominal voltages."""
    impedances, *windings = record.parts

    def fault(part: Record, name: str, cause: str) -> Fault:
        return Fault(f"{record.label}: {cause}", name, line=part.line)

    for pair in PAIRS if record["K"] else PAIRS[:1]:
        base, reactance = f"SBASE{pair}", impedances[f"X{pair}"]
        mva = impedances[base]
        if not reactance:
            yield fault(impedances, f"X{pair}", "a transformer needs a reactance")
        if (record["CZ"] > 1 or record["CM"] > 1) and impedances.named[base] and mva <= 0:
            yield fault(impedances, base, "the winding's base power must be positive")
        elif record["CZ"] == 3 and impedances[f"R{pair}"] > 1e6 * (mva or base_mva) * reactance:
            yield fault(impedances, f"R{pair}", "the load loss exceeds the impedance")
    for bus, winding in zip(record.buses, windings, strict=True):
        if winding.named["WINDV"] and winding["WINDV"] <= 0:
            yield fault(winding, "WINDV", "the winding's voltage must be positive")
        by_rating = record["CW"] == 3 or (record["CM"] == 2 and winding is windings[0])
        if not kv[bus] and (record["CW"] == 2 or (by_rating and winding["NOMV"])):
            yield fault(winding, "WINDV", f"it is given in kV, but bus {bus} has no BASKV")
