"""Node-breaker models built with pypowsybl, their switchings, and its load flow as the truth."""

from collections import defaultdict
from functools import cache
from itertools import pairwise, product

import numpy as np
import pandas as pd
import pypowsybl

from lavgrid import Meter, Switching
from lavgrid.formats.networks.powsybl.files import parse_xiidm

EXACT = pypowsybl.loadflow.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    write_slack_bus=False,
    provider_parameters={
        "newtonRaphsonConvEpsPerEq": "1e-11",
        "generatorsWithZeroMwTargetAreNotStarted": "false",
        "maxRealisticVoltage": "5",
    },
)
BRANCHES = {
    "lines": ["r", "x", "g1", "b1", "g2", "b2"],
    "2_windings_transformers": ["r", "x", "g", "b", "rated_u1", "rated_u2"],
}
DEVICES = {
    "generators": ["min_p", "max_p", "target_p", "target_q", "target_v", "voltage_regulator_on"],
    "loads": ["p0", "q0"],
    "shunt_compensators": [],
}
SIGMA_MW, SIGMA_PU = 0.5, 0.002


class Yard:
    """One voltage level. Nodes 0 and 1 are its busbars, and terminals follow from node 2."""

    def __init__(self, name, terminals, switches):
        self.name, self.switches, self.free = name, switches, 2 + len(terminals)
        self.bays = list(enumerate(terminals, 2))

    def node(self):
        self.free += 1
        return self.free - 1

    def switch(self, name, kind, start, end, is_open=False):
        self.switches.append((name, self.name, kind, start, end, is_open))

    def breaker(self, name, start, end):
        """A breaker between two disconnectors."""
        near, far = self.node(), self.node()
        self.switch(f"{name}_DA", "DISCONNECTOR", start, near)
        self.switch(f"{name}_CB", "BREAKER", near, far)
        self.switch(f"{name}_DB", "DISCONNECTOR", far, end)

    def double_busbar(self):
        self.breaker(f"{self.name}_COUPLER", 0, 1)
        for node, terminal in self.bays:
            self.switch(f"{terminal}_CB", "BREAKER", inner := self.node(), node)
            for bar in (0, 1):
                self.switch(f"{terminal}_D{bar + 1}", "DISCONNECTOR", bar, inner, bar != node % 2)

    def breaker_and_a_half(self):
        for first in range(0, len(self.bays), 2):
            path = [0, *(node for node, _ in self.bays[first : first + 2]), 1]
            for step, ends in enumerate(pairwise(path)):
                self.breaker(f"{self.name}_{first // 2}{'ABC'[step]}", *ends)


def with_substations(plain):
    """A bus-branch network rebuilt with a substation at each bus, and each load split in two.

    Bus B1 becomes the busbars B1_BAR1 and B1_BAR2. Every fourth has a breaker and a half.
    """
    tables = {t: getattr(plain, f"get_{t}")(all_attributes=True) for t in BRANCHES | DEVICES}
    loads = tables["loads"]
    shares = [loads.assign(p0=loads.p0 * k, q0=loads.q0 * k) for k in (0.7, 0.3)]
    tables["loads"] = pd.concat(
        [s.rename(lambda n, k=k: f"{n}{k}") for k, s in enumerate(shares, 1)]
    )
    terminals, places = defaultdict(list), defaultdict(lambda: defaultdict(list))
    for table, frame in tables.items():
        for side in "12" if table in BRANCHES else [""]:
            for name, bus in frame[f"bus_breaker_bus{side}_id"].items():
                places[table][f"voltage_level{side}_id"].append(bus)
                places[table][f"node{side}"].append(2 + len(terminals[bus]))
                terminals[bus].append(f"{name}_{bus}" if side else name)

    grid, buses = pypowsybl.network.create_empty(), plain.get_bus_breaker_view_buses()
    ids, count, switches = list(buses.index), len(buses), []
    kv = plain.get_voltage_levels().nominal_v[buses.voltage_level_id].tolist()
    grid.create_substations(id="S")
    kinds = ["NODE_BREAKER"] * count
    grid.create_voltage_levels(
        id=ids, substation_id=["S"] * count, topology_kind=kinds, nominal_v=kv
    )
    for bar in (0, 1):
        names = [f"{bus}_BAR{bar + 1}" for bus in ids]
        grid.create_busbar_sections(id=names, voltage_level_id=ids, node=[bar] * count)
    for number, bus in enumerate(ids, 1):
        yard = Yard(bus, terminals[bus], switches)
        (yard.double_busbar if number % 4 else yard.breaker_and_a_half)()
    columns = ["id", "voltage_level_id", "kind", "node1", "node2", "open"]
    grid.create_switches(pd.DataFrame(switches, columns=columns).set_index("id"))
    for table, columns in (BRANCHES | DEVICES).items():
        frame = tables[table][columns].assign(**places[table])
        if table == "shunt_compensators":
            steps = tables[table][["g", "b"]].add_suffix("_per_section").assign(max_section_count=1)
            grid.create_shunt_compensators(
                frame.assign(model_type="LINEAR", section_count=1), steps
            )
        else:
            getattr(grid, f"create_{table}")(frame)
    slack = tables["generators"].target_p.idxmax()
    level = grid.get_generators().voltage_level_id[slack]
    grid.create_extensions("slackTerminal", voltage_level_id=level, element_id=slack)
    return grid


