"""The sections of a RAW file and the fields of their records, by version, under PSS/E's names."""

VERSIONS = (32, 33, 34, 35)

_BEFORE = ["bus", "load", "fixed shunt", "generator", "branch"]
_AFTER = [
    *("transformer", "area", "two-terminal DC line", "VSC DC line", "impedance correction"),
    *("multi-terminal DC line", "multi-section line", "zone", "inter-area transfer", "owner"),
    *("FACTS device", "switched shunt", "GNE device", "induction machine"),
]


def sections(version: int) -> list[str]:
    """The sections that follow the header and the system-wide data, in their order."""
    if version < 34:
        return [*_BEFORE, *_AFTER]
    return [*_BEFORE, "switching device", *_AFTER, "substation"]


def section_ended_by(line: str) -> str | None:
    """The section that the comment on a closing line names, if it is one that we know."""
    comment = line.lower()
    ended = (name for name in sections(VERSIONS[-1]) if f"end of {name.lower()} data" in comment)
    return next(ended, None)


_RATES = " ".join(f"RATE{number}" for number in range(1, 13))
_OWNERS = "O1 F1 O2 F2 O3 F3 O4 F4"
_MACHINE = "MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB"
_TAPS = "RMA RMI VMA VMI NTP TAB"

# Each layout holds from its version on. Fields after the last one that we use are not listed.
_LAYOUTS: dict[str, dict[int, str]] = {
    "header": {32: "IC SBASE REV"},
    "bus": {32: "I NAME BASKV IDE AREA ZONE OWNER VM VA"},
    "load": {
        32: "I ID STAT AREA ZONE PL QL IP IQ YP YQ",
        34: "I ID STAT AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP DGENQ DGENF",
    },
    "fixed shunt": {32: "I ID STAT GL BL"},
    "generator": {
        32: f"I ID PG QG QT QB VS IREG {_MACHINE}",
        35: f"I ID PG QG QT QB VS IREG NREG {_MACHINE}",
    },
    "branch": {
        32: "I J CKT R X B RATEA RATEB RATEC GI BI GJ BJ STAT",
        34: f"I J CKT R X B NAME {_RATES} GI BI GJ BJ STAT",
    },
    "switching device": {34: f"I J CKT X {_RATES} STAT NSTAT MET STYPE NAME"},
    "transformer": {32: f"I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT {_OWNERS} VECGRP ZCOD"},
    "impedances": {32: "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR"},
    "winding": {
        32: f"WINDV NOMV ANG RATA RATB RATC COD CONT {_TAPS}",
        34: f"WINDV NOMV ANG {_RATES} COD CONT {_TAPS}",
        35: f"WINDV NOMV ANG {_RATES} COD CONT NOD {_TAPS}",
    },
    "second winding": {32: "WINDV NOMV"},
    "two-terminal DC line": {32: "NAME MDC RDC SETVL VSCHD VCMOD RCOMP"},
    "converter": {32: "I"},
    "VSC DC line": {32: "NAME MDC RDC"},
    "VSC converter": {32: "I TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS"},
    "multi-terminal DC line": {32: "NAME NCONV NDCBS NDCLN MDC VCONV"},
    "multi-terminal converter": {32: "I N ANGMX ANGMN RC XC EBAS TR TAP TPMX TPMN TSTP SETVL"},
    "FACTS device": {32: "NAME I J MODE"},
    "switched shunt": {
        32: "I MODSW ADJM STAT VSWHI VSWLO SWREM RMPCT RMIDNT BINIT",
        35: "I ID MODSW ADJM STAT VSWHI VSWLO SWREG NREG RMPCT RMIDNT BINIT",
    },
    "GNE device": {32: "NAME MODEL NTERM"},
    "GNE terminal": {32: "I"},
    "GNE sizes": {32: "NREAL NINTG NCHAR STAT"},
    "induction machine": {32: "I ID STAT SC DC AREA ZONE OWNER TC BC MBASE RATEKV PC PSET"},
    "substation": {34: "IS NAME"},
    "node": {34: "NI NAME I STAT"},
    "substation switch": {34: "NI NJ CKT NAME TYPE STAT"},
    "terminal": {34: "I NI TYP"},
}

REQUIRED = frozenset({"I", "IS", "NI", "NJ", "X1-2"})
"""The numbers that have no default."""

_ZERO = """IC REV J K BASKV VA PL QL IP IQ YP YQ DGENP DGENQ DGENF GL BL PG QG IREG R X B GI BI GJ
    BJ MAG1 MAG2 ZCOD R1-2 R2-3 X2-3 R3-1 X3-1 SBASE1-2 SBASE2-3 SBASE3-1 ANSTAR WINDV NOMV ANG COD
    TAB MDC RDC SETVL VSCHD RCOMP TYPE DCSET ALOSS BLOSS MINLOSS NCONV NDCBS NDCLN VCONV BINIT NREAL
    NINTG NCHAR PSET"""
DEFAULTS = (
    dict.fromkeys(_ZERO.split(), 0.0)
    | dict.fromkeys(["IDE", "VM", "STAT", "VS", "CW", "CZ", "CM", "VMSTAR", "MODE"], 1.0)
    | {"SBASE": 100.0, "QT": 9999.0, "QB": -9999.0, "RMA": 1.1, "RMI": 0.9, "NTP": 33.0}
    | {"NTERM": 1.0}
)
"""The other numbers that we use. An empty WINDV or SBASE1-2 depends on other fields."""

BUS_NUMBERS = ("I", "J", "K")
"""A minus sign on one of these marks the metered end."""

_CODES = {"STAT": range(2), "IDE": range(1, 5), "CW": range(1, 4), "CZ": range(1, 4)}
_CODES |= {"CM": range(1, 3), "ZCOD": range(2), "MDC": range(3), "NTERM": range(1, 100)}
_CODES |= dict.fromkeys(["NCONV", "NDCBS", "NDCLN", "NREAL", "NINTG", "NCHAR"], range(10_000))
_STATUSES = {"transformer": range(5), "switching device": range(3), "substation switch": range(3)}


def fields(kind: str, version: int) -> list[str]:
    """The names of a record's fields. There are none for a kind that we do not use."""
    layouts = [names for since, names in _LAYOUTS.get(kind, {}).items() if since <= version]
    return layouts[-1].split() if layouts else []


def codes(kind: str, field: str) -> range | None:
    """The values that a field may have, if it is a code or a count."""
    return _STATUSES[kind] if field == "STAT" and kind in _STATUSES else _CODES.get(field)
