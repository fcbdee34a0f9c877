"""The part of a RAW file that pypowsybl converts, written again in the one form that it reads well.

That is version 33 with every field filled in. Each element's id is its line in the user's file, by
which its record is found again. pypowsybl never sees a name, a substation or a control's target,
over which it would refuse a case or drop an element.
"""

from collections.abc import Iterable, Iterator, Mapping

from lavgrid.formats.networks.powsybl.raw.records import Record
from lavgrid.formats.networks.powsybl.raw.validation import PAIRS

SECTIONS = ("bus", "load", "fixed shunt", "generator", "branch", "transformer")
MOST_TAPS = 9999


def bus_branch_text(base_mva: float, records: Iterable[Record]) -> str:
    """Write the records, which are of the kinds in `SECTIONS`, as a RAW file."""
    records = list(records)
    # pypowsybl takes a bus without a nominal voltage for one of 1 kV.
    kv = {record.buses[0]: record["BASKV"] or 1.0 for record in records if record.kind == "bus"}
    rows: list[list[object]] = [[0, base_mva, 33, 0, 0, 50.0], ["title"], ["title"]]
    for section in SECTIONS:
        for record in (record for record in records if record.kind == section):
            if section == "transformer":
                rows.extend(_transformer(record, base_mva, kv))
            else:
                rows.append(_row(record, kv))
        rows.append([0])
    return "".join(",".join(map(str, row)) + "\n" for row in rows) + "Q\n"


def drawn(load: Record, vm_pu: float = 1.0) -> complex:
    """The MVA that a load draws at a voltage, less its distributed generation."""
    power = load.pair("PL", "QL") + load.pair("IP", "IQ") * vm_pu
    power += load.pair("YP", "YQ").conjugate() * vm_pu**2
    return power - load.pair("DGENP", "DGENQ") if load["DGENF"] else power


def _row(record: Record, kv: Mapping[int, float]) -> list[object]:
    start, status = [*record.buses, f"'{record.line}'"], int(record["STAT"])
    if record.kind == "bus":
        return [start[0], "'B'", kv[record.buses[0]], int(record["IDE"]), 1, 1, 1, 1.0, 0.0]
    if record.kind == "load":
        return [*start, status, 1, 1, drawn(record).real, drawn(record).imag, 0, 0, 0, 0, 1, 1]
    if record.kind == "fixed shunt":
        return [*start, status, record["GL"], record["BL"]]
    if record.kind == "generator":
        limits = sorted([record["QT"], record["QB"]], reverse=True)
        held = int(record["IREG"]) if record["IREG"] in kv else 0
        control = [*limits, record["VS"] if record["VS"] > 0 else 1.0, held]
        rest = [100, 0, 1, 0, 0, 1, status, 100, 9999, -9999, 1, 1]
        return [*start, record["PG"], record["QG"], *control, *rest]
    series = [record[name] for name in ("R", "X", "B")]
    grounds = [record[name] for name in ("GI", "BI", "GJ", "BJ")]
    return [*start, *series, 0, 0, 0, *grounds, status, 1, 0, 1, 1]


def _transformer(
    record: Record, base_mva: float, kv: Mapping[int, float]
) -> Iterator[list[object]]:
    impedances, *windings = record.parts
    codes = [int(record[name]) for name in ("CW", "CZ", "CM")]
    start = [*[*record.buses, 0][:3], f"'{record.line}'"]
    yield [*start, *codes, record["MAG1"], record["MAG2"], 2, "'T'", int(record["STAT"]), 1, 1]
    between: list[object] = []
    for pair in PAIRS if record["K"] else PAIRS[:1]:
        base = impedances[f"SBASE{pair}"] or base_mva
        between += [impedances[f"R{pair}"], impedances[f"X{pair}"], base]
    yield [*between, 1.0, 0.0] if record["K"] else between
    for bus, winding in zip(record.buses, windings, strict=True):
        rated = [winding["WINDV"] or (kv[bus] if record["CW"] == 2 else 1.0), winding["NOMV"]]
        if winding.kind == "second winding":
            yield [*rated]
        else:
            yield [*rated, winding["ANG"], 0, 0, 0, *_taps(winding, bus), 0, 0, 0]


def _taps(winding: Record, bus: int) -> list[object]:
    """With the tap changer's steps, pypowsybl undoes the rounding of a ratio that lies on one."""
    mode, high, low, count = (winding[name] for name in ("COD", "RMA", "RMI", "NTP"))
    if mode in (1, 2, 3) and low < high and (mode == 3 or low > 0) and 1 < count <= MOST_TAPS:
        return [int(mode), bus, high, low, 1.1, 0.9, int(count)]
    return [0, 0, 1.1, 0.9, 1.1, 0.9, 33]
