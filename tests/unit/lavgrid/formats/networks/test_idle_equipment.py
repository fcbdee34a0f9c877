"""A bus with equipment is no zero injection, whatever power the file saved for it."""

import pandapower as pp
import pypowsybl
import pytest

from lavgrid import Estimator, Meter, Snapshot, from_pandapower
from lavgrid.formats.networks.matpower.case import parse_matpower
from lavgrid.formats.networks.powsybl.files import parse_xiidm
from lavgrid.observability.zero_injection import RULES

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")


def passive(network):
    return {
        bus for bus, zero in zip(network.buses.ids, RULES["auto"](network), strict=True) if zero
    }


def feeder():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20)
    pp.create_ext_grid(net, 0)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 8, 0.4, 0.3, 0, 0.3)
    pp.create_load(net, 1, 4, 1)
    return net


def test_a_solar_park_saved_at_night_is_not_pinned_to_zero():
    pp.create_sgen(net := feeder(), 2, 0)
    meters = [Meter("V", "vm", "0", 0.004), *(Meter(k, k, "0", 0.02, to_bus="1") for k in "pq")]
    estimator = Estimator(from_pandapower(net), meters, zero_injection="auto")
    result = estimator.estimate(Snapshot({"V": 1.0, "p": 1.0894, "q": 1.067}))
    assert (result.estimate.status, result.flags.unobservable_buses) == ("partial", ("2",))


def behind_open_switches(net):
    bay, end = pp.create_buses(net, 2, 20)
    pp.create_switches(net, [2, bay], [bay, end], "b", closed=False)
    pp.create_load(net, end, 1)


@pytest.mark.parametrize(
    ("add", "expected"),
    [
        (lambda net: pp.create_shunt(net, 2, 1), {"2"}),
        (lambda net: pp.create_switch(net, 1, 2, "b", closed=False), {"2"}),
        (lambda net: pp.create_load(net, 2, 1, scaling=0), set()),
        (lambda net: pp.create_gen(net, 2, 1, in_service=False), set()),
        (lambda net: pp.create_storage(net, 2, 0, 5), set()),
        (lambda net: pp.create_ward(net, 2, 0, 0, 0, 0), set()),
        (lambda net: pp.create_dcline(net, 1, 2, 1, 0, 0, 1, 1, in_service=False), set()),
        (lambda net: (pp.create_load(net, 2, 1), pp.create_sgen(net, 2, 1)), set()),
        (behind_open_switches, set()),
    ],
)
def test_pandapower(add, expected):
    add(net := feeder())
    assert passive(from_pandapower(net)) == expected


def test_a_matpower_generator_out_of_service():
    bus = "; ".join(f"{n} {kind} 0 0 0 0 1 1 0 20" for n, kind in [(1, 3), (2, 1), (3, 1)])
    case = f"""mpc.baseMVA = 100; mpc.bus = [{bus}];
        mpc.gen = [1 0 0 9 -9 1 100 1; 3 0 0 9 -9 1 100 0];
        mpc.branch = [1 2 0 0.1 0 0 0 0 0 0 1; 2 3 0 0.1 0 0 0 0 0 0 1];"""
    assert passive(parse_matpower(case)) == {"2"}


def test_xiidm_equipment_that_is_idle_or_disconnected():
    source = pypowsybl.network.create_ieee14()
    source.update_loads(id="B4-L", p0=0, q0=0)
    source.update_loads(id="B5-L", connected=False)
    source.update_generators(id="B8-G", connected=False)
    assert passive(parse_xiidm(source.save_to_string("XIIDM"))) == {"B7"}
