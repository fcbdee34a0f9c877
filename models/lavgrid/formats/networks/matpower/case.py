"""The conversion of a MATPOWER case to a network, with checks on its tables."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from lavgrid.errors import Fault, raise_if_any
from lavgrid.formats.account import Account
from lavgrid.formats.networks.matpower.tables import BUS_TYPES, COLUMNS, Case, read_case
from lavgrid.grid.limits import USUAL_VM_PU, Limits
from lavgrid.grid.network import Branches, Buses, Generators, Network
from lavgrid.numerics.arrays import Complexes, Floats, Indices, sums_at


def parse_matpower(source: str) -> Network:
    """The network in the text of a case file. Raises InputError with all its faults."""
    case = read_case(source)
    return network_of(case, _limits(case))


def network_of(case: Case, limits: Limits | None = None) -> Network:
    raise_if_any(sorted(_faults(case), key=lambda fault: fault.line or 0))
    buses = _buses(case)
    branches, generators = _branches(case, buses), _generators(case, buses)
    equipped = tuple(np.unique(_source_buses(case)).tolist())
    network = Network(
        case.base_mva,
        buses,
        branches,
        generators,
        limits,
        equipped=equipped,
        names_in_fingerprint=False,
    )
    _account(case, network).report()
    return network


def _account(case: Case, network: Network) -> Account:
    """Each row of the tables is one element of the network, so none can be lost."""
    account = Account()
    tables = {"bus": case.bus, "gen": case.gen, "branch": case.branch, "dcline": case.dcline}
    account.counts += Counter({name: len(table) for name, table in tables.items()})
    account.unused = list(case.unused)
    if count := np.count_nonzero(case.dcline["BR_STATUS"] > 0):
        account.remark(
            f"The case has {count} DC line(s) in service. Each end is taken as a generator: "
            "a p or q meter at its bus must include the converter's power"
        )
    buses, generators, solved = network.buses, network.generators, account.solved
    solved.voltages = dict(zip(buses.ids, buses.voltage.tolist(), strict=True))
    injected = sums_at(generators.bus, generators.power, len(buses)) - buses.load
    # Many cases keep a solved state, but not the reactive power that it asks of the generators.
    injected.imag[generators.bus] = np.nan
    solved.injections = {
        bus: complex(pu.real * case.base_mva, pu.imag * case.base_mva)
        for bus, pu in zip(buses.ids, injected.tolist(), strict=True)
    }
    pf, qf, pt, qt = (case.branch.optional(COLUMNS["branch"][n]) for n in ("PF", "QF", "PT", "QT"))
    solved.may_differ = not np.any(pf[np.isfinite(pf)])
    if not solved.may_differ:
        for side, (p, q) in enumerate([(pf, qf), (pt, qt)]):
            for name, mw, mvar in zip(network.branch_names, p, q, strict=True):
                solved.flows[name, side] = complex(mw, mvar)
    return account


def _limits(case: Case) -> Limits:
    low, high = USUAL_VM_PU
    vmin, vmax = (case.bus.optional(COLUMNS["bus"][name]) for name in ("VMIN", "VMAX"))
    given = (vmin >= 0) & (vmin < vmax) & (vmax < np.inf)
    rating = case.branch.optional(COLUMNS["branch"]["RATE_A"])
    rating = np.where((rating > 0) & (rating < np.inf), rating, np.nan)
    return Limits(np.where(given, vmin, low), np.where(given, vmax, high), rating)


def _buses(case: Case) -> Buses:
    bus, kind = case.bus, case.bus["BUS_TYPE"]
    generating = np.isin(bus["BUS_I"], case.gen["GEN_BUS"][case.gen["GEN_STATUS"] > 0])
    return Buses(
        ids=tuple(map(str, bus["BUS_I"].astype(np.int64).tolist())),
        base_kv=np.maximum(bus["BASE_KV"], 0.0),
        load=_complex(bus["PD"], bus["QD"]) / case.base_mva,
        shunt=_complex(bus["GS"], bus["BS"]) / case.base_mva,
        voltage=np.where(bus["VM"] > 0, bus["VM"], 1.0) * np.exp(1j * np.radians(bus["VA"])),
        reference=kind == BUS_TYPES["REF"],
        regulated=generating & np.isin(kind, (BUS_TYPES["PV"], BUS_TYPES["REF"])),
        in_service=kind != BUS_TYPES["NONE"],
        names=case.bus_names,
    )


def _branches(case: Case, buses: Buses) -> Branches:
    branch = case.branch
    start, end = _places(case, branch["F_BUS"]), _places(case, branch["T_BUS"])
    return Branches(
        from_bus=start,
        to_bus=end,
        impedance=_complex(branch["BR_R"], branch["BR_X"]),
        charging=_complex(0.0, branch["BR_B"]),
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift=np.radians(branch["SHIFT"]),
        in_service=(branch["BR_STATUS"] != 0) & buses.in_service[start] & buses.in_service[end],
    )


def _generators(case: Case, buses: Buses) -> Generators:
    """The generators, then the ends of the DC lines, which the AC grid sees as generators."""
    gen, line = case.gen, case.dcline
    received = line["PF"] - line["LOSS0"] - line["LOSS1"] * line["PF"]
    bus = _source_buses(case)
    active = np.concatenate([gen["PG"], -line["PF"], received])
    reactive = np.concatenate([gen["QG"], line["QF"], line["QT"]])
    status = np.concatenate([gen["GEN_STATUS"], line["BR_STATUS"], line["BR_STATUS"]])
    # A converter leaves the voltage of a bus to the generators that hold it.
    held = np.zeros(len(buses))
    running = gen["GEN_STATUS"] > 0
    held[_places(case, gen["GEN_BUS"][running])] = gen["VG"][running]
    at_ends = held[bus[len(running) :]]
    converters = np.where(at_ends > 0, at_ends, np.concatenate([line["VF"], line["VT"]]))
    kept = (status > 0) & buses.in_service[bus]
    return Generators(
        bus=bus[kept],
        power=_complex(active, reactive)[kept] / case.base_mva,
        setpoint=np.concatenate([gen["VG"], converters])[kept],
    )


def _source_buses(case: Case) -> Indices:
    """The bus of each generator, then of each end of a DC line, whether in service or not."""
    ends = [case.gen["GEN_BUS"], case.dcline["F_BUS"], case.dcline["T_BUS"]]
    return _places(case, np.concatenate(ends))


def _complex(real: Floats | float, imaginary: Floats) -> Complexes:
    return np.asarray(real + 1j * imaginary, complex)


def _places(case: Case, numbers: Floats) -> Indices:
    order = np.argsort(case.bus["BUS_I"])
    return order[np.searchsorted(case.bus["BUS_I"], numbers, sorter=order)]


def _faults(case: Case) -> Iterator[Fault]:
    bus, branch, numbers = case.bus, case.branch, case.bus["BUS_I"]
    repeated = np.ones(len(numbers), bool)
    repeated[np.unique(numbers, return_index=True)[1]] = False
    yield from bus.faults(repeated, "BUS_I", "bus {} is there twice")
    yield from bus.faults((numbers % 1 != 0) | (numbers < 0), "BUS_I", "{} is not a bus number")
    untyped = ~np.isin(bus["BUS_TYPE"], list(BUS_TYPES.values()))
    yield from bus.faults(untyped, "BUS_TYPE", "{} is not a bus type: use 1, 2, 3 or 4")
    if not len(numbers):
        yield Fault("the case has no buses")
        return
    if BUS_TYPES["REF"] not in bus["BUS_TYPE"] and not (case.gen["GEN_STATUS"] > 0).any():
        yield Fault("the case has no reference bus (type 3) and no generator in service")

    ends = [(table, end) for table in (branch, case.dcline) for end in ("F_BUS", "T_BUS")]
    for table, column in [(case.gen, "GEN_BUS"), *ends]:
        yield from table.faults(~np.isin(table[column], numbers), column, "there is no bus {}")
    looped = branch["F_BUS"] == branch["T_BUS"]
    yield from branch.faults(looped, "T_BUS", "the branch starts and ends at bus {}")
    yield from branch.faults(branch["TAP"] < 0, "TAP", "{} is not a turns ratio")
    coupler = (branch["BR_R"] == 0) & (branch["BR_X"] == 0)
    transforms = ~np.isin(branch["TAP"], (0, 1)) | (branch["SHIFT"] != 0)
    yield from branch.faults(coupler & transforms, "BR_X", "a transformer needs an impedance")