class Model:
    """A pypowsybl network, and our reading of it."""

    def __init__(self, grid):
        self.grid, self.filed = grid, grid.get_switches().open
        self.network = parse_xiidm(grid.save_to_string("XIIDM"), node_breaker=True)
        self.kv = grid.get_voltage_levels().nominal_v

    def switching(self, *toggled):
        opened = tuple(name for name in toggled if not self.filed[name])
        return Switching(opened, tuple(name for name in toggled if self.filed[name]))

    def random_toggles(self, rng, count):
        """Switches of any kind, bays that change busbars, and couplers that open."""
        names, toggled = self.filed.index, set()
        toggled.update(rng.choice(names, count))
        for bay in rng.choice(names[names.str.endswith("_D1")], count):
            toggled.update([bay, bay[:-1] + "2"])
        toggled.update(rng.choice(names[names.str.endswith("COUPLER_CB")], max(count // 4, 1)))
        return sorted(map(str, toggled))

    def solve(self, *toggled):
        """Run pypowsybl's load flow, and tell whether it converged with its own slack."""
        is_open = self.filed ^ self.filed.index.isin(toggled)
        self.grid.update_switches(id=list(is_open.index), open=is_open.tolist())
        (main, *_) = pypowsybl.loadflow.run_ac(self.grid, EXACT)
        slack = self.grid.get_extensions("slackTerminal").bus_id.tolist()
        converged = main.status == pypowsybl.loadflow.ComponentStatus.CONVERGED
        self._slack_mw = main.slack_bus_results[0].active_power_mismatch if converged else np.nan
        return converged and [main.slack_bus_results[0].id] == slack

    def voltages(self):
        """By busbar section of the main island, in pu."""
        bars = self.grid.get_busbar_sections()
        component = self.grid.get_buses().connected_component
        bars = bars[bars.bus_id.map(component) == 0]
        kv = self.kv[bars.voltage_level_id].to_numpy()
        return bars.v / kv * np.exp(1j * np.radians(bars.angle))

    def meters(self):
        """A voltmeter on each busbar section, and P and Q on each terminal."""
        meters = [
            Meter(f"V {bar}", "vm", "", SIGMA_PU, equipment=bar)
            for bar in self.grid.get_busbar_sections().index
        ]
        for table in BRANCHES | DEVICES:
            for name in getattr(self.grid, f"get_{table}")().index:
                for side, kind in product((1, 2) if table in BRANCHES else [None], "pq"):
                    label = f"{kind}{side or ''} {name}"
                    meters.append(Meter(label, kind, "", SIGMA_MW, equipment=name, side=side))
        return meters

    def readings(self, rng=None):
        """What `meters` read in the last load flow, with noise if `rng` is given."""
        bars, grid = self.grid.get_busbar_sections().index, self.grid
        values = abs(self.voltages()).reindex(bars).fillna(0).rename("V {}".format).to_dict()
        main = grid.get_buses().query("connected_component == 0").index
        for table in BRANCHES | DEVICES:
            frame = getattr(grid, f"get_{table}")()
            for side, kind in product("12" if table in BRANCHES else [""], "pq"):
                power = frame[kind + side].where(frame[f"bus{side}_id"].isin(main)).fillna(0)
                values |= {f"{kind}{side} {n}": v if side else -v for n, v in power.items()}
        slack = grid.get_extensions("slackTerminal").element_id.iloc[0]
        values[f"p {slack}"] += self._slack_mw
        if rng is not None:
            for name in values:
                values[name] += rng.normal() * (SIGMA_PU if name[0] == "V" else SIGMA_MW)
        return values

    def errors_in_sigmas(self, result):
        """Those of the busbars' voltages and the lines' flows, over the result's error bars."""
        truth, lines, flows = self.voltages(), self.grid.get_lines().fillna(0), result.flows
        bus = [*map(self.network.find_bus, truth.index)]
        line = [*map(self.network.find_branch, lines.index)]
        errors = [
            (result.estimate.vm_pu[bus] - abs(truth)) / result.estimate.vm_sd_pu[bus],
            (flows.p_from_mw[line] - lines.p1) / (flows.p_from_sd_mw[line] + 1e-6),
            (flows.q_to_mvar[line] - lines.q2) / (flows.q_to_sd_mvar[line] + 1e-6),
        ]
        return np.concatenate(errors)


@cache
def ieee14():
    """The IEEE 14-bus grid with substations. Call `solve` before using its truth."""
    return Model(with_substations(pypowsybl.network.create_ieee14()))
